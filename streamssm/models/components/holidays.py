"""The effects of holidays and other dated events."""

from typing import Self, cast

import numpy as np

from streamssm.core.described import Arguments
from streamssm.core.errors import ModelError
from streamssm.core.frequency import DAY
from streamssm.core.rows import SIMULATED, Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import whole_number
from streamssm.models.components.base import Nonstationary
from streamssm.models.components.events import Events, Only, anchor, as_saved, chosen, days_of_country, days_of_table
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.part import check_state_count


class Holidays(Panel, Nonstationary):
    """The effect of each holiday or event. The effects are constant states, which start diffuse.

    The observations need dates. A step shorter than a day has the effects of its local day, and a longer one those
    of all the days from its date up to the next step's.

    Parameters
    ----------
    events : str, mapping, data frame or list of dates
        A country's code, such as "US", or with a region "AU-VIC"; this needs the `holidays` package. A day off in
        place of a holiday shares its effect. Your own events are a mapping from each name to its dates, or from each
        date to its name; a table with the columns `date` and `name` (or `ds` and `holiday`); or the dates of one event.
    before, after : int, default 0
        So many days before and after each holiday have effects of their own.
    only : list of str, optional
        The names of the holidays to use, in place of all. A saved model lists a country's holidays here, each mapped
        to one of its dates, so that it keeps its states when the `holidays` package adds or renames one.
    dim : int, optional
        The number of copies, each with effects of its own. By default 1, or what the loadings tell.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "holidays"
        The prefix of its states.

    Examples
    --------
    >>> Holidays({"sale": ["2024-11-29", "2025-11-28"]}, after=1).state_names
    ('holidays.sale', 'holidays.sale+1')
    """

    continuous = True
    timed = True
    is_calendar = True

    def __new__(cls, events: Events, *args: object, **options: object) -> Self:
        return super().__new__(cls, as_saved(events), *args, **options)

    def __init__(
        self,
        events: Events,
        before: int = 0,
        after: int = 0,
        *,
        only: Only | None = None,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "holidays",
    ) -> None:
        super().__init__(name, dim, loadings)
        table = cast(str | dict[str, list[str]], self._given[0][0])  # as `__new__` read the events
        days = days_of_country(table) if isinstance(table, str) else days_of_table(table)
        days = days if only is None else chosen(days, only)
        self._found = {"only": {event: anchor(own) for event, own in days.items()}} if isinstance(table, str) else {}
        shifts = range(-whole_number(before, f"before of {name}"), whole_number(after, f"after of {name}") + 1)
        check_state_count(size := len(days) * len(shifts), name)
        endings = [f"{k:+d}" if k else "" for k in shifts]
        self._set_states([f"{name}.{event}{ending}" for event in days for ending in endings], np.zeros(size))
        shifted = [own + k for own in days.values() for k in shifts]
        order = np.concatenate(shifted).argsort()
        self._days = np.concatenate(shifted)[order]
        self._effects = np.repeat(np.arange(size), [len(own) for own in shifted])[order]
        identity = constant(np.eye(size * self.dim))
        self._still = Move(identity, 0 * identity)

    def _looked_up(self) -> Arguments:
        return dict(self._found)

    def move(self, p: Batch, rows: Rows) -> Move:
        return self._still

    def measure(self, p: Batch, rows: Rows) -> Measure:
        freq = rows.timeline.freq
        if rows.timeline is SIMULATED:
            raise ModelError(f"{self.name} needs dates, and simulate has none; sample from a filter's forecast instead")
        if not rows.timeline.dated or freq is None:
            raise ModelError(f"{self.name} needs the dates of the observations; give time=, or an index of dates")
        first = _local_days(rows.timeline.labels(rows.index))
        is_short = freq.size <= {"us": DAY, "day": 1, "weekday": 1}.get(freq.unit, 0)
        end = first + 1 if is_short else np.maximum(_local_days(rows.timeline.labels(rows.index + 1)), first + 1)
        low, high = self._days.searchsorted(first), self._days.searchsorted(end)
        design = np.zeros((1, len(self.state_names) // self.dim, len(rows)))
        for k in range(int((high - low).max(initial=0))):
            within = np.flatnonzero(low + k < high)
            design[0, self._effects[low[within] + k], within] += 1
        return self._spread(p, design)


def _local_days(dates: Array) -> Array:
    """Days since 1970, on the dates' own clock."""
    dates = np.array([date.replace(tzinfo=None) for date in dates]) if dates.dtype == object else dates
    return dates.astype("datetime64[D]").astype(np.int64)
