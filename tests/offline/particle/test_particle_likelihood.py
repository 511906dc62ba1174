import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm import offline
from tests.support.functions import custom_ar, linear_ar, nonlinear_ar
from tests.support.grid import ar1_grid

Y = linear_ar().simulate(40, seed=1).y
Y[[0, 7, 8]] = np.nan
TIME = np.r_[0:20, 19, 23:42]
COUNTS = ssm.Model(ssm.AR(1, coef=[0.8], var=0.3, mean=0.5), ssm.Poisson())


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
@pytest.mark.parametrize("model", [linear_ar(), custom_ar(), nonlinear_ar()], ids=["linear", "custom", "nonlinear"])
def test_every_kind_matches_the_kalman_filter(model, proposal):
    found = offline.loglik(model, Y, time=TIME, likelihood="particle", seed=1, proposal=proposal)
    assert found.likelihood == "particle" and 0 < found.se < 0.15
    assert abs(found.value - offline.loglik(linear_ar(), Y, time=TIME).value) < 4 * found.se


@pytest.mark.parametrize("proposal", ["guided", "bootstrap"])
def test_a_diffuse_start_has_the_diffuse_likelihood(proposal):
    model = ssm.Model(ssm.Trend(0.3, 0.02), ssm.Gaussian(0.5))
    found = offline.loglik(model, Y, likelihood="particle", seed=2, proposal=proposal)
    assert abs(found.value - offline.loglik(model, Y).value) < 4 * found.se < 0.6


@pytest.mark.filterwarnings("ignore::streamssm.DegeneracyWarning")
@pytest.mark.parametrize(("n_draws", "most"), [(15, 2.0), (50, 1.33), (300, 1.33)])
def test_the_error_matches_the_spread_over_seeds_about_the_grid(n_draws, most):
    """With 15 particles it warns, and errs on the large side."""
    y = COUNTS.simulate(60, seed=3).y
    exact = ar1_grid(y, lambda t, y, x: stats.poisson.logpmf(y, np.exp(x)), 0.8, 0.3, 0.5).loglik
    found = [offline.loglik(COUNTS, y, likelihood="particle", n_draws=n_draws, seed=s) for s in range(100)]
    values, errors = np.array([own[:2] for own in found]).T
    assert 0.75 < np.sqrt(np.mean(errors**2)) / values.std(ddof=1) < most
    ratios = np.exp(values - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10


def test_a_seed_fixes_it_and_custom_needs_no_option():
    first, second, other = (offline.loglik(custom_ar(), Y, n_draws=200, seed=seed) for seed in (1, 1, 2))
    assert first == second != other


def test_too_few_particles_warn():
    y = COUNTS.simulate(1_000, seed=3).y
    with pytest.warns(ssm.DegeneracyWarning, match="raise n_draws"):
        offline.loglik(COUNTS, y, likelihood="particle", n_draws=5, seed=1)


def test_bad_input_is_named():
    bounded = ssm.Custom(
        lambda n, rng, p: rng.random((1, n)),
        lambda x, step, rng, p: rng.random(x.shape),
        lambda y, x, step, p: np.where(abs(y - x[0]) < 1, 0.0, -np.inf),
    )
    with pytest.raises(ssm.DataError, match="no particle") as caught:
        offline.loglik(bounded, [0.5, 0.2, 7.0, 0.1])
    assert caught.value.index == 2
    with pytest.raises(ssm.ModelError, match="initial="):
        offline.loglik(ssm.Model(ssm.Level(0.1), ssm.Poisson()), np.zeros(9), likelihood="particle")
    for options in ({"n_draws": 0}, {"replicates": 1}, {"proposal": "best"}, {"seed": -1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            offline.loglik(custom_ar(), Y, **options)
