"""Learners of GLARMA models, against a grid of the exact likelihood and against the polio fit."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from streamssm import offline

slow = pytest.mark.slow
LEVEL, WEIGHT = stats.norm(1, 0.5), stats.uniform(-0.2, 0.8)


def model(coef=LEVEL, ma=WEIGHT):
    return ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=[coef], ma=[ma])


@cache
def problem():
    """A series, and on a grid: both parameters, their weights, the evidence, and the next rate."""
    y = model(1.3, 0.2).simulate(60, seed=1).y
    y[9] = np.nan
    coef, ma = (axis.ravel() for axis in np.meshgrid(np.arange(0.8, 1.8, 0.01), np.arange(-0.195, 0.6, 0.01)))
    logs, residual = LEVEL.logpdf(coef) + WEIGHT.logpdf(ma) + 2 * np.log(0.01), 0
    for value in y:
        rate = np.exp((coef + ma * residual).clip(-50, 50))  # beyond that, the weight is 0 anyway
        logs += 0 if np.isnan(value) else stats.poisson.logpmf(value, rate)
        residual = np.nan_to_num((value - rate) / np.sqrt(rate))
    return y, coef, ma, np.exp(logs - logsumexp(logs)), logsumexp(logs), np.exp((coef + ma * residual).clip(-50, 50))


def assert_posterior(f, names=("glarma.coef", "glarma.ma"), within=0.2):
    _, coef, ma, weights, *_ = problem()
    for name, values in zip(names, (coef, ma), strict=True):
        sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
        assert abs(f.params[name].mean - weights @ values) < within * sd
        assert f.params[name].sd == pytest.approx(sd, rel=within)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ssm.SMC2Filter, {}),
        pytest.param(ssm.LiuWestFilter, {}, marks=slow),
        pytest.param(ssm.LiuWestFilter, {"refit": "auto", "n_particles": 1_000}, marks=slow),
    ],
)
def test_the_posterior_evidence_and_forecast_agree_with_a_grid(kind, options):
    y, _, _, weights, evidence, rate = problem()
    f, seen = kind(model(), seed=1, **options), np.flatnonzero(~np.isnan(y))
    f.run(y[seen], time=seen)
    assert_posterior(f)
    assert f.loglik == pytest.approx(evidence, abs=0.3)
    forecast = f.forecast(3)
    assert forecast.cdf(3)[0] == pytest.approx(weights @ stats.poisson.cdf(3, rate), abs=0.015)
    drawn = forecast.sample(4_000, seed=1)
    assert (abs(drawn.mean(axis=0) - forecast.mean) < 0.1 * np.sqrt(forecast.var)).all()
    assert np.corrcoef(drawn.T)[1, 2] > 0.1  # each count moves the next


@slow
def test_tied_parameters_and_a_refit():
    f = ssm.SMC2Filter(ssm.Parametric(lambda a, b: model(a, b), a=LEVEL, b=WEIGHT), n_particles=200, seed=1)
    f.run(problem()[0])
    assert_posterior(f, ("a", "b"), within=0.35)
    assert f.forecast().mean[0] == pytest.approx(problem()[3] @ problem()[5], rel=0.05)
    f = ssm.LiuWestFilter(model(), n_particles=500, seed=1, history="all")
    f.run(problem()[0])
    assert_posterior(offline.refit(f, n_draws=400, warmup=200, n_chains=1), within=0.25)


@slow
def test_the_polio_posterior_is_near_the_fit():
    polio = ssm.datasets.polio()
    names, sds = list(polio.inputs), [20.0 if name == "trend" else 1.0 for name in polio.inputs]
    fit = offline.fit(ssm.GLARMA(names, ma_lags=[1, 2, 5]), polio.y, inputs=polio.inputs)
    f = ssm.SMC2Filter(ssm.GLARMA(names, ma_lags=[1, 2, 5], coef=stats.norm(0, sds), ma=stats.norm(0, 0.3)), seed=1)
    f.run(polio.y, polio.inputs)
    for name, posterior in f.params.items():
        assert (abs(posterior.mean - fit.params[name]) < 0.7 * fit.se[name]).all()
        np.testing.assert_allclose(posterior.sd, fit.se[name], rtol=0.3)


def test_a_count_that_overflows_every_recursion_changes_nothing():
    f = ssm.SMC2Filter(model(ma=stats.uniform(0.1, 0.2)), n_particles=100, seed=1)
    f.run([3, 4])
    before = f.params["glarma.ma"].mean, f.mean
    with pytest.raises(ssm.DataError):
        f.update(10**7)
    np.testing.assert_equal((f.params["glarma.ma"].mean, f.mean), before)
    with pytest.raises(ssm.ModelError, match="leave out proposal="):
        ssm.LiuWestFilter(model(), proposal="guided")
