import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm import offline
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline.fitting.switching import SingleObjective
from tests.support.data import table
from tests.support.regimes import CHAIN, exact, flu_model, two_regimes

Y = np.array([0.3, 1.0, np.nan, 4.5, 3.0, 1.2, 0.4])


# Kim's smoother is close only where the state forgets quickly; the docs send other models to particles.
@pytest.mark.parametrize(
    ("method", "diffuse", "error"), [("kim", False, 0.15), ("particle", False, 1e-8), ("particle", True, 1e-8)]
)
def test_smoothers_and_draws_are_near_the_sum_over_all_regime_paths(method, error, diffuse):
    model, regimes = two_regimes(diffuse)
    loglik, probs, mean, var = exact(regimes, Y, diffuse)
    result, draws = offline.smooth(model, Y, method=method), offline.sample_states(model, Y, method=method, seed=1)
    assert_allclose(result.regime_probs, probs, atol=error)
    assert_allclose((result.mean - mean) / np.sqrt(var), 0, atol=error)
    assert_allclose(result.var, var, rtol=2 * error)
    assert_allclose(result.signal, result.mean[:, 0] + result.regime_probs[:, 1])
    assert_allclose((draws.mean(axis=0) - mean) / np.sqrt(var), 0, atol=error + 4 / np.sqrt(len(draws)))
    assert_allclose(offline.loglik(model, Y, likelihood=method).value, loglik, atol=error)


def test_without_states_the_smoothers_are_the_forward_backward_algorithm():
    model = ssm.Switching([ssm.Model(ssm.FixedEffects(["intercept"], m), ssm.Gaussian(1)) for m in (0, 2)], CHAIN)
    y = model.simulate(150, seed=1).y
    densities = np.exp(-0.5 * (y[:, None] - [0, 2]) ** 2)
    forward, backward = [densities[0] * [0.75, 0.25]], [np.ones(2)]
    for early, late in zip(densities[1:], densities[:0:-1], strict=True):
        forward.append(forward[-1] @ CHAIN * early)
        backward.append(CHAIN @ (late * backward[-1]))
    probs = np.array(forward) * backward[::-1] / forward[-1].sum()
    assert_allclose(offline.smooth(model, y).regime_probs, probs)
    found = offline.smooth(model, y, method="particle", n_draws=1_000, seed=1).regime_probs
    assert_allclose(found, probs, atol=5 * np.sqrt(0.25 / 1_000))


def test_equal_regimes_smooth_as_one_through_gaps_and_a_diffuse_start():
    plain = ssm.Model(ssm.Trend(1, 0) + ssm.Seasonal(3, 0.2), ssm.Gaussian(1))
    y, time = plain.simulate(10, seed=1).y, [0, 1, 2, 2, 3, 4, 9, 10, 11, 12]
    found, expected = (offline.smooth(m, y, time=time) for m in (ssm.Switching([plain, plain], CHAIN), plain))
    for name in ("mean", "cov", "signal_var"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-8)


@pytest.mark.parametrize(
    ("spread", "expected", "loglik"),
    [
        (False, [1.406865, -0.622892, 0.210387, 0.0230590, 0.111962], 217.9966058),
        (True, [1.359938, -0.560212, 0.216054, 0.0223186, 0.114969], 216.2612911),
    ],
)
def test_flu_estimates(spread, expected, loglik):
    start = {"a1": 1.4, "a2": -0.6, "excess": 0.3, "cycle_sd": 0.03, "excess_sd": 0.1}
    model = ssm.Parametric(flu_model, **{name: ssm.Free(value) for name, value in start.items()})
    fit = offline.fit(model, ssm.datasets.flu().y, likelihood="single", spread=spread)
    assert_allclose(list(fit.params.values()), expected, rtol=1e-3)
    assert_allclose(fit.loglik, loglik, atol=1e-4, rtol=0)
    if not spread:
        assert_allclose(list(fit.se.values()), [0.078346, 0.068505, 0.024596, 0.001654, 0.016589], rtol=0.02)


def log_squares(drift, coef, sd, level, sd0, mean1, sd1):
    state = ssm.Linear(coef, 1, sd**2, intercept=drift, obs_intercept=level)
    return ssm.Model(state, ssm.GaussianMixture([0.5, 0.5], [0, mean1], [sd0**2, sd1**2]), initial=(0, coef**2 + sd**2))


def volatility_model(drift, *rest):
    names = ["coef", "sd", "level", "sd0", "mean1", "sd1"]
    return ssm.Parametric(log_squares, drift=drift, **dict(zip(names, map(ssm.Free, rest), strict=True)))


def test_mixture_volatility_of_nyse_returns():
    model, y = volatility_model(ssm.Free(-0.006), 0.988, 0.091, -9.613, 1.220, -2.292, 2.683), ssm.datasets.nyse().y
    f = ssm.SwitchingFilter(model, method="single", spread=False)
    assert_allclose(f.run(np.log(y**2)).logp.sum(), -4424.0822405, atol=1e-6, rtol=0)
    fit = offline.fit(model, np.log(y**2), likelihood="single", spread=False)
    found = np.array(list(fit.params.values()))
    assert_allclose(fit.loglik, -4424.0631892, atol=1e-3, rtol=0)
    assert_allclose(found[[1, 2, 4, 5, 6]], [0.988641, 0.091818, 1.219045, -2.292903, 2.682863], rtol=1e-3)
    assert abs(found[0] + 0.005501) < 0.001 and abs(found[3] + 9.628899) < 0.05
    assert_allclose(list(fit.se.values()), [0.01216, 0.00534, 0.01923, 0.9956, 0.04581, 0.14458, 0.07421], rtol=0.02)


def test_mixture_volatility_of_gnp_and_its_bootstrap():
    model, y = volatility_model(0.0, 0.8, 0.5, -9.5, 1, -3, 2), np.log(table("gnp").ar1_resid.dropna().to_numpy() ** 2)
    fit = offline.fit(model, y, likelihood="single", spread=False)
    found = [fit.params[name] for name in model.free]
    assert_allclose(found, [0.880745, 0.385606, -9.666288, 0.834955, -2.339556, 2.451796], rtol=1e-3)
    assert_allclose(fit.loglik, -469.7894552, atol=1e-4, rtol=0)
    assert_allclose(offline.fit(model, y, likelihood="single").loglik, -469.5916146, atol=1e-4, rtol=0)
    objective = SingleObjective(bind(fit.model), whole_series(bind(model), y), spread=False)
    assert_allclose(objective.reordered(np.arange(len(y)))[:, 0], y)
    shuffled = np.array([objective.resample("innovations", np.random.default_rng(seed)) for seed in range(40)])
    assert_allclose([shuffled.mean(), shuffled.std()], [y.mean(), y.std()], atol=0.2)


@pytest.mark.parametrize("scale", [1, 1e6])
def test_a_fit_without_starting_values_finds_the_regimes(scale):
    def model(means, variances, chain):
        pairs = zip(means, variances, strict=True)
        return ssm.Switching([ssm.Model(ssm.FixedEffects(["intercept"], m), ssm.Gaussian(v)) for m, v in pairs], chain)

    y = model([0, 3], [1, 2], CHAIN).simulate(1_500, seed=2).y * scale
    fit = offline.fit(model([None] * 2, [None] * 2, None), y)
    order = np.argsort([fit.params[f"regime{j}.fixed_effects.coef"][0] for j in range(2)])
    assert fit.converged
    assert_allclose(fit.params["switching.transition"][np.ix_(order, order)], CHAIN, atol=0.07)
    assert_allclose([fit.params[f"regime{j}.obs.var"] / scale**2 for j in order], [1, 2], rtol=0.25)


def test_refit_uses_the_filters_own_likelihood():
    regimes = [ssm.Model(ssm.Level(0.1), ssm.Gaussian(ssm.Free(var))) for var in (1, 20)]
    f = ssm.SwitchingFilter(ssm.Switching(regimes, ssm.Free(CHAIN)), method="imm", history=300)
    f.run(f.model.simulate(400, seed=1).y)
    g = offline.refit(f)
    assert (g.steps, g.time) == (400, 399)
    assert_allclose(g.loglik, offline.fit(f.model, f.history, likelihood="imm").loglik)
    assert g.loglik > offline.loglik(f.model, f.history, likelihood="imm").value


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_fit_without_values_does_not_take_a_change_of_mean_for_persistence(offset):
    y = np.random.default_rng(0).normal(size=120) + np.repeat([0, 5], 60) + offset
    regimes = [ssm.Model(ssm.AR(1, mean=ssm.Free()), ssm.Gaussian(0))] * 2
    params = ssm.offline.fit(ssm.Switching(regimes), y).params
    assert sorted(params[f"regime{j}.ar.mean"] - offset for j in (0, 1)) == pytest.approx([0, 5], abs=0.3)


def test_the_fit_of_one_regime_is_that_of_its_model():
    model, y = ssm.Model(ssm.Level()), ssm.datasets.nile().y
    assert ssm.offline.fit(ssm.Switching([model]), y).loglik == pytest.approx(ssm.offline.fit(model, y).loglik)


def test_the_default_smoother_is_right_where_the_regime_moves_a_level():
    model, regimes = two_regimes(True)
    y = np.array([0.0, 0.3, 0.1, 1.5, 5.0, 5.5, 5.2, 5.9])
    probs, found = exact(regimes, y, True)[1], offline.smooth(model, y)
    assert found.method == "particle"
    assert_allclose(found.regime_probs, probs, atol=1e-8)
    assert abs(offline.smooth(model, y, method="kim").regime_probs - probs).max() > 0.1
    with pytest.warns(UserWarning, match="method='particle'"):
        assert offline.smooth(model, np.zeros(7_000)).method == "kim"
