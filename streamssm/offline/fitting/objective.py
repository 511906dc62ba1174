"""What `fit` needs to know of a kind of model and a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.choice import kind_of
from streamssm.models.systems.base import Kind, bind
from streamssm.offline.fitting.information import Spread, observed_spread
from streamssm.offline.fitting.posterior import pole_reached, posterior_surface
from streamssm.offline.fitting.search import MAX_ITERATIONS, TOLERANCE, maximise
from streamssm.offline.fitting.space import Space, Values, as_batch, column
from streamssm.offline.fitting.starts import rough_values
from streamssm.offline.fitting.surface import Surface


@dataclass
class Estimate:
    """What a method found. `failure` says why it did not converge, and is empty if it did."""

    values: Values
    loglik: float
    iterations: int
    failure: str = ""
    details: dict[str, Any] = field(default_factory=dict)  # for `fit.details`; numbers and text also go in the summary


class Objective:
    """The likelihood of one series, as a function of the model's unknown parameters.

    A subclass defines `loglik`, takes its own options of `fit` by keyword, and gets a line in `registry.OBJECTIVES`.
    It is made anew from the model, the series and `options` for a bootstrap and after pickling, so store a drawn seed
    there. `values` hold every parameter, known or not, each with a last axis, as from `model._values()`.
    """

    methods: tuple[str, ...] = ("mle", "map")
    resamplings: tuple[str, ...] = ("parametric",)  # the kinds of bootstrap; the first is the default
    n_diffuse = 0
    # Optional: values -> (loglik, {name: its derivative in every entry of that unknown}).
    score: Callable[[Batch], tuple[float, Values]] | None = None

    def __init__(self, model: Any, series: Series, **options: Any) -> None:
        self.model, self.series, self.options = model, series, options
        self.space = Space(model)
        self.refusal = ""  # why the last values that had no likelihood had none

    def loglik(self, values: Batch) -> float:
        """At one set of values. Where there is none: NaN, -inf, a ModelError or a DataError."""
        raise NotImplementedError

    # What a subclass may replace.

    def logliks(self, values: Batch, n: int) -> Array:
        """At n sets of values."""
        return np.array([self.guarded(self.loglik, column(values, i), -math.inf) for i in range(n)], float)

    def starts(self) -> list[Values]:
        """Values of all the unknowns. The search climbs from each, and finishes from the highest."""
        return [rough_values(self.model, self.series)]

    def starts_for(self, method: str) -> list[Values]:
        """The same, where they depend on the method."""
        return self.starts()

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        """Runs one of `methods`. Replace it for those that are not a smooth search, such as EM."""
        space, surface = self.space, self.surface(method == "map")
        points = [space.coordinates(start) for start in starts]
        limits = TOLERANCE if tol is None else tol, MAX_ITERATIONS if max_iter is None else max_iter
        if (peak := maximise(surface, points, space.edges, *limits)) is None:
            raise self.no_start(starts[0])
        values = space.values(peak.z)
        if method != "map":
            return Estimate(values, peak.height, peak.iterations, peak.failure)
        loglik, pole = self.loglik(self.batch(values)), pole_reached(self.surface(False), space, peak.z)
        return Estimate(values, loglik, peak.iterations, pole or peak.failure, {"log_prior": peak.height - loglik})

    def details(self, values: Batch) -> dict[str, Any]:
        """More to report at the estimate, such as the likelihood's Monte Carlo error."""
        return {}

    def spread(self, z: Array, method: str) -> Spread:
        """The covariance of the coordinates z of `space`."""
        return observed_spread(self.surface(method == "map"), z)

    def resample(self, kind: str, rng: np.random.Generator) -> Array:
        """A series (n, obs_dim) for the bootstrap, from `model`, which is then the fitted one."""
        rows, y = self.series.rows, self.series.observations
        steps = np.round(rows.index - rows.index[0]).astype(int)
        if (abs(rows.index - rows.index[0] - steps) > 0).any() or (np.diff(steps) == 0).any():
            raise DataError(f"a bootstrap of {kind_of(self.model)} needs distinct times that are whole steps apart")
        following = np.searchsorted(steps, np.arange(steps[-1] + 1))
        inputs = {name: np.where(np.isnan(v), 1.0, v)[following] for name, v in self.series.inputs.items()}
        drawn = self.model.simulate(len(following), inputs=inputs, seed=rng).y
        return np.where(np.isnan(y), np.nan, np.reshape(drawn, (len(following), -1))[steps])

    def diagnostics(self, **options: Any) -> Any:
        """What `fit.diagnostics(**options)` returns; `model` is then the fitted one."""
        from streamssm.offline.diagnostics.replayed import replayed_diagnostics
        from streamssm.offline.fitting.registry import find_objective

        if bind(self.model).kind in Kind.LINEAR:  # the checks do not depend on which likelihood was maximised
            return find_objective(self.model, "auto", "mle")[1](self.model, self.series).diagnostics(**options)
        return replayed_diagnostics(self.model._concrete(), self.series, **options)

    # What a subclass may use.

    def batch(self, values: Values) -> Batch:
        """All of the model's values, with these for the unknowns."""
        return self.model._known | as_batch(values)

    def model_at(self, values: Batch) -> Any:
        """The model that runs at one set of values; for a `Parametric`, the one that it builds."""
        return self.model.with_params({name: values[name][..., 0] for name in self.space.parameters})._concrete()

    @cached_property
    def n_obs(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.series.observations)))

    def guarded(self, function: Callable[[Any], Any], argument: Any, otherwise: Any) -> Any:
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

    def heights(self, z: Array) -> Array:
        """The log-likelihood at the points z (size, n) of `space`."""
        heights = self.logliks(self.space.batch(z), z.shape[1])
        return np.where(np.isfinite(heights), heights, -np.inf)

    def exact(self, z: Array) -> tuple[float, Array]:
        """The log-likelihood at one point of `space`, and its gradient there."""
        assert self.score is not None
        height, gradients = self.guarded(self.score, self.space.batch(z[:, None]), (-math.inf, {}))
        if math.isfinite(height) and np.isfinite(gradient := self.space.pulled(z, gradients)).all():
            return height, gradient
        return -math.inf, np.full(len(z), np.nan)

    def surface(self, with_prior: bool) -> Surface:
        surface = self._likelihood_surface()
        return posterior_surface(surface, self.space) if with_prior else surface

    def _likelihood_surface(self) -> Surface:
        return Surface(self.heights, self.exact if self.score else None, self.space.reach)
