"""Data that leave part of a model undetermined, that have no noise, or that have heavy tails."""

import numpy as np
import pytest

import streamssm as ssm
from streamssm.offline import fit, loglik

COUNTS = np.random.default_rng(0).poisson(40, 140).astype(float)
NO_PROMOTION = {"promotion": np.zeros(140)}


@pytest.mark.parametrize("form", ["dummy", "trig"])
def test_counts_that_are_zero_every_sunday(form):
    y = COUNTS * (np.arange(140) % 7 != 6)
    result = fit(ssm.Model(ssm.Level() + ssm.Seasonal(7, form=form), ssm.Poisson()), y)
    assert result.converged and "seasonal_7" in result.details["unidentified_states"]
    assert "do not determine" in result.summary()
    f = ssm.LaplaceFilter(result.model)
    f.run(y)
    np.testing.assert_allclose(f.forecast(7).mean, y.reshape(-1, 7).mean(axis=0), rtol=0.02, atol=0.1)


@pytest.mark.parametrize("obs", [ssm.Gaussian(), ssm.Poisson()], ids=repr)
def test_a_promotion_that_has_not_happened_yet(obs):
    y = COUNTS + np.arange(140) // 7
    plain = fit(ssm.Model(ssm.Level(), obs), y)
    as_state = fit(ssm.Model(ssm.Level() + ssm.Regression(["promotion"]), obs), y, inputs=NO_PROMOTION)
    assert as_state.details["unidentified_states"] == "regression.promotion"
    with pytest.warns(UserWarning, match="say nothing of fixed_effects.coef of 'promotion'"):
        as_parameter = fit(ssm.Model(ssm.Level() + ssm.FixedEffects(["promotion"]), obs), y, inputs=NO_PROMOTION)
    assert abs(as_parameter.params["fixed_effects.coef"]) < 1e-6 and np.isnan(as_parameter.se["fixed_effects.coef"])
    for result in as_state, as_parameter:
        assert result.converged
        assert result.params["level.var"] == pytest.approx(plain.params["level.var"], rel=2e-3)
        assert result.se["level.var"] == pytest.approx(plain.se["level.var"], rel=1e-2)


def test_the_drift_of_an_unseen_effect_is_named():
    inputs = NO_PROMOTION | {"price": np.cos(np.arange(140))}
    with pytest.warns(UserWarning, match="say nothing"):
        result = fit(ssm.Model(ssm.Level() + ssm.Regression(["price", "promotion"], None)), COUNTS, inputs=inputs)
    assert result.details["unidentified_parameters"] == "regression.var of 'promotion'"


@pytest.mark.parametrize("obs", [ssm.Gaussian(), ssm.StudentT(df=4)], ids=repr)
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_series_is_refused_by_name(obs, value):
    with pytest.raises(ssm.DataError, match="y is constant"):
        fit(ssm.Model(ssm.Level(), obs), np.full(30, value))


def test_constant_counts():
    model = ssm.Model(ssm.Level(), ssm.Poisson())
    assert fit(model, np.full(30, 7)).params == {"level.var": 0}
    with pytest.raises(ssm.ModelError, match=r"^the posterior is improper.*all counts are 0"):
        fit(model, np.zeros(30))


def t_density(error):
    return 6 * np.sqrt(3) / (np.pi * (3 + error**2) ** 2)


class HeavyTails(ssm.Family):
    def log_density(self, y, signal, p):
        return np.log(t_density(y[0] - signal[0]))

    def sample(self, signal, p, rng):
        return signal + rng.standard_t(3, signal.shape)


def grid_loglik(y, var):
    """Of a random walk that starts at N(0, 1), seen with Student's noise on 3 degrees of freedom."""
    x = np.linspace(y.min() - 10, y.max() + 10, 500)
    move = np.exp(-((x[:, None] - x) ** 2) / (2 * var))
    mass, total = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum(), 0.0
    for value in y:
        mass = mass * t_density(value - x)
        total += np.log(mass.sum())
        mass = move @ (mass / mass.sum() / move.sum(axis=0))
    return total


@pytest.mark.parametrize("obs", [ssm.StudentT(df=3, var=3.0), HeavyTails()], ids=["built in", "a user's"])
def test_the_default_likelihood_is_right_under_heavy_tails(obs):
    rng = np.random.default_rng(2)
    y = rng.normal(0, 1.5, 60).cumsum() + rng.standard_t(3, 60)
    result = fit(ssm.Model(ssm.Level(), obs, initial=(0.0, 1.0)), y)
    var = result.params["level.var"]
    assert result.converged and result.likelihood == "ep"
    assert result.loglik == pytest.approx(grid_loglik(y, var), abs=0.1)
    assert max(grid_loglik(y, var * factor) for factor in (0.8, 1.25)) < grid_loglik(y, var)
    assert loglik(result.model, y, likelihood="laplace").value < result.loglik - 0.5
