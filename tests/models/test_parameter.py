"""Parameters of which some entries are fixed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm.models.constraints import COVARIANCE, SIMPLEX
from streamssm.models.parameter import Parameter

N = 4_000


def test_the_only_unknown_of_a_row_is_what_the_fixed_probabilities_leave():
    p = Parameter("p", [[0.9, ssm.Free()], [ssm.Free(), ssm.Free()]], SIMPLEX)
    assert_allclose(p.transform.constrain(np.zeros((1, 1)))[..., 0], [[0.9, 0.1], [0.5, 0.5]])
    with pytest.raises(ssm.ModelError, match="fixed entries"):
        Parameter("p", [0.9, 0.3, ssm.Free()], SIMPLEX)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ssm.Cycle(10, [2.0, ssm.Free()], dim=2),
        lambda: ssm.Cycle([1.0, ssm.Free()], dim=2),
        lambda: ssm.Level([[ssm.Free(), 0], [0, -1]]),
        lambda: ssm.GaussianMixture([0.5, 0.5], [0, 0], [0, ssm.Free()]),
    ],
)
def test_fixed_entries_beside_unknown_ones_are_checked(make):
    with pytest.raises(ssm.ModelError, match="must be"):
        make()


@pytest.mark.parametrize(
    ("given", "constraint", "grid"),
    [
        (
            ssm.Free([0.0, 5.0], mask=[1, 0], prior=stats.multivariate_normal([1, 2], [[2, 1], [1, 3]])),
            None,
            np.linspace(-8, 12, 400),
        ),
        *[
            (
                ssm.Free(np.eye(2), mask=[[1, 0], [0, 0]], prior=law(7, [[2, 1], [1, 3]])),
                COVARIANCE,
                np.linspace(0.005, end, 800),
            )
            for law, end in [(stats.invwishart, 8), (stats.wishart, 80)]
        ],
    ],
    ids=["normal", "invwishart", "wishart"],
)
def test_draws_from_a_joint_prior_keep_the_fixed_entries_and_follow_its_density_given_them(given, constraint, grid):
    p = Parameter("p", given, constraint)
    draws = p.sample_prior(N, np.random.default_rng(0)).reshape(-1, N)
    assert (draws[1:] == p.value.reshape(-1, 1)[1:]).all()
    values = p.transform.filled(len(grid))
    values[p.transform.entries] = grid
    mean = np.average(grid, weights=np.exp(p.log_prior(values)))
    assert abs(draws[0].mean() - mean) < 4 * draws[0].std() / N**0.5
