"""A Dask cluster of two worker processes that listens on this machine's loopback alone."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_client():
    # Even without a dashboard, the scheduler and the workers serve HTTP.
    servers = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", **servers, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
