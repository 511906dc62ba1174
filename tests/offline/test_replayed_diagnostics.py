"""Quantile residuals from a filter's forecasts, against the exact innovations and on data with known faults."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm.offline import diagnose, fit
from tests.support.kinds import KEPT, KINDS

LINEAR = ssm.Model(ssm.AR(1, [KEPT], 0.4), ssm.Gaussian(0.3), initial=(0, 1))
Y = LINEAR.simulate(60, seed=1).y
Y[5] = np.nan


@pytest.mark.parametrize(
    ("model", "error"),
    [
        (ssm.Nonlinear(lambda x: KEPT * x, lambda x: x, 0.4, 0.3, initial=(0, 1)), 1e-8),
        (ssm.Switching([LINEAR, LINEAR], [[0.9, 0.1], [0.3, 0.7]]), 1e-8),
        (KINDS["custom"](0.4), 0.25),
    ],
    ids=["nonlinear", "switching", "custom"],
)
def test_a_linear_model_in_disguise_gives_its_innovations(model, error):
    assert_allclose(diagnose(model, Y).residuals, diagnose(LINEAR, Y).innovations, atol=error)


def test_an_angle_is_judged_across_the_cut():
    def wrapped(a, b):
        return (a - b + np.pi) % (2 * np.pi) - np.pi

    model = ssm.Nonlinear(lambda x: KEPT * x, lambda x: x + 3, 0.4, 0.3, initial=(0, 1), residual=wrapped)
    assert_allclose(diagnose(model, wrapped(Y + 3, 0)).residuals, diagnose(LINEAR, Y).innovations, atol=1e-8)


def test_custom_counts_are_randomised():
    coin = ssm.Custom(
        initial=lambda n, rng, p: np.zeros((1, n)),
        transition=lambda state, step, rng, p: state.copy(),
        loglik=lambda y, state, step, p: np.full(state.shape[1], np.log(0.5)),
        sample_y=lambda state, step, rng, p: rng.integers(0, 2, state.shape[1]),
    )
    rng = np.random.default_rng(1)
    fair, bent = (diagnose(coin, 1.0 * (rng.random(200) < chance)).residuals for chance in (0.5, 0.8))
    assert stats.kstest(fair, "norm").pvalue > 0.01 > stats.kstest(bent, "norm").pvalue


def test_the_checks_do_not_depend_on_the_likelihood_that_was_maximised():
    found = fit(KINDS["mixture"](ssm.Free(0.4)), Y, likelihood="single")
    assert_allclose(found.diagnostics().residuals, diagnose(found.model, Y).residuals)
