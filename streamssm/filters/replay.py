"""Late and revised rows. They are replayed on a copy, which the filter becomes only if all goes well."""

import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from streamssm.core.errors import Code, DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, plain
from streamssm.core.types import Inputs, Json, Time
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.late import Anchor, Edits, Row, Window, begun_earlier
from streamssm.filters.output import RunOutput
from streamssm.filters.readings import read_entries
from streamssm.filters.revisions import table_rows
from streamssm.filters.stepping import State, Stepping

if TYPE_CHECKING:
    from streamssm.filters.gaussian.news import News

Look = Callable[[Forecast], None]


class Replaying(Stepping[State]):
    """The part of `Filter` that takes rows in any order of time, as far back as its window reaches."""

    _lock: threading.RLock
    _late_window: Window[Self] | None

    def copy(self) -> Self:
        raise NotImplementedError

    def _take_series(self, series: Series, out: RunOutput, least: int = 0) -> tuple[int, DataError | None]:
        """Takes rows until one fails. Returns their number, and why. The `least` first are never replayed."""
        y, rows, done, shift = series.observations, series.rows, 0, 0.0
        settled = len(y)
        if self._late_window is not None:
            settled = max(self._late_window.count_settled(rows, self._index), least)
        try:
            try:
                for done in self._take_rows(y[:settled], rows.part(0, settled), out):  # noqa: B007
                    pass
            finally:
                self._note_rows(y[:done], rows.part(0, done), out.logp[:done])
            for step in rows.part(settled, len(y)):
                row = Row(plain(step.index - shift), y[done], step.inputs)
                look = partial(out.keep_forecast, done) if out.level else None
                out.logp[done] = self._take_in_order(row, self._timeline if shift else rows.timeline, look)
                out.keep_state(done, *self._marginals(self._current), self._details(self._current))
                done, shift = done + 1, shift + min(row.index, 0)  # a row before the first becomes the origin
        except DataError as failure:
            return done, failure.at(done)
        return done, None

    def _take_in_order(self: Self, row: Row, timeline: Timeline, look: Look | None = None) -> float:
        """Takes a row at any time within reach. `look` is shown the forecast that the row meets."""
        assert self._late_window is not None
        last = self._index
        if last is not None and row.index < last:
            return self._become(self._with_late_row(row, timeline, look))
        dt = self._bound.initial_lag if last is None else row.index - last
        step, anchor = Step(row.index, float(dt), row.inputs, self._steps, timeline), None
        if self._late_window.needs_anchor(self._steps, timeline, row.index):
            anchor = Anchor(self._bare_copy(), self._steps, last)
        if look is not None:
            look(self._forecast(self._state_at(step), step.rows()))
        logp = self._accept(row.y, step)
        self._shortcut = None
        self._late_window.append(row, anchor)
        return logp

    def _with_late_row(self, row: Row, timeline: Timeline, look: Look | None = None) -> Self:
        assert self._late_window is not None and self._index is not None
        at = self._late_window.place_of(self._steps, timeline, row.index, self._index)
        past, rows, at = self._late_window.rewound(at)
        rows.insert(at, row)
        if row.index < 0:
            timeline = begun_earlier(timeline, row.index)
            rows = [Row(plain(old.index - row.index), old.y, old.inputs) for old in rows]
        return self._after_rows(past, len(rows) - 1, rows, timeline, look, at)

    def _after_rows(
        self,
        past: Window[Self],
        undone: int,
        rows: list[Row],
        timeline: Timeline,
        look: Look | None = None,
        at: int = 0,
    ) -> Self:
        """The filter that this would be with these rows after `past`, in place of its last `undone`."""
        other: Self = past.anchors[-1].filter.copy()
        other._late_window, other._history = past, self._history and self._history.without_last(undone)
        for i, each in enumerate(rows):
            other._take_in_order(each, timeline, look if i == at else None)
        return other

    def _become(self, other: Self) -> float:
        """Takes over the other's attributes, and returns the change in `loglik`."""
        change = other._loglik - self._loglik
        # The two share one dict, because some attributes are methods that are bound to the other.
        other.__dict__ = self.__dict__ = vars(self) | vars(other) | {"_lock": self._lock}
        return change

    def _bare_copy(self) -> Self:
        """A copy without the rows that the history and the window hold."""
        kept, self._history, self._late_window = (self._history, self._late_window), None, None
        try:
            return self.copy()
        finally:
            self._history, self._late_window = kept

    def _forget_rows(self) -> None:
        """To be called after any change of the state that a replay of the rows would not repeat."""
        self._shortcut = None
        if self._late_window is not None:
            self._late_window.clear()

    def _window_of_rows(self, purpose: str) -> Window[Self]:
        if self._late_window is None or self._index is None:
            raise DataError(f"there is no row to {purpose}: a filter keeps rows only if it is made with late=")
        self._late_window.place_of(self._steps, self._timeline, self._index, self._index)
        return self._late_window

    def _edit_table(self, edits: Edits, table: Json, time: Json) -> Timeline:
        """Puts a table's figures among the edits."""
        assert self._index is not None
        timeline, given = self._timeline, set[tuple[float, object]]()
        for when, figures in table_rows(table, time, self._width):
            try:
                position = timeline.position_of_figure(when, self._index)
                if twice := [name for name in figures if (position, name) in given]:
                    raise DataError(f"there is a second figure of {twice[0]!r} for that time")
                given.update((position, name) for name in figures)
                timeline = self._edit(edits, figures, None, when, timeline)
            except DataError as error:
                hint = "; leave out the older rows, or raise late=" * (error.code == Code.LATE)
                raise DataError(f"in the table's row at {when}, {error.reason}{hint}", code=error.code) from None
        return timeline

    def _edit(self, edits: Edits, y: Json, inputs: Inputs, time: Time | None, timeline: Timeline) -> Timeline:
        """Puts one row's figures among the edits."""
        assert self._late_window is not None and self._index is not None
        index, named = self._index if time is None else timeline.position_of_figure(time, self._index), None
        self._late_window.place_of(self._steps, timeline, index, self._index)
        if hasattr(y, "keys"):
            y, named = read_entries(y, self._bound.sensors, timeline.names.columns, self._width)
        if (at := edits.find(index, named)) is not None:
            old = edits.rows[at]
            given = old.inputs | ({} if inputs is None else dict(cast(Json, inputs)))
            values, step = self._read(y if named is None else np.where(named, y, old.y), given or None, None)
            edits.replace(at, Row(old.index, values, step.inputs))
        elif named is None or index < 0:
            raise DataError("no row at that time is kept, so none can be revised; use update for a new one")
        else:
            values, step = self._read(y, inputs, timeline.label(index), ordered=False)
            edits.insert(Row(step.index, values, step.inputs))
        return step.timeline

    def _news(
        self, edits: Edits, timeline: Timeline, series: str | int | None, time: Time | None, inputs: Inputs
    ) -> "News":
        """`Revision.news`, asked of the copy of the filter that the edited rows follow."""
        raise ModelError(
            f"the estimates of a {type(self).__name__} are not a weighted sum of the figures, so their change cannot "
            "be split among them; that needs a KalmanFilter"
        )
