"""Factor models against statsmodels' `DynamicFactor` and `DynamicFactorMQ`, where that is installed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm

tsa = pytest.importorskip("statsmodels.tsa.api", reason="statsmodels comes with the bench extra")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:::statsmodels")]

NAMES, MONTHS = [*"abcde", "gdp"], pd.period_range("2000-01", periods=150, freq="M")
LOADINGS = np.random.default_rng(0).normal(size=(6, 2)) * 1.5


def mixed(factors, own):
    return ssm.Model(ssm.Aggregate(factors + own, [1, 2, 3, 2, 1], "gdp"), ssm.Gaussian(0.0), series=NAMES)


def test_estimates_and_their_errors_equal_those_of_dynamic_factor():
    truth = ssm.Factors(1, 6, 2, loadings=LOADINGS[:, 0], coef=[0.5, 0.3], mean=0.0)
    y = ssm.Model(truth, ssm.Gaussian(1.0)).simulate(150, seed=1).y
    y[-2:, :3] = np.nan
    ours = ssm.offline.fit(ssm.Model(ssm.Factors(1, 6, 2, mean=0.0)), y)
    theirs = tsa.DynamicFactor(y, 1, 2).fit(disp=False, maxiter=500, pgtol=1e-9, factr=10, cov_type="approx")
    sign, names = np.sign(theirs.params[0] * ours.params["factors.loadings"][0, 0]), ("factors.loadings", "obs.var")
    params, se = (
        np.concatenate([d[name].ravel() for name in (*names, "factors.coef")]) for d in (ours.params, ours.se)
    )
    assert 0 <= ours.loglik - theirs.llf + 1e-7 < 1e-5
    assert_allclose(params, np.where(np.arange(14) < 6, sign, 1) * theirs.params, atol=1e-3)
    assert_allclose(se, theirs.bse, rtol=2e-3)
    assert_allclose(ssm.offline.smooth(ours.model, y).mean[:, 0], sign * theirs.factors.smoothed[0], atol=1e-3)


def test_a_nowcast_and_its_news_equal_those_of_dynamic_factor_mq():
    truth = mixed(ssm.Factors(2, 6, loadings=LOADINGS, coef=np.diag([0.8, 0.3]), mean=0.0), ssm.AR(1, 0.3, 1.0, dim=6))
    new = pd.DataFrame(truth.simulate(150, seed=2).y, MONTHS, NAMES)
    new.loc[MONTHS.month % 3 != 0, "gdp"] = new.iloc[-1, 2:] = np.nan
    old = new.copy()
    old.iloc[-1] = old.iloc[-2, 1:4] = old.iloc[-4, 5] = np.nan
    old.iloc[-3, 0] += 0.5
    fit = ssm.offline.fit(mixed(ssm.Factors(2, 6, mean=0.0), ssm.AR(1, dim=6)), old)
    peer, later = (tsa.DynamicFactorMQ(y, 5, factor_multiplicities=2, standardize=False) for y in (old, new))
    p = fit.params
    parts = p["factors.loadings"], p["factors.coef"], [1.0, 0.0, 1.0], p["ar.coef"], p["ar.var"]
    theirs = peer.smooth(np.concatenate([np.ravel(part) for part in parts]))
    assert_allclose(fit.loglik, theirs.llf, atol=1e-6)
    assert_allclose(ssm.offline.smooth(fit.model, old).mean[:, :2], theirs.factors.smoothed, atol=1e-7)
    assert fit.loglik >= peer.loglike(peer.fit(disp=False, maxiter=50).params)

    # The peer is given the revision and the new figures in turn, since its split of both at once does not add up.
    revised = peer.clone(new.where(old.notna()), 5).smooth(theirs.params)
    updated, revision = later.smooth(theirs.params), fit.filter(late=6).revise(new[-6:])
    for name, month in ("gdp", MONTHS[-1]), ("gdp", MONTHS[-1] + 3), ("e", MONTHS[-1]):
        ours, wanted = revision.news(name, month), updated.news(revised, month, name, comparison_type="previous")
        is_new, details = ours.kind == "new", wanted.details_by_impact
        assert_allclose(ours.before, theirs.predict(month, month, information_set="smoothed")[name], atol=1e-7)
        assert_allclose(ours.before + ours.impact[~is_new], wanted.prev_impacted_forecasts[name], atol=1e-7)
        assert_allclose(ours.after, wanted.post_impacted_forecasts[name], atol=1e-7)
        for own, column in (ours.expected, "forecast (prev)"), (ours.weight, "weight"), (ours.impact, "impact"):
            assert_allclose(own[is_new], details[column], atol=1e-7)
