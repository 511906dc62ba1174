"""What the extended and unscented filters share: a square-root Kalman filter on linearised functions."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.gaussian.nonlinear.compiled import CompiledUpdate
from streamssm.filters.gaussian.nonlinear.roots import Linearised, condition, condition_on_t, is_finite, triangular
from streamssm.models.maps import Map
from streamssm.models.matrices import noise_factor
from streamssm.models.methods import concrete_as
from streamssm.models.mixing import refuse_mixing
from streamssm.models.noise import check_width
from streamssm.models.part import check_state_count
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import Kind

State = dict[str, Array]  # the "mean", and a lower triangular "root" of the covariance


class LinearisedSteps:
    """The steps of a square-root Kalman filter on an additive system. A subclass defines `linearise`."""

    uses_jacobians = False
    compiled: CompiledUpdate | None = None

    def __init__(self, system: AdditiveSystem) -> None:
        check_state_count(system.state_dim, "a filter with a whole covariance", "; use EnsembleKalmanFilter")
        self.system, self._values = system, system.values()

    def linearise(self, function: Map, state: State, step: Step, p: Batch) -> Linearised:
        raise NotImplementedError

    def start(self, step: Step) -> State:
        mean, cov = self.system.initial_moments(self.arguments(step))
        return {"mean": self.system.state_wrapping.in_range(mean[:, 0]), "root": noise_factor(cov)[..., 0]}

    def advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        if self.compiled is not None and (done := self.compiled(state, y, step)) is not None:
            return done
        p = self.arguments(step)
        for _, _, moved in self.moves(state, step, p):
            state = moved
        return (state, 0.0) if np.isnan(y).all() else self.correct(state, y, step, p)

    def moves(self, state: State, step: Step, p: Batch) -> Iterator[tuple[Array, Array, State]]:
        """For each move that leads to the step: its slope, the root of all that it adds, and the state after it."""
        system = self.system
        for part in system.moves(step):
            centre, slope, rest = self._finite(system.transition, state, part, p)
            noise = np.concatenate([rest, system.state_noise.move_root(state["mean"], part, p)], axis=1)
            state = {"mean": system.state_wrapping.in_range(centre), "root": triangular(slope, noise)}
            if not is_finite(state["root"]):
                raise DataError("the state's variance overflows")
            yield slope, noise, state

    def correct(self, state: State, y: Array, step: Step, p: Batch) -> tuple[State, float]:
        system = self.system
        observation, obs_noise, entries = system.observing(np.isnan(y))
        missing = np.isnan(y := y[entries])
        centre, slope, rest = self._finite(observation, state, step, p, y)
        innovation = observation.difference(np.where(missing, centre, y)[:, None], centre[:, None])[:, 0]
        noise, df, size = obs_noise.root(p, len(y))[..., 0], obs_noise.df(p), abs(y) + abs(centre)
        if np.count_nonzero(missing):
            slope, rest, noise, innovation, size = (array[~missing] for array in (slope, rest, noise, innovation, size))
        with np.errstate(all="ignore"):
            if df is None:
                shift, root, logp = condition(
                    state["root"], slope, np.concatenate([rest, noise], axis=1), innovation, size
                )
            elif (noise := triangular(noise)).diagonal().all():
                shift, root, logp = condition_on_t(state["root"], slope, rest, noise, df.item(), innovation)
            else:
                raise ModelError("with obs_df, obs_cov must not be singular")
        if not (math.isfinite(logp) and is_finite(shift, root)):
            raise DataError("y is impossible under the model (is a variance 0?), or so large that the state overflows")
        return {"mean": system.transition.wrapped((state["mean"] + shift)[:, None])[:, 0], "root": root}, logp

    def forecast(self, state: State, rows: Rows) -> Forecast:
        system, origin, means, variances = self.system, state, [], []
        for step in rows:
            p = self.arguments(step)
            state = self.advance(state, np.full(1, np.nan), step)[0]
            centre, slope, rest = self._finite(system.observation, state, step, p)
            means.append(centre)
            variances.append((np.hstack([slope, rest, system.obs_noise.root(p, len(centre))[..., 0]]) ** 2).sum(axis=1))
        return GaussianForecast(
            np.array(means), np.array(variances), rows, partial(self._paths, origin, rows), system.obs_wrapping
        )

    def _paths(self, state: State, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        markov, paths = self.system.markov, []
        cloud = state["mean"][:, None] + state["root"] @ rng.standard_normal((len(state["mean"]), n))
        for step in rows:
            p = self.arguments(step)
            for part in markov.moves(step):
                cloud = markov.draw_next(cloud, part, rng, p)
            paths.append(markov.draw_y(cloud, step, rng, p).T)
        return np.stack(paths, axis=1)

    def arguments(self, step: Step) -> Batch:
        return self.system.markov.arguments(self._values, step)

    def _finite(self, function: Map, state: State, step: Step, p: Batch, y: Array | None = None) -> Linearised:
        """`linearise`, checked in the entries that matter: all, or those that y has."""
        with np.errstate(all="ignore"):
            linear = self.linearise(function, state, step, p)
        if y is not None:
            check_width(y, linear.centre)
        if not is_finite(*linear) and (y is None or not is_finite(*(array[~np.isnan(y)] for array in linear))):
            raise DataError(f"{function.name} is not finite near the state {state['mean']}; check it and its inputs")
        return linear


class LinearisingFilter(Filter, tag="LinearisingFilter"):
    """Runs a subclass's `LinearisedSteps`. A linear Gaussian model goes to the Kalman filter's steps instead."""

    def _use(self, steps: Callable[[AdditiveSystem], LinearisedSteps]) -> None:
        if self._bound.kind is Kind.GAUSSIAN:
            exact = KalmanFilter(self.model)
            for hook in ("_start", "_advance", "_moments", "_forecast", "_export", "_restore"):
                setattr(self, hook, getattr(exact, hook))
        else:
            self._linearised = steps(concrete_as(self._bound, AdditiveSystem, type(self).__name__))
            refuse_mixing(self._bound, self._linearised.uses_jacobians)

    def _start(self, step: Step) -> State:
        return self._linearised.start(step)

    def _advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        return self._linearised.advance(state, y, step)

    def _moments(self, state: State) -> tuple[Array, Array]:
        return state["mean"], state["root"] @ state["root"].T

    def _forecast(self, state: State, rows: Rows) -> Forecast:
        return self._linearised.forecast(state, rows)

    def _verify(self) -> None:
        if isinstance(self._state, dict):
            m = self._bound.state_dim
            if (self._state["mean"].shape, self._state["root"].shape) != ((m,), (m, m)):
                raise ValueError("the state does not fit the model")
