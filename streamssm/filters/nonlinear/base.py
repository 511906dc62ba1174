"""What the extended and unscented filters share: a square-root Kalman filter on linearised functions."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from streamssm._types import Array, Batch
from streamssm.errors import DataError, ModelError
from streamssm.filters.base import Filter
from streamssm.filters.choice import cannot_run
from streamssm.filters.forecast import Forecast, GaussianForecast
from streamssm.filters.kalman import KalmanFilter
from streamssm.filters.nonlinear.roots import Linearised, condition, condition_on_t, triangular
from streamssm.models.additive import check_width
from streamssm.models.matrices import noise_factor
from streamssm.models.nonlinear import Map, Nonlinear
from streamssm.models.rows import Rows, Step
from streamssm.models.system import is_gaussian

State = dict[str, Array]  # the "mean", and a lower triangular "root" of the covariance


class LinearisingFilter(Filter):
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
            noise = np.hstack([rest, model._state_noise.root(p, len(centre))[..., 0] * part.dt**0.5])
            state = {"mean": centre, "root": triangular(slope, noise)}
            if not np.isfinite(state["root"]).all():
                raise DataError("the state's variance overflows")
            yield slope, noise, state

    def _correct(self, state: State, y: Array, step: Step, p: Batch) -> tuple[State, float]:
        model, seen = self._system, ~np.isnan(y)
        centre, slope, rest = self._finite(model._observation, state, step, p, y)
        error = model._observation.difference(np.where(seen, y, centre)[:, None], centre[:, None])[seen, 0]
        noise, df = model._obs_noise.root(p, len(y))[seen, :, 0], model._obs_noise.df(p)
        with np.errstate(all="ignore"):
            if df is None:
                noise, size = np.hstack([rest[seen], noise]), (abs(y) + abs(centre))[seen]
                shift, root, logp = condition(state["root"], slope[seen], noise, error, size)
            elif (noise := triangular(noise)).diagonal().all():
                shift, root, logp = condition_on_t(state["root"], slope[seen], rest[seen], noise, df.item(), error)
            else:
                raise ModelError("with obs_df, obs_cov must not be singular")
        if not np.isfinite(logp + shift.sum() + root.sum()):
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
            good = np.isfinite(linear.centre + linear.slope.sum(axis=1) + linear.rest.sum(axis=1))
        if y is not None:
            check_width(y, good)
            good |= np.isnan(y)
        if not good.all():
            raise DataError(f"{function.name} is not finite near the state {state['mean']}; check it and its inputs")
        return linear

    def _verify(self) -> None:
        if isinstance(self._state, dict):
            m = self._model.state_dim
            if (self._state["mean"].shape, self._state["root"].shape) != ((m,), (m, m)):
                raise ValueError("the state does not fit the model")
