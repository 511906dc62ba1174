"""The change-point filter."""

import datetime
from collections.abc import Iterator
from functools import partial

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import MAX_STEPPED_GAP, Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late, Tree
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.weighted import WeightedForecast
from streamssm.filters.output import RunOutput
from streamssm.filters.regimes.changepoint import forecast, runs
from streamssm.filters.regimes.changepoint.segments import Segments, too_long
from streamssm.models.base import BaseModel
from streamssm.models.systems.tables import chunks

State = Tree  # the "pool" and "onsets" of `runs`, and "n_runs"
MAX_RUNS = 100
_IMPOSSIBLE = (
    "y is impossible in every segment: it differs from a value that is known exactly, or is so large that it overflows"
)


class ChangepointFilter(Filter[State], tag="ChangepointFilter"):
    """Bayesian online change-point detection (Adams and MacKay 2007; Fearnhead and Liu 2007), in bounded memory.

    Parameters
    ----------
    model : Model
        It describes one segment, which starts from its `initial`; that must be proper. With a prior on `obs.var`, each
        segment draws its own noise variance too. With `StudentT` noise, a lone outlier is not taken for a change.
    hazard : float, default 0.01
        The probability that a new segment starts at any one step.
    max_runs : int, default 100
        The most guesses at the start of the present segment that are kept. With Gaussian noise the filter is exact
        while there are no more.
    history, freq, snap
        As for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=0), ssm.Gaussian(var=1.0), initial=(0.0, 25.0))
    >>> f = ssm.ChangepointFilter(model, hazard=0.1)
    >>> out = f.run([0, 0, 0, 4])
    >>> round(f.change_prob, 6), f.onset
    (0.86919, 3)
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        hazard: float = 0.01,
        max_runs: int = MAX_RUNS,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        if not (isinstance(hazard, int | float | np.number) and 0 <= hazard < 1):
            raise ModelError(f"hazard is the chance of a change at each step, between 0 and 1, not {hazard!r}")
        self._max_runs = whole_number(max_runs, "max_runs", 2)
        self._segments = Segments(self._bound, float(hazard), self._max_runs)
        if not self._segments.system.move_varies:
            self._start(self._blank_step())

    @property
    def change_prob(self) -> float:
        """The probability that the last observation opened a segment."""
        return float(self._summary(self._current)[0][-1])

    @property
    def run_length_probs(self) -> Array:
        """Entry r is the probability that the present segment opened r steps before the last observation.

        Its length is that of the oldest run kept; `onset_probs` holds the same in constant space.
        """
        state = self._current
        probs = self._summary(state)[0]
        return np.bincount(_run_lengths(state["onsets"][len(probs) - 1], state["onsets"][: len(probs)]), probs)

    @property
    def onset_probs(self) -> dict[float | datetime.datetime, float]:
        """The probability of each position, or date, at which the present segment may have opened."""
        state = self._current
        pairs = zip(state["onsets"], self._summary(state)[0].tolist(), strict=False)
        return {self._timeline.place(onset): prob for onset, prob in pairs}

    @property
    def onset(self) -> float | datetime.datetime:
        """The likeliest position, or date, at which the present segment opened."""
        state = self._current
        return self._timeline.place(state["onsets"][self._summary(state)[0].argmax()])

    @property
    def noise_var(self) -> float:
        """The posterior mean of the present segment's noise variance, where `obs.var` has a prior."""
        segments, state = self._segments, self._current
        if segments.learnt is None:
            raise ModelError("the noise variance is not learnt; give obs.var a prior")
        weights, scales, _, _ = forecast.beliefs(segments, state["pool"], max(state["n_runs"], 1))
        return float(segments.values[segments.learnt].item() * weights @ scales)

    def _start(self, step: Step) -> State:
        """No run has opened yet; the pool shows the law of the first."""
        segments = self._segments
        mean, cov = segments.restart(step.rows())
        pool = np.zeros(segments.shape)
        pool[0, : segments.width] = segments.log_prior
        pool[1:, : segments.width] = np.append(mean, cov)[:, None]
        return {"pool": pool, "onsets": np.zeros(self._max_runs + 1), "n_runs": 0}

    def _advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        segments, out = self._segments, np.empty((1, 1))
        if segments.regular and step.dt == 1 and state["n_runs"]:
            state, done = self._through(state, segments.regular, y[None], np.array([[step.index, 1.0]]), out)
        else:
            rows = step.rows()
            if segments.stepped(rows.dt)[0] > MAX_STEPPED_GAP:
                raise too_long(step.dt)
            state, done = self._through(state, segments.tables(rows), y[None], self._clock(state, rows), out)
        if not done:
            raise DataError(_IMPOSSIBLE)
        return state, out[0, 0]

    def _clock(self, state: State, rows: Rows) -> Array:
        dt = rows.dt.copy()
        if not state["n_runs"]:
            dt[0] -= self._segments.system.initial_lag  # the law of a new segment has made that move already
        return np.column_stack([rows.index, self._segments.stepped(dt)])

    def _through(self, state: State, tables: tuple, y: Array, clock: Array, out: Array) -> tuple[State, int]:
        """The state after the rows, which means nothing unless they were all taken, and how many were."""
        pool, onsets = state["pool"].copy(), state["onsets"].copy()
        done, n_runs = runs.advance(pool, onsets, state["n_runs"], self._segments.settings, tables, y, clock, out)
        return {"pool": pool, "onsets": onsets, "n_runs": n_runs}, done

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        segments, m = self._segments, self._bound.state_dim
        if out.level or (segments.stepped(rows.dt) > MAX_STEPPED_GAP).any():
            yield from super()._take_rows(y, rows, out)
            return
        out.details = {"change_prob": np.empty(len(y)), "run_length": np.empty(len(y))}
        for start, stop in chunks(segments.system, len(rows)):
            part, before = rows.part(start, stop), self._state_at(rows.step(0))
            found = np.empty((stop - start, 3 + 2 * m))
            tables, clock = segments.tables(part), self._clock(before, part)
            state, done = self._through(before, tables, y[start:stop], clock, found)
            if start + done < stop:
                state, _ = self._through(before, tables, y[start : start + done], clock, found)
            if done:
                taken, found, self._state = slice(start, start + done), found[:done], state
                out.logp[taken], out.mean[taken], out.var[taken] = found[:, 0], found[:, 3 : 3 + m], found[:, 3 + m :]
                out.details["change_prob"][taken] = found[:, 1]
                out.details["run_length"][taken] = _run_lengths(rows.index[taken], found[:, 2])
                yield start + done
            if start + done < stop:
                raise DataError(_IMPOSSIBLE)

    def _summary(self, state: State) -> tuple[Array, Array, Array]:
        """The runs' probabilities, oldest first, and the state's mean and covariance."""
        m, n_runs = self._bound.state_dim, max(state["n_runs"], 1)
        probs, mean, cov = np.empty(n_runs), np.empty(m), np.empty((m, m))
        runs.summarise(state["pool"], n_runs, self._segments.width, probs, mean, cov)
        return probs, mean, cov

    def _moments(self, state: State) -> tuple[Array, Array]:
        return self._summary(state)[1:]

    def _details(self, state: State) -> dict[str, Array]:
        probs, onsets = self._summary(state)[0], state["onsets"]
        return {"change_prob": probs[-1], "run_length": _run_lengths(onsets[len(probs) - 1], onsets[probs.argmax()])}

    def _forecast(self, state: State, rows: Rows) -> WeightedForecast:
        segments, missing, steps = self._segments, np.full(self._segments.system.obs_dim, np.nan), []
        for h, step in enumerate(rows):
            state, _ = self._advance(state, missing, step)
            steps.append(forecast.mixture(segments, state["pool"], state["n_runs"], rows.part(h, h + 1)))
            if h == 0:
                paths = partial(forecast.paths, segments, state["pool"], state["n_runs"], rows)
        return WeightedForecast(segments.system.obs, steps, rows, paths)

    def _verify(self) -> None:
        super()._verify()
        n_runs = 0 if self._state is None else self._state["n_runs"]
        if type(n_runs) is not int or not 0 <= n_runs <= self._max_runs:
            raise ValueError(f"there are {n_runs} runs, but max_runs is {self._max_runs}")


def _run_lengths(now: Array | float, onsets: Array | float) -> Array:
    return np.ceil(np.round(now - onsets, 6)).astype(np.int64)
