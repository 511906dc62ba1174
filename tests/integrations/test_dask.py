import numpy as np
import pytest

import streamssm as ssm
from streamssm import offline

pytestmark = pytest.mark.cluster


def test_refits_equal_local_ones_after_a_worker_is_killed():
    import psutil

    from tests.support.dask_cluster import local_client

    model, rng = ssm.Model(ssm.Trend()), np.random.default_rng(0)
    series = {f"k{i}": rng.normal(size=150).cumsum() + rng.normal(size=150) for i in range(300)}
    local, killed = offline.fit_many(model, series, n_jobs=1), []
    with local_client() as client:

        def kill_a_busy_worker(done, total):
            if done >= 10 and not killed:
                address, tasks = max(client.processing().items(), key=lambda item: len(item[1]))
                killed.extend(tasks)
                psutil.Process(client.cluster.workers[client.scheduler_info()["workers"][address]["name"]].pid).kill()

        remote = offline.fit_many(
            model, series, executor=client.get_executor(), chunk_size=10, progress=kill_a_busy_worker
        )
    assert killed
    assert not remote.failed
    assert remote.to_pandas().equals(local.to_pandas())
    np.testing.assert_array_equal(remote.bank().mean, local.bank().mean)
