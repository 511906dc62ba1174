"""Unknowns that the series cannot give a finite value."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

import streamssm as ssm
from streamssm.offline import fit
from streamssm.offline.fitting.identification import _endless_ascent

X = np.random.default_rng(0).normal(size=60)
COUNTS = np.random.default_rng(1).poisson(4, size=60)
DUMMY = X > 1
SEPARATED = np.where(DUMMY, 0, COUNTS)


def effects(coef=None):
    return ssm.FixedEffects(["intercept", "x"], coef)


def pair(obs_cov, design=((1,), (1,))):
    return ssm.LinearGaussian(transition=[[0.5]], design=design, state_cov=ssm.Free(), obs_cov=obs_cov)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize(("structure", "method"), [("diagonal", "mle"), ("full", "mle"), ("full", "em")])
def test_an_unknown_of_a_wholly_missing_column_is_refused(unit, column, structure, method):
    y = np.column_stack([X, X]) * unit
    y[:, column] = np.nan
    with pytest.raises(ssm.DataError, match=rf"column {column} of y is wholly missing.* of obs\.var with"):
        fit(pair(ssm.Free(structure=structure)), y, method=method)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
def test_a_wholly_missing_column_without_unknowns_changes_nothing(unit):
    noise = 0.1 * unit**2
    both = fit(pair(noise * np.eye(2)), np.column_stack([X * unit, X * np.nan]))
    assert both.loglik == pytest.approx(fit(pair(noise, [[1]]), X * unit).loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "x"),
    [
        (ssm.Model(effects(), ssm.Poisson()), SEPARATED, DUMMY),
        (ssm.Model(ssm.AR(1) + effects(), ssm.NegativeBinomial(5)), SEPARATED, 1e-6 * DUMMY),
        (ssm.Model(ssm.Level(0.01) + ssm.FixedEffects(["x"]), ssm.Poisson()), SEPARATED, ~DUMMY),
        (ssm.Model(effects(), ssm.Binomial()), X > 0.3, X + 1000),
        (ssm.Model(effects(), ssm.Binomial(20)), np.where(DUMMY, 20, COUNTS), DUMMY),
        (ssm.GLARMA(["intercept", "x"], ssm.Poisson(), ma_lags=[1]), SEPARATED, DUMMY),
        (
            ssm.Model(ssm.FixedEffects(["intercept", "x"], dim=2), ssm.Multinomial()),
            np.column_stack([COUNTS, COUNTS[::-1], SEPARATED]),
            DUMMY,
        ),
    ],
)
def test_separated_counts_are_flagged(model, y, x):
    with pytest.warns(ssm.ConvergenceWarning, match="separated by .*'x'"):
        assert not fit(model, y, inputs={"x": x}).converged


def test_a_glarma_model_of_zeros_is_flagged():
    with pytest.warns(ssm.ConvergenceWarning, match="no maximum"):
        assert not fit(ssm.GLARMA(["intercept"], ssm.Poisson(), ar_lags=[1]), [0] * 30).converged


@pytest.mark.parametrize(
    ("model", "y", "method"),
    [
        (ssm.Model(effects(), ssm.Poisson()), SEPARATED + (X.max() == X), "mle"),
        (ssm.Model(effects(), ssm.Binomial()), COUNTS > 3, "mle"),
        (ssm.Model(effects(stats.norm(0, 3)), ssm.Poisson()), SEPARATED, "map"),
        (ssm.Model(effects(ssm.Free(bounds=(-3, 3))), ssm.Poisson()), SEPARATED, "mle"),
        (ssm.Model(effects(ssm.Free([1, -2], mask=[True, False])), ssm.Poisson()), SEPARATED, "mle"),
    ],
)
def test_a_finite_maximum_is_not_flagged(model, y, method):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(model, y, inputs={"x": DUMMY}, method=method).converged


def test_separation_agrees_with_a_linear_program():
    rng, seen = np.random.default_rng(2), set()
    for _ in range(100):
        held, rising = (rng.integers(-1, 2, (rng.integers(*n), 3)).astype(float) for n in ((0, 3), (1, 8)))
        best = linprog(-rising.sum(axis=0), -rising, np.zeros(len(rising)), held, np.zeros(len(held)), (-1, 1))
        found = _endless_ascent(held, rising).any()
        assert found == (best.fun < -1e-6)
        seen.add(found)
    assert len(seen) == 2


def test_approximate_importance_sampling_reports_exactly_max_iter():
    model = ssm.Model(ssm.AR(1, mean=ssm.Free()), ssm.Poisson())
    assert fit(model, COUNTS, likelihood="ais", n_draws=20, seed=1, max_iter=3, tol=0).iterations == 3
