"""A long series is smoothed in blocks, with the results of one pass and without a matrix for each row."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.kernels.smoothing import blocks, record
from streamssm.offline import sample_states, smooth
from tests.support.dense import random_case
from tests.support.structural import random_structural

FIELDS = "mean var cov lag_cov signal signal_var loglik state_disturbance state_disturbance_var obs_disturbance_var"


@pytest.mark.parametrize("seed", range(24))
def test_blocks_change_nothing(seed, monkeypatch):
    if seed < 12:
        model, _, y, inputs = random_case(seed, n=30)
    else:
        model, y, inputs = random_structural(seed)
    whole = smooth(model, y, inputs=inputs, allow_diffuse=True)
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 0)
    parts = smooth(model, y, inputs=inputs, allow_diffuse=True)
    assert len(parts._blocks.spans) > 4 and parts.unidentified == whole.unidentified
    for rows in (-1, [7, 2], slice(3, 20, 5)):
        assert_allclose(parts.cov_at(rows), whole.cov[rows], rtol=1e-9)
    for name in FIELDS.split():
        assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-9, err_msg=name)
    assert_allclose(parts.initial.cov, whole.initial.cov, rtol=1e-9)
    for name, var in whole.components_var.items():
        assert_allclose(parts.components_var[name], var, rtol=1e-9)


def test_memory_does_not_grow_with_rows_times_states_squared(monkeypatch):
    model, y = ssm.Model(ssm.Level(0.1) + ssm.Seasonal(48, 0.01), ssm.Gaussian(1)), np.sin(np.arange(5_000.0))
    smooth(model, y[:100])
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 0)
    tracemalloc.start()
    smooth(model, y).signal_var  # noqa: B018
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 8 * len(y) * 48**2


def test_what_would_pass_the_limit_is_refused_with_a_remedy(monkeypatch):
    model, y = ssm.Model(ssm.Level(0.1) + ssm.Seasonal(24, 0.01), ssm.Gaussian(1)), np.sin(np.arange(2_000.0))
    monkeypatch.setattr(blocks, "BLOCK_NUMBERS", 0)
    monkeypatch.setattr(record, "MAX_BYTES", 2**22)
    smoothed = smooth(model, y)
    with pytest.raises(ssm.ModelError, match=r"above the limit.*cov_at"):
        smoothed.cov  # noqa: B018
    assert_allclose(smoothed.cov_at(5).diagonal(), smoothed.var[5])
    with pytest.raises(ssm.ModelError, match=r"above the limit.*harmonics"):
        sample_states(model, y, n_draws=1)
    with pytest.raises(ssm.ModelError, match=r"above the limit.*in parts"):
        smooth(model, np.zeros(50_000))
