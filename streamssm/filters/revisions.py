"""What `revise` returns, and the tables of figures that it takes."""

import datetime
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.times import is_date_index
from streamssm.core.types import Inputs, Json, Time

if TYPE_CHECKING:
    from streamssm.filters.gaussian.news import News

Explanation = Callable[[str | int | None, Time | None, Inputs], "News"]


class Revision(float):
    """The result of `revise`. As a number it is the change in the filter's `loglik`, and `news` says what else moved.

    It describes the filter as it was just before and just after that call, whatever the filter has taken since.
    """

    _explain: Explanation

    def __new__(cls, change: float, explain: Explanation) -> Self:
        self = super().__new__(cls, change)
        self._explain = explain
        return self

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)

    def news(self, series: str | int | None = None, time: Time | None = None, inputs: Inputs = None) -> "News":
        """How much each new, revised or withdrawn figure moved the estimate of one series at one time.

        Parameters
        ----------
        series : str or int, optional
            Its name or index. A single series needs none.
        time : number or date, optional
            Any time within the reach of `late=`, or ahead; by default, that of the latest row. A pandas period means
            its last step.
        inputs : mapping, optional
            The model's inputs at that time, if the filter has no row there that holds them.

        Returns
        -------
        News

        Raises
        ------
        ModelError
            If the filter is not a `KalmanFilter` without a gate. Only there is an estimate linear in the figures.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=0.0), ssm.Gaussian(var=1.0)), late=5)
        >>> _ = f.run([1.0, None, 3.0])
        >>> news = f.revise(8.0, time=1).news(time=3)
        >>> round(news.before, 4), round(news.after, 4), news.surprise.round(4), news.weight.round(4)
        (2.0, 4.0, array([6.]), array([0.3333]))
        """
        return self._explain(series, time, inputs)


def is_table(y: object) -> bool:
    """Whether y holds figures for several times: a data frame, or a pandas series with dates."""
    return column_names(y) is not None or is_date_index(pandas_index(y))


def date_of_row(y: Json) -> Time | None:
    """That of a data frame's row, which pandas keeps as its name; None for anything else."""
    name = None if pandas_index(y) is None else y.name
    return name if isinstance(name, datetime.date) or hasattr(name, "to_timestamp") else None


def table_rows(table: Json, time: Json, width: int | None) -> Iterator[tuple[Time, dict[object, float]]]:
    """The time and the figures, by name, of each row that has any."""
    if column_names(table) is None:
        if table.name is None and width != 1:
            raise DataError("a pandas series of figures needs the name of the series that they belong to")
        table = table.to_frame()
    if time is None and not is_date_index(time := pandas_index(table)):
        raise DataError("a table of figures needs dates as its index, or time= with one time a row")
    names = column_names(table) or []
    if len(set(names)) < len(names):
        raise DataError(f"the table names a series twice: {names!r:.300}")
    columns = [as_floats(table[name], f"the column {name!r}", many=True) for name in names]
    if np.ndim(time) != 1 or len(time) != len(table):
        raise DataError(f"time= needs one time for each of the table's {len(table)} rows")
    for when, *row in zip(time, *(column.tolist() for column in columns), strict=True):
        figures: dict[object, float] = {name: value for name, value in zip(names, row, strict=True) if value == value}
        if figures:
            yield when, figures
