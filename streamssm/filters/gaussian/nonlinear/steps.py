"""The steps of a square-root Kalman filter on linearised functions."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.innovations import Innovation
from streamssm.filters.gaussian.nonlinear.compiled import CompiledUpdate
from streamssm.filters.gaussian.nonlinear.roots import Linearised, condition, condition_on_t, is_finite, triangular
from streamssm.models.maps import Map
from streamssm.models.matrices import noise_factor
from streamssm.models.noise import check_width
from streamssm.models.part import check_state_count
from streamssm.models.systems.additive import AdditiveSystem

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
        return (state, 0.0) if math.isnan(y[0]) and np.isnan(y).all() else self.correct(state, y, step, p)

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

    def innovation(self, state: State, y: Array, step: Step) -> Innovation:
        """That which y would have after the state."""
        moved = self.advance(state, np.full(len(y), np.nan), step)[0]
        slope, rest, noise, value, _ = self._compared(moved, y, step, self.arguments(step))
        loads = np.hstack([slope, rest, noise])
        return Innovation(np.flatnonzero(~np.isnan(y)), value, loads @ loads.T)

    def _compared(self, state: State, y: Array, step: Step, p: Batch) -> tuple[Array, ...]:
        """For the entries seen: their function's slope and rest, the noise's root, the innovation and its scale."""
        observation, obs_noise, entries = self.system.observing(missing := np.isnan(y))
        if is_partial := np.count_nonzero(missing):
            y, missing = y[entries], missing[entries]
        centre, slope, rest = self._finite(observation, state, step, p, y)
        filled = np.where(missing, centre, y) if is_partial else y
        innovation = observation.difference(filled[:, None], centre[:, None])[:, 0]
        found = slope, rest, obs_noise.root(p, len(y))[..., 0], innovation, abs(y) + abs(centre)
        return tuple(array[~missing] for array in found) if is_partial else found

    def correct(self, state: State, y: Array, step: Step, p: Batch) -> tuple[State, float]:
        system, df = self.system, self.system.obs_noise.df(p)
        slope, rest, noise, innovation, size = self._compared(state, y, step, p)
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
        mean, wrapping = state["mean"] + shift, system.state_wrapping
        return {"mean": wrapping.wrapped(mean[:, None])[:, 0] if wrapping else mean, "root": root}, logp

    def forecast(self, state: State, rows: Rows) -> Forecast:
        moments = [(centre, (loads**2).sum(axis=1)) for centre, loads in self._ahead(state, rows)]
        mean, var = np.array(moments).swapaxes(0, 1)
        paths, cov = partial(self._paths, state, rows), partial(self._forecast_cov, state, rows)
        return GaussianForecast(mean, var, rows, paths, self.system.obs_wrapping, cov)

    def _ahead(self, state: State, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """The mean of y at each row, and a root of its covariance."""
        for step in rows:
            p, state = self.arguments(step), self.advance(state, np.full(1, np.nan), step)[0]
            centre, slope, rest = self._finite(self.system.observation, state, step, p)
            yield centre, np.hstack([slope, rest, self.system.obs_noise.root(p, len(centre))[..., 0]])

    def _forecast_cov(self, state: State, rows: Rows) -> Array:
        return np.array([loads @ loads.T for _, loads in self._ahead(state, rows)])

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
