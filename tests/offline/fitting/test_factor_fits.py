"""The quick fit of factor models, against the Kalman filter on the whole model and against the general search."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm import AR, Aggregate, Factors, Free, Gaussian, Model
from streamssm.offline import fit, loglik
from streamssm.offline.fitting.factors.estimation import FactorFit
from streamssm.offline.fitting.result import estimator_of

GROWTH, ANY = [1, 2, 3, 2, 1], Free()
rng = np.random.default_rng(0)
LOADINGS = rng.normal(size=(7, 2)) * 1.5
TRUTH = Factors(2, 7, loadings=LOADINGS, coef=[[0.8, 0.1], [0.0, 0.3]], mean=3.0)
Y = Model(TRUTH + AR(1, np.linspace(-0.3, 0.6, 7)[:, None], 1.0, dim=7), Gaussian(0.0)).simulate(150, seed=1).y
GAPS, MIXED = np.where(rng.random(Y.shape) < 0.15, np.nan, Y), Y.copy()
GAPS[30:45, 2] = np.nan
for j in (5, 6):
    MIXED[:, j] = np.where(np.arange(150) % 3 == 2, np.convolve(Y[:, j], GROWTH)[:150], np.nan)
MIXED[-1, ::2] = MIXED[:20, 1] = np.nan

CASES = {
    "plain": (Model(Factors(2, 7)), Y),
    "gaps, two lags": (Model(Factors(2, 7, 2)), GAPS),
    "quarterly": (Model(Aggregate(Factors(2, 7), GROWTH, [5, 6])), MIXED),
    "own terms with gaps": (Model(Factors(2, 7) + AR(1, dim=7), Gaussian(0.0)), GAPS),
    "own terms, quarterly": (Model(Aggregate(Factors(2, 7) + AR(1, dim=7), GROWTH, [5, 6]), Gaussian(0.0)), MIXED),
    "own terms for the quarterly alone": (
        Model(
            Aggregate(Factors(2, 7) + AR(1, 0.0, Free(mask=np.arange(7) >= 5), dim=7), GROWTH, [5, 6]),
            Gaussian(Free(mask=np.arange(7) < 5)),
        ),
        MIXED,
    ),
    "own terms and noise": (Model(Factors(2, 7) + AR(1, dim=7), Gaussian(0.2)), Y),
    "blocks": (Model(Factors(2, 7, loadings=[[ANY, ANY]] * 4 + [[ANY, 0]] * 3)), Y),
    "separate factors": (Model(Factors(2, 7, coef=[[ANY, 0], [0, ANY]], mean=3.0)), Y),
    "fixed loadings": (Model(Factors(2, 7, loadings=[[1, 0], [0, 1]] + [[ANY, ANY]] * 5, var=None)), Y),
}
QUICK = "plain", "own terms with gaps", "own terms, quarterly", "own terms for the quarterly alone", "blocks"


@pytest.mark.parametrize("case", [c if c in QUICK else pytest.param(c, marks=pytest.mark.slow) for c in CASES])
def test_the_estimate_is_a_maximum_of_the_whole_models_likelihood(case):
    model, y = CASES[case]
    result = fit(model, y)
    objective = estimator_of(result).objective()
    assert result.converged and objective.factors
    assert_allclose(result.loglik, loglik(result.model, y).value)
    z = objective.space.coordinates(result.params)
    steps = 1e-4 * np.random.default_rng(0).normal(size=(len(z), 5))
    up, down = (objective.evaluate(z[:, None] + side * steps) - result.loglik for side in (1, -1))
    assert (up < 0).all() and (abs(up - down) < 0.02 * abs(up + down)).all()


@pytest.mark.slow
def test_estimates_and_standard_errors_are_those_of_the_general_search(monkeypatch):
    model, y = CASES["quarterly"]
    quick = fit(model, y)
    errors = quick.se
    monkeypatch.setattr(FactorFit, "of", lambda *_: None)
    general = fit(model, y)
    assert_allclose(general.loglik, quick.loglik, atol=1e-6)
    for name, se in errors.items():
        assert_allclose(abs(general.params[name]), abs(quick.params[name]), atol=1e-3)
        assert_allclose(general.se[name], se, rtol=2e-3)


def test_estimates_do_not_depend_on_units_or_on_the_order_of_the_series():
    units, order = np.logspace(-6, 6, 7), np.array([4, 2, 6, 0, 1, 5, 3])
    plain, other = fit(Model(Factors(2, 7)), GAPS), fit(Model(Factors(2, 7)), ((GAPS + 1e4) * units)[:, order])
    back = np.argsort(order)
    assert_allclose(
        other.params["factors.loadings"][back] / units[:, None], plain.params["factors.loadings"], atol=1e-5
    )
    assert_allclose(other.params["factors.coef"], plain.params["factors.coef"], atol=1e-5)
    assert_allclose(other.se["obs.var"][back] / units**2, plain.se["obs.var"], rtol=1e-3)


def test_series_that_do_not_load_may_come_first():
    noise = np.random.default_rng(2).normal(size=(150, 3))
    result = fit(Model(Factors(2, 10)), pd.DataFrame(np.hstack([noise, Y]), columns=list("xyzabcdefg")))
    loadings, se = result.params["factors.loadings"], result.se["factors.loadings"]
    ((anchor, factor),) = np.argwhere(loadings == 0)
    assert anchor >= 3 and factor == 1 and result.details["anchors"] == repr("xyzabcdefg"[anchor])
    assert result.n_params == len(result.labels) == 19 + 4 + 10 + 10
    assert se.max() < 0.3 and (abs(loadings[:3]) < 3.5 * se[:3]).all()
    assert_allclose(loadings[3:] @ loadings[3:].T, LOADINGS @ LOADINGS.T, rtol=0.35, atol=0.6)


def test_a_fitted_model_keeps_its_rotation_when_it_is_fitted_again():
    first = fit(Model(Factors(2, 7)), Y[:120])
    loadings = first.params["factors.loadings"] * [1, -1]
    turned = first.model.with_params({"factors.loadings": loadings})
    again = fit(turned, Y).params["factors.loadings"]
    assert ((again == 0) == (loadings == 0)).all()
    assert_allclose(again, loadings, atol=0.3)


def test_gaps_in_time_are_missing_rows():
    kept = np.delete(np.arange(150), [5, 6, 70])
    y = np.where(np.isin(np.arange(150), kept)[:, None], Y, np.nan)
    assert_allclose(fit(Model(Factors(1, 7)), Y[kept], time=kept).loglik, fit(Model(Factors(1, 7)), y).loglik)


def test_a_variance_may_end_on_zero():
    truth = Model(Factors(1, 3, loadings=[1.0, 1.0, 1.0], coef=0.5, mean=0.0), Gaussian([0.0, 1.0, 1.0]))
    results = [fit(Model(Factors(1, 3)), truth.simulate(100, seed=seed).y) for seed in range(4)]
    exact = [result for result in results if result.params["obs.var"][0] == 0]
    assert exact and all(result.converged for result in results)
    assert np.isnan(exact[0].se["obs.var"]).tolist() == [True, False, False]
    assert np.isfinite(exact[0].se["factors.loadings"]).all()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.nan, "'g' of y: too few values"),
        (4.0, "'g' of y: constant"),
        (2 * Y[:, 1], "'b', 'g' of y: the factors fit"),
    ],
)
def test_a_series_that_allows_no_estimate_is_named(column, message):
    with pytest.raises(ssm.DataError, match=message):
        fit(Model(Factors(2, 7)), pd.DataFrame(Y, columns=list("abcdefg")).assign(g=column))


def test_a_term_without_variance_takes_no_state():
    objective = estimator_of(fit(*CASES["own terms for the quarterly alone"])).objective()
    assert objective.factors._likelihood.size == (2 + 2) * len(GROWTH)


def test_factors_need_a_scale():
    with pytest.raises(ssm.ModelError, match="no scale"):
        fit(Model(Factors(2, 7, var=None)), Y)


def test_a_factor_without_innovations_is_noted():
    rng = np.random.default_rng(1)
    factor, noise = rng.normal(size=201), rng.normal(size=(200, 6))
    y = np.column_stack([factor[1:]] * 3 + [factor[:-1]] * 3) + noise  # the second factor is the first one's lag
    result = fit(Model(Factors(2, 6)), y)
    assert "no innovations" in result.details["note"] and abs(result.params["factors.coef"]).max() > 1e3
    assert "note" not in fit(Model(Factors(2, 7)), Y).details
    assert len(repr(result)) < 600
