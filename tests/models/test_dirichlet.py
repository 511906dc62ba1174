"""Dirichlet priors on probabilities: each spelling, its density and draws, and its files."""

import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.models.systems.base import bind

STAY, LEAVE = stats.dirichlet([9, 1]), stats.dirichlet([2, 6])
SPELLINGS = {
    "all rows": (STAY, [[0.9, 0.1], [0.9, 0.1]]),
    "in Free": (ssm.Free(prior=STAY), [[0.9, 0.1], [0.9, 0.1]]),
    "one a row": ([STAY, LEAVE], [[0.9, 0.1], [0.25, 0.75]]),
    "a list in Free": (ssm.Free([[0.5, 0.5], [0.5, 0.5]], prior=[STAY, LEAVE]), [[0.9, 0.1], [0.25, 0.75]]),
    "a Free a row": ([ssm.Free([0.5, 0.5], prior=p) for p in (STAY, LEAVE)], [[0.9, 0.1], [0.25, 0.75]]),
    "a fixed row": ([STAY, [0, 1]], [[0.9, 0.1], [0, 1]]),
}


def switching(transition, count=2):
    return ssm.Switching([ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0 + j)) for j in range(count)], transition)


def chain_of(model):
    return bind(model).parameters["switching.transition"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_has_its_mean_also_after_a_file(spelling, tmp_path):
    transition, mean = SPELLINGS[spelling]
    model = switching(transition)
    for i, saved in enumerate([model, model.with_params({"switching.transition": mean})]):
        saved.save(tmp_path / f"{i}.json")
        opened = ssm.load_model(tmp_path / f"{i}.json")
        assert opened.free == ["switching.transition"]
        draws = chain_of(opened).sample_prior(10_000, np.random.default_rng(0))
        np.testing.assert_allclose(draws.mean(axis=-1), mean, atol=0.006)


def test_the_density_is_the_product_over_the_rows():
    p = chain_of(switching([STAY, LEAVE]))
    draws = p.sample_prior(5, np.random.default_rng(0))
    np.testing.assert_allclose(p.log_prior(draws), STAY.logpdf(draws[0]) + LEAVE.logpdf(draws[1]))


def test_masked_entries_stay_and_the_others_divide_the_rest():
    mask = [[1, 1, 0], [0, 0, 0], [0, 0, 0]]
    value = [[0.4, 0.4, 0.2], [0, 0.5, 0.5], [1, 0, 0]]
    p = chain_of(switching(ssm.Free(value, mask=mask, prior=stats.dirichlet([3, 2, 7])), 3))
    draws, law = p.sample_prior(2_000, np.random.default_rng(0)), stats.beta(3, 2, scale=0.8)
    assert (draws[0, 2] == 0.2).all() and stats.kstest(draws[0, 0], law.cdf).pvalue > 0.001
    np.testing.assert_allclose(p.log_prior(draws), law.logpdf(draws[0, 0]))


def test_a_sparse_prior_keeps_its_mean_and_draws_no_zero():
    p = chain_of(switching(stats.dirichlet([0.003, 0.001])))
    draws = p.sample_prior(10_000, np.random.default_rng(0))
    assert abs(draws[0, 0].mean() - 0.75) < 0.02 and np.isfinite(p.transform.unconstrain(draws)).all()


def test_an_argument_of_parametric_with_this_prior_stays_on_the_simplex():
    p = bind(ssm.Parametric(lambda moves: switching(moves), moves=[STAY, LEAVE])).parameters["moves"]
    np.testing.assert_allclose(p.transform.constrain(np.array([[3.0], [-1.0]])).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (stats.dirichlet([1, 1, 1]), "has shape"),
        ([STAY, LEAVE, STAY], "has shape"),
        ([STAY, stats.dirichlet([1, 1, 1])], "same length"),
        ([STAY, stats.beta(1, 1)], "each row"),
        ([STAY, [0.5, 0.6]], "sum to 1"),
        (stats.beta(1, 1), "only a dirichlet"),
        (stats.multivariate_normal([0, 0]), "only a dirichlet"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(transition, message):
    with pytest.raises(ssm.ModelError, match=message):
        switching(transition)


@pytest.mark.parametrize("make", [lambda: ssm.AR(2, coef=STAY), lambda: ssm.FixedEffects(["a", "b"], coef=STAY)])
def test_other_parameters_refuse_it(make):
    with pytest.raises(ssm.ModelError, match="takes no dirichlet"):
        make()
