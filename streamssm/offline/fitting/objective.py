"""What `fit` needs to know of a kind of model and a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar, cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.systems.base import System
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.information import Covariance, observed_covariance
from streamssm.offline.fitting.posterior import log_posterior, pole_reached
from streamssm.offline.fitting.search import MAX_ITERATIONS, TOLERANCE, maximise
from streamssm.offline.fitting.space import Space, Values, as_batch, column
from streamssm.offline.fitting.starts import rough_values

Details = dict[str, str | float | Array]
Bound = TypeVar("Bound", bound=System)
Given = TypeVar("Given")
Found = TypeVar("Found")


@dataclass
class Estimate:
    """What a method found. `failure` says why it did not converge, and is empty if it did."""

    values: Values
    loglik: float
    iterations: int
    failure: str = ""
    details: Details = field(default_factory=dict)  # for `fit.details`; numbers and text also go in the summary


class Objective(Generic[Bound]):
    """The likelihood of one series, as a function of the model's unknown parameters.

    A subclass defines `loglik`, takes its own options of `fit` by keyword, and is listed in models/methods.py.
    It is made anew from the system, the series and `options` for a bootstrap and after pickling, so store a drawn seed
    there. `values` hold every parameter, known or not, each with a last axis, as from `system.values()`.
    """

    methods: tuple[str, ...] = ("mle", "map")
    resamplings: tuple[str, ...] = ("parametric",)  # the kinds of bootstrap; the first is the default
    # Optional: values -> (loglik, {name: its derivative in every entry of that unknown}).
    score: Callable[[Batch], tuple[float, Values]] | None = None

    def __init__(self, system: Bound, series: Series, **options: object) -> None:
        self.system, self.series, self.options = system, series, options
        self.space = Space(system)
        self.refusal = ""  # why the last values that had no likelihood had none

    def loglik(self, values: Batch) -> float:
        """At one set of values. Where there is none: NaN, -inf, a ModelError or a DataError."""
        raise NotImplementedError

    # What a subclass may replace.

    @cached_property
    def n_diffuse(self) -> int:
        """The number of observations that the diffuse states take up."""
        return 0

    def logliks(self, values: Batch, n: int) -> Array:
        """At n sets of values."""
        return np.array([self.guarded(self.loglik, column(values, i), -math.inf) for i in range(n)], float)

    def starts(self) -> list[Values]:
        """Values of all the unknowns. The search ascends from each, and finishes from the highest."""
        return [rough_values(self.system, self.series)]

    def starts_for(self, method: str) -> list[Values]:
        """The same, where they depend on the method."""
        return self.starts()

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        """Runs one of `methods`. Replace it for those that are not a smooth search, such as EM."""
        space, function = self.space, self.function(method == "map")
        points = [space.coordinates(start) for start in starts]
        limits = TOLERANCE if tol is None else tol, MAX_ITERATIONS if max_iter is None else max_iter
        if (maximum := maximise(function, points, space.nearest_limits, *limits)) is None:
            raise self.no_start(starts[0])
        values = space.values(maximum.z)
        if method != "map":
            return Estimate(values, maximum.loglik, maximum.iterations, maximum.failure)
        loglik, pole = self.loglik(self.batch(values)), pole_reached(self.function(False), space, maximum.z)
        return Estimate(
            values, loglik, maximum.iterations, pole or maximum.failure, {"log_prior": maximum.loglik - loglik}
        )

    def estimate_by_parts(self, method: str, max_iter: int | None, tol: float | None) -> Estimate | None:
        """The whole estimate, for a model whose members each have a fit of their own."""
        return None

    def compiled_estimate(self, tol: float) -> Estimate | None:
        """The maximum likelihood estimate by a quicker search of its own, if it has one that suits these data."""
        return None

    @classmethod
    def better_for(cls, system: System) -> str | None:
        """The likelihood that "auto" should take in place of this one, if the model shows this one to be far off."""
        return None

    def better_at(self, values: Batch) -> str | None:
        """The same, if only the data at these estimates show it."""
        return None

    def details(self, values: Batch) -> Details:
        """More to report at the estimate, such as the likelihood's Monte Carlo error."""
        return {}

    def covariance(self, z: Array, method: str) -> Covariance:
        """The covariance of the coordinates z of `space`."""
        return observed_covariance(self.function(method == "map"), z)

    def resample(self, kind: str, rng: np.random.Generator) -> Array:
        """A series (n, obs_dim) for the bootstrap, from `system`, which is then the fitted one."""
        rows, y = self.series.rows, self.series.observations
        steps = np.round(rows.index - rows.index[0]).astype(int)
        if (abs(rows.index - rows.index[0] - steps) > 0).any() or (np.diff(steps) == 0).any():
            raise DataError(f"a bootstrap of {self.system.description} needs distinct times that are whole steps apart")
        following = np.searchsorted(steps, np.arange(steps[-1] + 1))
        inputs = {name: np.where(np.isnan(v), 1.0, v)[following] for name, v in self.series.inputs.items()}
        drawn = self.system.model.simulate(len(following), inputs=inputs, seed=rng).y
        return np.where(np.isnan(y), np.nan, np.reshape(drawn, (len(following), -1))[steps])

    # What a subclass may use.

    def batch(self, values: Values) -> Batch:
        """All of the model's values, with these for the unknowns."""
        return self.system.known | as_batch(values)

    def system_at(self, values: Batch) -> Bound:
        """The system that runs at one set of values; for a `Parametric`, the one that it builds."""
        own = {name: values[name][..., 0] for name in self.space.parameters}
        return cast(Bound, self.system.with_params(own).concrete())

    @cached_property
    def n_obs(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.series.observations)))

    def guarded(self, function: Callable[[Given], Found], argument: Given, otherwise: Found) -> Found:
        """A search may try values that no model can take."""
        try:
            return function(argument)
        except (ModelError, DataError, ArithmeticError, np.linalg.LinAlgError) as error:
            self.refusal = str(error)
            return otherwise

    def no_start(self, values: Values) -> ModelError:
        shown = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in values.items())
        return ModelError(
            f"the data have no likelihood at the starting values ({shown:.300}): "
            + (self.refusal or "they are impossible there, or outside a prior; give other values with Free(value)")
        )

    def evaluate(self, z: Array) -> Array:
        """The log-likelihood at the points z (size, n) of `space`."""
        logliks = self.logliks(self.space.batch(z), z.shape[1])
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        """The log-likelihood at one point of `space`, and its gradient there."""
        assert self.score is not None
        loglik, gradients = self.guarded(self.score, self.space.batch(z[:, None]), (-math.inf, Values()))
        if math.isfinite(loglik) and np.isfinite(gradient := self.space.chain_rule(z, gradients)).all():
            return loglik, gradient
        return -math.inf, np.full(len(z), np.nan)

    def function(self, with_prior: bool) -> ObjectiveFunction:
        function = self._likelihood_function()
        return log_posterior(function, self.space) if with_prior else function

    def _likelihood_function(self) -> ObjectiveFunction:
        return ObjectiveFunction(self.evaluate, self.with_gradient if self.score else None, self.space.max_step)
