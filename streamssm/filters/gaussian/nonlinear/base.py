"""What the extended and unscented filters share: a square-root Kalman filter on linearised functions."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.base import Filter
from streamssm.filters.choice import cannot_run
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.gaussian.nonlinear.roots import Linearised, condition, condition_on_t, is_finite, triangular
from streamssm.models.maps import Map
from streamssm.models.matrices import noise_factor
from streamssm.models.noise import check_width
from streamssm.models.nonlinear import Nonlinear
from streamssm.models.systems.tables import is_gaussian

State = dict[str, Array]  # the "mean", and a lower triangular "root" of the covariance


class LinearisingFilter(Filter, tag="LinearisingFilter"):
    """A subclass defines `_linearise`. A linear Gaussian model goes to the Kalman filter's steps instead."""

    def __init__(self, model: Any, *, history: int | str = 0, freq: Any = None, snap: bool = False) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap)
        if is_gaussian(model):
            exact = KalmanFilter(model)
            for hook in ("_start", "_advance", "_moments", "_forecast", "_export", "_restore"):
                setattr(self, hook, getattr(exact, hook))
        elif isinstance(getattr(model, "_template", model), Nonlinear):
            self._system = model._concrete()
            self._values = self._system._values()
        else:
            raise cannot_run(model, type(self).__name__)

    def _linearise(self, function: Map, state: State, step: Step, p: Batch) -> Linearised:
        raise NotImplementedError

    def _start(self, step: Step) -> State:
        mean, cov = self._system._first_law(self._p(step))
        return {"mean": mean[:, 0], "root": noise_factor(cov)[..., 0]}

    def _advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        p = self._p(step)
        for _, _, moved in self._moves(state, step, p):
            state = moved
        return (state, 0.0) if np.isnan(y).all() else self._correct(state, y, step, p)

    def _moves(self, state: State, step: Step, p: Batch) -> Iterator[tuple[Array, Array, State]]:
        """For each move that leads to the step: its slope, the root of all that it adds, and the state after it."""
        model = self._system
        for part in step.split():
            centre, slope, rest = self._finite(model._transition, state, part, p)
            noise = np.concatenate([rest, model._state_noise.root(p, len(centre))[..., 0] * part.dt**0.5], axis=1)
            state = {"mean": centre, "root": triangular(slope, noise)}
            if not is_finite(state["root"]):
                raise DataError("the state's variance overflows")
            yield slope, noise, state

    def _correct(self, state: State, y: Array, step: Step, p: Batch) -> tuple[State, float]:
        model, missing = self._system, np.isnan(y)
        centre, slope, rest = self._finite(model._observation, state, step, p, y)
        error = model._observation.difference(np.where(missing, centre, y)[:, None], centre[:, None])[:, 0]
        noise, df, size = model._obs_noise.root(p, len(y))[..., 0], model._obs_noise.df(p), abs(y) + abs(centre)
        if np.count_nonzero(missing):
            slope, rest, noise, error, size = (array[~missing] for array in (slope, rest, noise, error, size))
        with np.errstate(all="ignore"):
            if df is None:
                shift, root, logp = condition(state["root"], slope, np.concatenate([rest, noise], axis=1), error, size)
            elif (noise := triangular(noise)).diagonal().all():
                shift, root, logp = condition_on_t(state["root"], slope, rest, noise, df.item(), error)
            else:
                raise ModelError("with obs_df, obs_cov must not be singular")
        if not (math.isfinite(logp) and is_finite(shift, root)):
            raise DataError("y is impossible under the model (is a variance 0?), or so large that the state overflows")
        return {"mean": model._transition.wrapped((state["mean"] + shift)[:, None])[:, 0], "root": root}, logp

    def _moments(self, state: State) -> tuple[Array, Array]:
        return state["mean"], state["root"] @ state["root"].T

    def _forecast(self, state: State, rows: Rows) -> Forecast:
        model, origin, means, variances = self._system, state, [], []
        for step in rows:
            p = self._p(step)
            state = self._advance(state, np.full(1, np.nan), step)[0]
            centre, slope, rest = self._finite(model._observation, state, step, p)
            means.append(centre)
            variances.append((np.hstack([slope, rest, model._obs_noise.root(p, len(centre))[..., 0]]) ** 2).sum(axis=1))
        return GaussianForecast(np.array(means), np.array(variances), rows, partial(self._paths, origin, rows))

    def _paths(self, state: State, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        custom, paths = self._system.to_custom(), []
        cloud = state["mean"][:, None] + state["root"] @ rng.standard_normal((len(state["mean"]), n))
        for step in rows:
            p = self._p(step)
            for part in step.split():
                cloud = custom._moved(cloud, part, rng, p)
            paths.append(custom._drawn_y(cloud, step, rng, p).T)
        return np.stack(paths, axis=1)

    def _p(self, step: Step) -> Batch:
        return self._system.to_custom()._p(self._values, step)

    def _finite(self, function: Map, state: State, step: Step, p: Batch, y: Array | None = None) -> Linearised:
        """`_linearise`, checked in the entries that matter: all, or those that y has."""
        with np.errstate(all="ignore"):
            linear = self._linearise(function, state, step, p)
        if y is not None:
            check_width(y, linear.centre)
        if not is_finite(*linear) and (y is None or not is_finite(*(array[~np.isnan(y)] for array in linear))):
            raise DataError(f"{function.name} is not finite near the state {state['mean']}; check it and its inputs")
        return linear

    def _verify(self) -> None:
        if isinstance(self._state, dict):
            m = self._model.state_dim
            if (self._state["mean"].shape, self._state["root"].shape) != ((m,), (m, m)):
                raise ValueError("the state does not fit the model")
