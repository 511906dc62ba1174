"""A subclass that replaces nothing works exactly as its parent does."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import streamssm as ssm
from streamssm.models.families.compiled import compiled_density
from streamssm.models.systems.base import bind

ARGUMENTS = {
    ssm.Gaussian: (1.0,),
    ssm.StudentT: (4, 1.0),
    ssm.GaussianMixture: ([0.9, 0.1], [0, 0], [1, 9]),
    ssm.Poisson: (),
    ssm.NegativeBinomial: (5,),
    ssm.Binomial: (5,),
    ssm.Multinomial: (5,),
    ssm.Gamma: (2,),
    ssm.Volatility: (0.0, 8),
}
STATE = ssm.AR(1, [0.8], 0.2)


def twins(parent):
    return parent(*ARGUMENTS[parent]), type("Mine", (parent,), {})(*ARGUMENTS[parent])


def streamed(make, state=STATE, **options):
    def run(family, y):
        f = make(ssm.Model(state, family), **options)
        return [*map(f.update, y), *f.mean, *f.forecast().mean.ravel()]

    return run


METHODS = {
    "kalman": streamed(ssm.KalmanFilter),
    "laplace": streamed(ssm.LaplaceFilter),
    "unscented": streamed(ssm.UnscentedKalmanFilter),
    "particle": streamed(ssm.ParticleFilter, ssm.Level(0.1), seed=1),
    "auxiliary": streamed(ssm.AuxiliaryFilter, seed=1),
    "discount": streamed(ssm.DiscountFilter, ssm.Level()),
    "changepoint": streamed(ssm.ChangepointFilter),
    "switching": streamed(ssm.SwitchingFilter),
    "liu-west": streamed(ssm.LiuWestFilter, ssm.Level(stats.expon()), seed=1),
    "storvik": streamed(ssm.StorvikFilter, ssm.Level(stats.invgamma(3)), seed=1),
    "glarma": lambda family, y: ssm.GlarmaFilter(ssm.GLARMA(["intercept"], family, coef=[0.0])).run(y).logp,
    "bank": lambda family, y: ssm.Bank(ssm.Model(STATE, family), ["a"]).update(y[:1]),
    "smooth": lambda family, y: ssm.offline.smooth(ssm.Model(STATE, family), y, seed=1).mean,
    "fit": lambda family, y: ssm.offline.fit(ssm.Model(ssm.AR(1, [0.8]), family), y, seed=1).loglik,
}


def outcome(method, family, y):
    try:
        return METHODS[method](family, y)
    except ssm.ModelError:
        return "refused"


def assert_alike(method, parent):
    original, mine = twins(parent)
    y = ssm.Model(STATE, original).simulate(12, seed=1).y
    assert_array_equal(outcome(method, mine, y), outcome(method, original, y))


@pytest.mark.parametrize("parent", ARGUMENTS)
def test_it_binds_and_filters_alike(parent):
    original, mine = twins(parent)
    assert compiled_density(mine) == compiled_density(original)
    assert bind(ssm.Model(STATE, mine)).kind is bind(ssm.Model(STATE, original)).kind
    assert mine.admits_vector(np.ones(2)) == original.admits_vector(np.ones(2))
    assert_alike("particle", parent)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "parent", [ssm.Gaussian, ssm.Poisson, pytest.param(ssm.GaussianMixture, marks=pytest.mark.slow)]
)
def test_every_method_gives_the_same_bits(parent, method):
    assert_alike(method, parent)
