"""Gamma and count draws against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from streamssm.particles._rejection import draw_binomial, draw_gamma, draw_poisson

BLOCKS, SIZE = 600, 1_000


def drawn(kernel, cases, lane=1):
    """Draws for each case, with all the cases mixed in each block."""
    parameters = [np.resize(column, SIZE) for column in np.array(cases, float).T]
    out = np.empty((BLOCKS, SIZE))
    for row, seeds in zip(out, np.random.default_rng(0).normal(size=out.shape), strict=True):
        kernel(row, *parameters, seeds, lane)
    return [out[:, k :: len(cases)].ravel() for k in range(len(cases))]


def p_value(draws, law):
    edges = np.unique(law.ppf(np.r_[0.0003, 0.002, np.linspace(0.01, 0.99, 40), 0.998, 0.9997]))
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * len(draws)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not counts[expected == 0].any()
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue


@pytest.mark.parametrize(
    ("kernel", "law", "cases"),
    [
        (draw_poisson, stats.poisson, [[0.02], [3], [23.9], [24], [150], [1e9]]),
        (draw_binomial, stats.binom, [[1, 0.3], [12, 0.8], [47, 0.5], [48, 0.5], [1e9, 1e-8], [400, 0.9], [1e9, 0.3]]),
        (draw_gamma, stats.gamma, [[0.05], [0.9], [1], [7.5], [1e6]]),
    ],
)
def test_the_law(kernel, law, cases):
    assert min(p_value(draws, law(*case)) for draws, case in zip(drawn(kernel, cases), cases, strict=True)) > 1e-3


def test_certain_outcomes_and_independent_lanes():
    assert [set(draws) for draws in drawn(draw_binomial, [[0, 0.5], [9, 0], [9, 1]])] == [{0}, {0}, {9}]
    first, second = (drawn(draw_poisson, [[2], [90]], lane) for lane in (1, 2))
    assert max(abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True)) < 0.007


@pytest.mark.parametrize(
    ("kernel", "case"),
    [(draw_poisson, [-1]), (draw_poisson, [np.nan]), (draw_gamma, [-1])]
    + [(draw_binomial, case) for case in ([2.5, 0.5], [-1, 0.5], [3, 1.1], [3, np.nan])],
)
def test_bad_parameters_are_refused(kernel, case):
    with pytest.raises(ValueError, match="rng"):
        drawn(kernel, [case])
