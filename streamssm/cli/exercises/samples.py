"""A small model for each family, and for each structure that takes a path of its own, with a series from it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

import streamssm as ssm
from streamssm.core.types import Array, Batch, Json
from streamssm.models.methods import Method, Task, offered
from streamssm.models.systems.base import bind

ROWS = 24
_NOISE = np.random.default_rng(0).standard_normal((ROWS, 2))
_INPUTS = {"x": _NOISE[:, 0], "size": 2.0 + np.arange(ROWS) % 3}


class Sample(NamedTuple):
    model: Json
    y: Array
    inputs: dict[str, Array] | None

    def methods(self, task: Task) -> list[Method]:
        """The registry's methods for this model, with one name for each piece of code."""
        return list({method.place: method for method in offered(task, bind(self.model).kind).values()}.values())

    def inputs_at(self, rows: int | slice) -> dict[str, Array] | None:
        return self.inputs and {name: values[rows] for name, values in self.inputs.items()}


def if_it_applies() -> AbstractContextManager[None]:
    """For a call that only some models admit. The registry knows kinds of model, and not every such condition."""
    return suppress(ssm.ModelError)


def _unknown(value: float = 0.4) -> ssm.Free:
    return ssm.Free(value, prior=stats.invgamma(6, scale=5 * value))


def _one_state(family: ssm.Family) -> ssm.Model:
    return ssm.Model(ssm.AR(1, [0.7], _unknown(), mean=0.5), family)


def _two_states(family: ssm.Family) -> ssm.Model:
    return ssm.Model(ssm.Level(_unknown(0.02)) + ssm.AR(1, [0.7], 0.1), family, initial=(0.0, 1.0))


def _diffuse(family: ssm.Family) -> ssm.Model:
    return ssm.Model(ssm.Level(_unknown(0.02)) + ssm.Seasonal(3, 0.01) + ssm.Regression(["x"]), family)


def _several(family: ssm.Family) -> ssm.Model:
    return ssm.Model(ssm.Level(_unknown(0.05), loadings=[1.0, 0.5]), family, initial=(0.5, 1.0))


def _regression(family: ssm.Family) -> ssm.Model:
    coef = ssm.Free([0.5], prior=stats.norm(0.5, 0.1))
    return ssm.Model(ssm.AR(1, coef, _unknown()) + ssm.FixedEffects(["x"], coef), family)


def _switching() -> ssm.Switching:
    regimes = [ssm.Model(ssm.AR(1, [0.7], _unknown(var)), ssm.Gaussian(var), initial=(0, 1)) for var in (0.2, 2.0)]
    return ssm.Switching(regimes, [[0.9, 0.1], [0.2, 0.8]])


def _count_regimes(state: Callable[[], ssm.Component]) -> ssm.Switching:
    regimes = [ssm.Model(state(), ssm.NegativeBinomial(_unknown(size))) for size in (2.0, 9.0)]
    return ssm.Switching(regimes, [[0.9, 0.1], [0.2, 0.8]])


def _mixed_regimes() -> ssm.Switching:
    return ssm.Switching([_one_state(ssm.Gaussian(0.3)), _one_state(ssm.StudentT(3, 2.0))], [[0.9, 0.1], [0.2, 0.8]])


def _glarma(family: ssm.Family) -> ssm.GLARMA:
    return ssm.GLARMA(["intercept", "x"], family, ma_lags=[1], coef=[0.5, 0.1], ma=_unknown(0.1))


def _nonlinear() -> ssm.Nonlinear:
    return ssm.Nonlinear(lambda x: 0.7 * x, lambda x: x, _unknown(), 0.3, initial=(0, 1), compile=True)


def _custom() -> ssm.Custom:
    def transition(state: Array, step: ssm.Step, rng: np.random.Generator, p: Batch) -> Array:
        return 0.7 * state + np.sqrt(p["var"]) * rng.standard_normal(state.shape)

    return ssm.Custom(
        initial=lambda n, rng, p: rng.standard_normal((1, n)),
        transition=transition,
        loglik=lambda y, state, step, p: -0.5 * (y - state[0]) ** 2,
        sample_y=lambda state, step, rng, p: rng.normal(state[0], 1.0),
        log_transition=lambda new, state, step, p: -0.5 * (new[0] - 0.7 * state[0]) ** 2 / p["var"],
        params={"var": _unknown()},
        compile=True,
    )


def _conditional() -> ssm.ConditionallyLinear:
    return ssm.ConditionallyLinear(
        _one_state(ssm.Gaussian(ssm.Input("noise"))),
        initial=lambda n, rng, p: rng.normal(0, 0.5, n),
        transition=lambda state, step, rng, p: rng.normal(0.8 * state, 0.3),
        given={"noise": lambda state, step, p: 0.3 * np.exp(state[0])},
    )


SAMPLES: dict[str, Callable[[], object]] = {
    "gaussian": lambda: _one_state(ssm.Gaussian(0.3)),
    "poisson": lambda: _one_state(ssm.Poisson()),
    "switching": _switching,
    "glarma": lambda: _glarma(ssm.Poisson()),
    "nonlinear": _nonlinear,
    "volatility": lambda: _one_state(ssm.Volatility()),
    "volatility_t": lambda: _one_state(ssm.Volatility(df=6)),
    "student_t": lambda: _one_state(ssm.StudentT(5, 0.3)),
    "negative_binomial": lambda: _one_state(ssm.NegativeBinomial(8)),
    "binomial": lambda: _one_state(ssm.Binomial(20)),
    "gamma": lambda: _one_state(ssm.Gamma(4)),
    "mixture": lambda: _one_state(ssm.GaussianMixture([0.8, 0.2], [0.0, 0.5], [0.2, 1.0])),
    "multinomial": lambda: _several(ssm.Multinomial(20)),
    "local_level": lambda: ssm.Model(ssm.Level(_unknown()), ssm.Gaussian(_unknown())),
    "gaussian_diffuse": lambda: _diffuse(ssm.Gaussian(_unknown())),
    "gaussian_regression": lambda: _regression(ssm.Gaussian(ssm.Input("size"))),
    "gaussian_several": lambda: _several(ssm.Gaussian([[0.5, 0.1], [0.1, 0.4]])),
    "factors": lambda: ssm.Model(ssm.Factors(1, 3, loadings=ssm.Free([1, 2, -1]), coef=0.8, mean=0), ssm.Gaussian(0.3)),
    "cross_cov": lambda: ssm.LinearGaussian([[0.7]], [[1.0]], _unknown(), 0.3, cross_cov=[[0.05]], initial=(0, 1)),
    "poisson_diffuse": lambda: _diffuse(ssm.Poisson(10)),
    "poisson_regression": lambda: _regression(ssm.Poisson(ssm.Input("size"))),
    "poisson_several": lambda: _several(ssm.Poisson()),
    "student_t_two_states": lambda: _two_states(ssm.StudentT(5, _unknown())),
    "glarma_negative_binomial": lambda: _glarma(ssm.NegativeBinomial(_unknown(8))),
    "glarma_binomial": lambda: _glarma(ssm.Binomial(20)),
    "hidden_markov": lambda: _count_regimes(lambda: ssm.FixedEffects(["intercept"], [1.0])),
    "switching_counts": lambda: _count_regimes(lambda: ssm.AR(1, [0.7], 0.1)),
    "switching_families": _mixed_regimes,
    "intermittent": lambda: ssm.Intermittent(ssm.Free(0.9), 1.0),
    "transformed": lambda: ssm.Transformed(_one_state(ssm.Gaussian(0.3))),
    "average": lambda: ssm.Average([_one_state(ssm.Gaussian(0.3)), _one_state(ssm.Gaussian(3.0))]),
    "custom": _custom,
    "conditional": _conditional,
}


@cache
def sample(name: str) -> Sample:
    model: Json = SAMPLES[name]()
    inputs = {name: values for name, values in _INPUTS.items() if name in model.input_names} or None
    y = 1.0 + ssm.datasets.polio().y[:ROWS]  # for a model that cannot be simulated
    with if_it_applies():
        y = model.simulate(ROWS, inputs, seed=1).y.astype(float)
    y[7] = np.nan
    return Sample(model, y, inputs)
