"""Regimes with counts, volatility and other families, against the forward algorithm and a grid."""

import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm import offline
from tests.support.regimes import CHAIN, DENSITIES, family_regimes, forward_backward, on_a_grid

GRID = np.linspace(-6, 6, 241)
slow = pytest.mark.slow


def constant(level, family):
    return ssm.Model(ssm.FixedEffects(["intercept"], level), family)


def hidden_markov(names, n=60):
    """The model, a series with missing values, and its density in each regime."""
    pairs = list(zip((0.2, 1.7), (DENSITIES[name] for name in names), strict=True))
    model = ssm.Switching([constant([level], family) for level, (family, _) in pairs], CHAIN)
    y = model.simulate(n, seed=3).y
    densities = np.column_stack([density(y, level) for level, (_, density) in pairs])
    y[[5, 20, 21]], densities[[5, 20, 21]] = np.nan, 1
    return model, y, densities


@pytest.mark.parametrize(
    "names",
    [
        ("poisson", "busy"),
        pytest.param(("negative binomial", "poisson"), marks=slow),
        pytest.param(("binomial", "binomial"), marks=slow),
        pytest.param(("volatility", "volatility"), marks=slow),
        pytest.param(("gaussian", "t"), marks=slow),
    ],
)
def test_a_hidden_markov_model_is_exact(names):
    model, y, densities = hidden_markov(names)
    loglik, filtered, smoothed = forward_backward([0.75, 0.25], CHAIN, densities)
    for method in ("kim", "imm", "single"):
        f = ssm.SwitchingFilter(model, method=method)
        np.testing.assert_allclose(f.run(y).details["regime_probs"], filtered, atol=1e-10)
        assert f.loglik == pytest.approx(loglik, abs=1e-9)
    seen = np.flatnonzero(~np.isnan(y))
    assert float(offline.loglik(model, y[seen], time=seen)) == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(offline.smooth(model, y).regime_probs, smoothed, atol=1e-10)


def test_the_forecast_of_counts_is_the_mixture_of_the_regimes():
    model, y, densities = hidden_markov(("poisson", "busy"))
    f, rates = ssm.SwitchingFilter(model), np.exp([0.2, 1.7]) * [1, 3]
    f.run(y)
    probs = [forward_backward([0.75, 0.25], CHAIN, densities)[1][-1] @ np.linalg.matrix_power(CHAIN, h) for h in (1, 2)]
    forecast, cdf = f.forecast(2), probs @ stats.poisson.cdf(np.arange(60), rates[:, None])
    np.testing.assert_allclose(forecast.regime_probs, probs)
    np.testing.assert_allclose(forecast.mean, probs @ rates)
    np.testing.assert_allclose(forecast.var, probs @ (rates + rates**2) - (probs @ rates) ** 2)
    np.testing.assert_allclose(forecast.cdf(4.5), cdf[:, 4])
    assert forecast.discrete and forecast.quantile(0.95).tolist() == (cdf < 0.95).sum(axis=1).tolist()
    assert forecast.quantile(0).tolist() == [0, 0]
    drawn = forecast.sample(4_000, seed=1)
    assert (abs(drawn.mean(axis=0) - forecast.mean) < 4 * np.sqrt(forecast.var / 4_000)).all() and not (drawn % 1).any()


@pytest.mark.parametrize(
    "names",
    [
        ("poisson", "poisson"),
        pytest.param(("poisson", "negative binomial"), marks=slow),
        pytest.param(("volatility", "volatility"), marks=slow),
        pytest.param(("gaussian", "t"), marks=slow),
    ],
)
def test_the_filter_of_a_state_is_close_to_a_grid(names):
    model, regimes = family_regimes(*names)
    y = model.simulate(120, seed=1).y
    y[7] = np.nan
    loglik, filtered, _ = on_a_grid(regimes, y, GRID)
    out = (f := ssm.SwitchingFilter(model)).run(y)
    assert f.loglik == pytest.approx(loglik, abs=0.1)
    np.testing.assert_allclose(out.details["regime_probs"], filtered.sum(axis=2), atol=0.01)
    np.testing.assert_allclose(out.mean[:, 0], filtered.sum(axis=1) @ GRID, atol=0.03)


@slow
def test_the_smoother_of_a_persistent_state_is_close_to_a_grid():
    model, regimes = family_regimes("poisson", "busy", dynamics=[(0.98, 0, 0.03)] * 2)
    y = model.simulate(120, seed=1).y
    smoothed, found = on_a_grid(regimes, y, GRID)[2], offline.smooth(model, y, n_draws=4_000)
    mean = smoothed.sum(axis=1) @ GRID
    sd = np.sqrt(smoothed.sum(axis=1) @ GRID**2 - mean**2)
    assert found.method == "particle" and abs(found.regime_probs - smoothed.sum(axis=2)).mean() < 0.02
    assert abs((found.mean[:, 0] - mean) / sd).max() < 0.2 and abs(np.sqrt(found.var[:, 0]) / sd - 1).max() < 0.12
    drawn = offline.sample_states(model, y, n_draws=400, seed=1)[..., 0]
    assert abs((drawn.mean(axis=0) - mean) / sd).max() < 0.3


@slow
def test_one_regime_is_the_laplace_filter_from_a_diffuse_start():
    model = ssm.Model(ssm.Trend(0.02, 0.001), ssm.Poisson(ssm.Input("size")))
    inputs = {"size": np.linspace(1, 4, 30)}
    y = np.random.default_rng(1).poisson(inputs["size"])
    mine, theirs = ssm.SwitchingFilter(ssm.Switching([model] * 2, CHAIN)), ssm.LaplaceFilter(model)
    np.testing.assert_allclose(mine.run(y, inputs).mean, theirs.run(y, inputs).mean, atol=1e-8)
    assert mine.loglik == pytest.approx(theirs.loglik)
    np.testing.assert_allclose(*(f.forecast(2, {"size": [1, 9]}).cdf(3) for f in (mine, theirs)), atol=1e-8)


@slow
def test_fit_finds_the_maximum_of_the_forward_algorithm():
    from scipy.optimize import minimize
    from scipy.special import expit

    y = hidden_markov(("poisson", "poisson"), 300)[0].simulate(300, seed=2).y

    def cost(z):
        a, b = expit(z[2:])
        densities = stats.poisson.pmf(y[:, None], np.exp(z[:2]))
        return -forward_backward(np.array([b, a]) / (a + b), np.array([[1 - a, a], [b, 1 - b]]), densities)[0]

    best = minimize(cost, [0.2, 1.7, -2, -1])
    fit = offline.fit(ssm.Switching([constant(None, ssm.Poisson())] * 2, order_by="fixed_effects.coef"), y)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose([fit.params[f"regime{j}.fixed_effects.coef"][0] for j in (0, 1)], best.x[:2], atol=2e-3)


@slow
@pytest.mark.parametrize(("kind", "options"), [("ParticleFilter", {}), ("AuxiliaryFilter", {"proposal": "guided"})])
def test_particle_filters_agree_with_a_grid(kind, options):
    model, regimes = family_regimes("poisson", "negative binomial")
    y = model.simulate(40, seed=1).y
    y[7:10], seen = np.nan, np.delete(np.arange(40), [7, 8, 9])
    loglik, filtered, _ = on_a_grid(regimes, y, GRID)
    out = (f := getattr(ssm, kind)(model, n_particles=10_000, seed=1, **options)).run(y[seen], time=seen)
    assert f.loglik == pytest.approx(loglik, abs=0.25)
    np.testing.assert_allclose(out.details["regime_probs"], filtered[seen].sum(axis=2), atol=0.05)
    ahead = on_a_grid(regimes, np.append(y, np.nan), GRID)[1][-1]
    np.testing.assert_allclose(f.forecast().regime_probs[0], ahead.sum(axis=1), atol=0.03)
    assert f.forecast().cdf(0) == pytest.approx(
        sum(w @ r[3](0, GRID) for w, r in zip(ahead, regimes, strict=True)), abs=0.015
    )


def test_bad_families_and_counts():
    counts = constant([0.0], ssm.Poisson())
    with pytest.raises(ssm.ModelError, match="all the families discrete, or all continuous"):
        ssm.Switching([counts, constant([0.0], ssm.Gaussian(1))], CHAIN)
    f = ssm.SwitchingFilter(ssm.Switching([counts, counts], CHAIN))
    for take in (f.update, lambda y: f.run([1, y])):
        with pytest.raises(ssm.DataError, match="Poisson needs a whole number"):
            take(1.5)


def test_the_order_of_regimes():
    prior, sticky = stats.invgamma(3), [stats.dirichlet([9, 1]), stats.dirichlet([1, 9])]
    one, two = (ssm.Model(ssm.Level(var), ssm.Gaussian(prior)) for var in (1.0, prior))
    values = {"regime0.obs.var": np.array([1.0, 3.0]), "regime1.obs.var": np.array([2.0, 2.0])}
    for model in (ssm.Switching([one, one], sticky), ssm.Switching([two, two], sticky, order_by="obs.var")):
        assert model.__system__.in_order(values).tolist() == [True, False]
    # A chain that tells the regimes apart, such as one that never returns, needs no order.
    assert ssm.Switching([two, two], [[0.9, 0.1], [0, 1]], [1, 0]).__system__.ordered() == ()
    with pytest.raises(ssm.ModelError, match=r"order_by= one of 'level\.var', 'obs\.var'"):
        ssm.Switching([two, two], sticky).__system__.ordered()
    fixed = [ssm.Model(ssm.Level(prior), ssm.Gaussian(var)) for var in (1.0, 2.0)]
    ssm.LiuWestFilter(ssm.Switching(fixed, sticky, order_by="obs.var"))
    for regimes in (fixed[::-1], fixed[:1] * 2):
        with pytest.raises(ssm.ModelError, match=r"regime0\.obs\.var is fixed at"):
            ssm.LiuWestFilter(ssm.Switching(regimes, sticky, order_by="obs.var"))
    for wrong in ("var", "regime0.obs.var", "obs.var[1]", 1):
        with pytest.raises(ssm.ModelError, match="order_by"):
            ssm.Switching([two, two], sticky, order_by=wrong)
