"""Each constraint's map for samplers, and its chart for searches."""

import numpy as np
import pytest
from scipy import stats

from streamssm import Free, ModelError
from streamssm.models import constraints as c
from streamssm.models.parameter import Parameter
from streamssm.offline.fitting.reparameterisation import reparameterisation_of

BLOCKS = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]])
PARAMETERS = {
    "real": (Free(), c.REAL, (2,)),
    "variance": (Free(), c.VARIANCE, ()),
    "positive": (Free(), c.POSITIVE, ()),
    "probability": (Free(), c.PROBABILITY, ()),
    "mixed bounds": (Free(bounds=([-np.inf, 1, -2], [3, np.inf, 5])), c.REAL, (3,)),
    "prior's support": (stats.uniform(2, 3), c.VARIANCE, ()),
    "masked": (Free([[1.0, 2.0], [3.0, 4.0]], mask=[[0, 1], [1, 0]]), c.REAL, (2, 2)),
    "one AR": (Free(), c.STATIONARY, (1,)),
    "AR": (Free(), c.STATIONARY, (5,)),
    "MA": (Free(), c.INVERTIBLE, (4,)),
    "covariance": (Free(), c.COVARIANCE, (3, 3)),
    "diagonal": (Free(structure="diagonal"), c.COVARIANCE, (3, 3)),
    "blocks": (Free(np.eye(3), mask=BLOCKS), c.COVARIANCE, (3, 3)),
    "simplex": (Free(), c.SIMPLEX, (3,)),
    "rows": (Free([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]], mask=[[1, 1, 1], [1, 0, 1]]), c.SIMPLEX, (2, 3)),
}


@pytest.fixture(params=PARAMETERS)
def p(request):
    return Parameter("p", *PARAMETERS[request.param])


def points(p):
    return np.random.default_rng(0).normal(size=(p.transform.size, 20))


def jacobian(function, z):
    steps = 1e-6 * np.eye(len(z))
    return (function(z[:, None] + steps) - function(z[:, None] - steps)) / 2e-6


def test_every_point_is_allowed(p):
    for values in (p.transform.constrain(points(p)), reparameterisation_of(p).values(points(p))):
        assert p.constraint.allows(values).all()
        for value in np.moveaxis(values, -1, 0):
            Parameter("p", p.given_with(value), p.constraint, p.shape)
            if p.constraint.kind in ("stationary", "invertible"):
                sign = -1 if p.constraint.kind == "stationary" else 1
                assert abs(np.roots([1, *sign * value])).max() < 1 + 1e-6


def test_the_transform_inverts_and_knows_its_jacobian(p):
    transform, z = p.transform, points(p)
    np.testing.assert_allclose(transform.unconstrain(transform.constrain(z)), z, atol=1e-8)
    numerical = [np.linalg.slogdet(jacobian(transform.constrain, point)[transform.entries])[1] for point in z.T]
    np.testing.assert_allclose(transform.log_jacobian(z), numerical, atol=1e-5)


def test_the_chart_inverts_and_knows_its_jacobian(p):
    mapping = reparameterisation_of(p)
    for z in points(p).T:
        value = mapping.values(z[:, None])[..., 0]
        np.testing.assert_allclose(mapping.values(mapping.coordinates(value)[:, None])[..., 0], value, atol=1e-7)
        np.testing.assert_allclose(mapping.jacobian(z), jacobian(mapping.values, z), atol=1e-7)


def test_prior_draws_keep_to_the_constraint():
    p = Parameter("p", stats.norm(0, 1), c.VARIANCE, ())
    assert stats.kstest(p.sample_prior(2_000, np.random.default_rng(0)), stats.halfnorm.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("given", "constraint", "cause"),
    [
        (Free(3.0, bounds=(0, 1)), c.REAL, "outside its range"),
        (Free(bounds=(-2, -1)), c.VARIANCE, "leave it no value"),
        (Free([1.0, 2.0], mask=[0, 0]), c.REAL, "nothing unknown"),
        (Free(np.eye(2), mask=[[1, 1], [1, 0]]), c.COVARIANCE, "blocks"),
        ([[1.0, 2.0], [2.0, 1.0]], c.COVARIANCE, "semi-definite"),
    ],
)
def test_contradictions_are_named(given, constraint, cause):
    with pytest.raises(ModelError, match=cause):
        Parameter("p", given, constraint)
