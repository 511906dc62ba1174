"""Clouds that are handled in pieces, and the kernels for special cases, against the plain way."""

import tracemalloc

import numpy as np
import pytest

import streamssm as ssm
from tests.support.functions import custom_ar, linear_ar

Y = linear_ar().simulate(6, seed=1).y


@pytest.mark.parametrize(
    ("make", "model", "options"),
    [
        (ssm.ParticleFilter, custom_ar(), {}),
        (ssm.AuxiliaryFilter, custom_ar(), {}),
        (ssm.AuxiliaryFilter, linear_ar(), {}),
        (ssm.AuxiliaryFilter, linear_ar(), {"proposal": "bootstrap"}),
    ],
)
def test_a_million_particles_are_exact_enough_in_five_times_their_memory(make, model, options):
    exact = ssm.KalmanFilter(linear_ar())
    exact.run(Y)
    make(model, n_particles=40_000, **options).run(Y)
    tracemalloc.start()
    try:
        f = make(model, n_particles=10**6, seed=1, **options)
        f.run(Y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * 8 * 10**6
    assert abs(f.loglik - exact.loglik) < 0.015 and abs(f.mean - exact.mean) < 0.003
    assert len(np.unique(f.particles)) == 10**6  # no two pieces share their random numbers


class PlainMultinomial(ssm.Multinomial):
    pass


class PlainPoisson(ssm.Poisson):
    def log_density(self, y, signal, p):
        return super().log_density(y, signal, p)


@pytest.mark.parametrize("n", [1_001, 2_500, 40_000])
@pytest.mark.parametrize(
    ("state", "fused", "plain"),
    [
        (ssm.Linear(0.8 * np.eye(2), [[1, 0], [1, 1]], 0.1 * np.eye(2)), ssm.Multinomial(9), PlainMultinomial(9)),
        (ssm.AR(1, [0.8], 0.2, 1.0), ssm.Poisson(), PlainPoisson()),
    ],
)
def test_fused_steps_draw_and_weigh_as_the_plain_ones(state, fused, plain, n):
    y = ssm.Model(state, fused).simulate(25, seed=1).y
    y.flat[10] = np.nan
    quick, slow = (ssm.ParticleFilter(ssm.Model(state, family), n_particles=n, seed=1) for family in (fused, plain))
    np.testing.assert_allclose([quick.update(row) for row in y], slow.run(y).logp, rtol=1e-9)
    np.testing.assert_allclose(quick.particles, slow.particles, rtol=0, atol=1e-9)


@pytest.mark.parametrize("counts", [[1, -1], [0.5, 2]])
def test_bad_categories_are_still_refused(counts):
    with pytest.raises(ssm.DataError, match="whole numbers"):
        ssm.ParticleFilter(ssm.Model(ssm.Level(0.1), ssm.Multinomial())).update(counts)
