"""The filter of a GLARMA model."""

from collections.abc import Iterator

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import MAX_STEPPED_GAP, Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.weighted import Mixture, WeightedForecast
from streamssm.filters.output import RunOutput
from streamssm.models.base import BaseModel
from streamssm.models.glarma import recursion
from streamssm.models.methods import concrete_as
from streamssm.models.systems.glarma import DIVERGES, GlarmaSystem

_MOST_PATHS, _FEWEST_PATHS, _MOST_DRAWS = 10_000, 200, 2_000_000


class GlarmaFilter(Filter[dict[str, Array]], tag="GlarmaFilter"):
    """Streams a `GLARMA` model, exactly. `mean` is (Z, e) of the last step, and `cov` is 0.

    A forecast is exact up to the shortest lag. Further on it mixes up to 10,000 simulated paths, the same at each call.

    Parameters
    ----------
    model : GLARMA
        Every parameter needs a value.
    history, freq, snap
        As for every `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.GlarmaFilter(ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=[0.0], ma=[0.5]))
    >>> round(f.update(3), 4), f.mean, f.forecast().mean.round(4)
    (-2.7918, array([0., 2.]), array([2.7183]))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        self._system = concrete_as(self._bound, GlarmaSystem, "GlarmaFilter")
        self._values = self._system.values()
        self._recursion = self._system.recursion(self._values)
        self._coef = list(zip(self._system.names, self._values["glarma.coef"][:, 0].tolist(), strict=True))

    def _start(self, step: Step) -> dict[str, Array]:
        return {"recursion": self._system.at_rest()}

    def _advance(self, state: dict[str, Array], y: Array, step: Step) -> tuple[dict[str, Array], float]:
        system, moved, out = self._system, state["recursion"].copy(), np.empty((1, 3))
        fixed = 0.0
        for name, coef in self._coef:
            fixed += coef * step.inputs[name]
        argument = step.inputs[system.argument.input] if system.argument.input else system.argument.current
        dt = np.ones(1) if step.dt == 1 else system.steps(step.rows())
        if not recursion.advance(moved, self._recursion, y, dt, np.array([fixed]), np.array([[argument]]), out):
            raise DataError(DIVERGES)
        return {"recursion": moved}, out[0, 0]

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        if out.level or not len(y) or rows.dt.max() > MAX_STEPPED_GAP:
            yield from super()._take_rows(y, rows, out)
            return
        before = self._state_at(rows.step(0))["recursion"]
        found = self._system.advance(self._values, state := before.copy(), y[:, 0], rows)
        if done := len(found):
            if done < len(y):
                self._system.advance(self._values, state := before.copy(), y[:done, 0], rows.part(0, done))
            self._state = {"recursion": state}
            out.logp[:done], out.mean[:done], out.var[:done] = found[:, 0], found[:, 1:], 0.0
            yield done
        if done < len(y):
            raise DataError(DIVERGES)

    def _moments(self, state: dict[str, Array]) -> tuple[Array, Array]:
        return state["recursion"][: recursion.COUNT], np.zeros((2, 2))

    def _forecast(self, state: dict[str, Array], rows: Rows) -> WeightedForecast:
        system, values, start, horizon = self._system, self._values, state["recursion"], len(rows)
        if rows.index[-1] - rows.index[0] < min([*system.ar_lags, *system.ma_lags], default=np.inf):
            z = system.advance(values, start.copy(), np.full(horizon, np.nan), rows)[None, :, 1]
            if z.shape[1] < horizon:
                raise DataError(f"the forecast overflows {z.shape[1] + 1} steps ahead")
        else:
            n_paths = int(np.clip(_MOST_DRAWS // horizon, _FEWEST_PATHS, _MOST_PATHS))
            z = system.draw(values, start, rows, n_paths, np.random.default_rng(0))[1]
        steps = []
        for h, fixed in enumerate(system.fixed(values, rows)):
            distinct, counts = np.unique(z[:, h], return_counts=True)
            steps.append(
                Mixture(fixed + distinct[None], counts / len(z), system.obs_arguments(values, rows.part(h, h + 1)))
            )
        return WeightedForecast(
            system.obs, steps, rows, lambda n, rng: system.draw(values, start, rows, n, rng)[0, ..., None]
        )
