"""A change at a known time."""

import datetime

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch, Time
from streamssm.core.values import numbers
from streamssm.models.components.base import Nonstationary
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.matrices import Measure, Move


class Intervention(Panel, Nonstationary):
    """An effect of unknown size that begins at a known time. The size is a constant state, which starts diffuse.

    Parameters
    ----------
    at : number, str, date or period
        A position, in steps from 0 at the first observation, or a date.
    kind : {"step", "slope", "pulse"}, default "step"
        The size multiplies 1 from then on (step), 1, 2, 3, ... from then on (slope), or 1 for that step alone
        (pulse). A slope that begins between two steps is 1 at the later one.
    dim : int, optional
        The number of copies, each with effects of its own. By default 1, or what the loadings tell.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "intervention"
        The name of its state.

    Examples
    --------
    >>> Intervention("1983-02-01", name="law").state_names
    ('law',)
    """

    continuous = True
    timed = True
    is_calendar = True

    def __init__(
        self,
        at: Time,
        kind: str = "step",
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "intervention",
    ) -> None:
        super().__init__(name, dim, loadings)
        if kind not in ("step", "slope", "pulse"):
            raise ModelError(f"the kind of {name} must be 'step', 'slope' or 'pulse', not {kind!r}")
        at = at.to_timestamp() if hasattr(at, "to_timestamp") else at
        if isinstance(at, str):
            first_day = {len("1983"): "-01-01", len("1983-02"): "-01"}.get(len(at), "")
            try:
                at = datetime.datetime.fromisoformat(at + first_day)
            except ValueError:
                raise ModelError(f"{name} must be at a position or a date such as '1983-02-01', not {at!r}") from None
        elif not isinstance(at, datetime.date | np.datetime64):
            if numbers(at, f"the position of {name}").ndim:
                raise ModelError(f"{name} must be at one position, not {at!r}")
            at = float(at)
        elif at != at:
            raise ModelError(f"{name} must be at a position or a date, not {at!r}")
        self.at, self.kind = at, kind
        self._set_states([name], [1])

    def move(self, p: Batch, rows: Rows) -> Move:
        return Move(self._identity, 0 * self._identity)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        begin = self.at if isinstance(self.at, float) else rows.position_of(self.at)  # in a bank, one for each row
        return self._spread(p, self.weight(rows.index, begin)[None, None])

    def position(self, rows: Rows) -> float:
        """Where it begins, in steps along the timeline of `rows`.

        Parameters
        ----------
        rows : Rows
        """
        return self.at if isinstance(self.at, float) else float(rows.position_of(self.at))

    def weight(self, index: Array, begin: float | Array) -> Array:
        """What multiplies the effect's size at each position.

        Parameters
        ----------
        index : array
            Positions.
        begin : float
            The position at which the effect begins.
        """
        if self.kind == "slope":
            return np.where(index >= begin, index + 1.0 - np.ceil(begin), 0.0)
        return (index >= begin) * ((self.kind == "step") | (index < begin + 1)) * 1.0
