"""What `auto` returns."""

import textwrap
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamssm.core.series import Series
from streamssm.core.tabulation import table
from streamssm.core.types import Array, Inputs, Time, TimesLike, Tree
from streamssm.filters.combined.automatic import AutoFilter
from streamssm.filters.default import history_for
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.handle import Handle, catch_up
from streamssm.models.base import BaseModel
from streamssm.models.combined import Average


class Candidate(NamedTuple):
    """One of the models that are averaged."""

    name: str
    model: BaseModel
    weight: float
    converged: bool


class Choice(NamedTuple):
    """What `auto` has decided. `reasons` has a sentence for each heading of the summary."""

    candidates: list[Candidate]
    periods: list[float]
    transform: str
    outliers: Array  # rows
    shifts: list[float]  # positions
    lower: float | None
    whole: bool
    reasons: dict[str, str]


class AutoFit:
    """The models that `auto` chose for a series, fitted and averaged.

    Attributes
    ----------
    model : Average
        The whole model, with a value for every parameter.
    candidates : list
        The `name`, `model` and `weight` of each model in the average, and whether its fit `converged`.
    periods : list of float
        The periods in use, in steps.
    transform : str
        The scale on which some of the models work: "log", "square root" or "none".
    outliers, shifts : arrays
        The times of the values that were left out, and of the level shifts.
    converged : bool
        Whether every fit did.
    series : Series
        The data.

    Examples
    --------
    >>> import streamssm as ssm
    >>> fit = ssm.offline.auto(ssm.datasets.seatbelts().y)
    >>> fit.periods, fit.converged
    ([12.0], True)
    """

    def __init__(self, series: Series, choice: Choice, options: Tree) -> None:
        self.series, self._choice, self._options = series, choice, options
        self.candidates, self.periods, self.transform = choice.candidates, choice.periods, choice.transform
        _, models, weights, converged = zip(*choice.candidates, strict=True)
        self.model = Average(list(models), list(weights), lower=choice.lower, whole=choice.whole)
        self.converged = all(converged)

    @property
    def outliers(self) -> Array:
        """The times of the values that were left out."""
        return self.series.time[self._choice.outliers]

    @property
    def shifts(self) -> Array:
        """The time of the first value after each level shift."""
        return self.series.rows.timeline.labels(np.array(self._choice.shifts, float))

    @property
    def params(self) -> dict[str, float | Array | None]:
        """The parameters of `model`."""
        return self.model.params

    @property
    def loglik(self) -> float:
        """The sum of the filter's log densities over the series, without its outliers."""
        return self._filter.loglik

    @cached_property
    def _filter(self) -> AutoFilter:
        return self.filter(0)

    def filter(self, history: int | str | None = None) -> AutoFilter:
        """A filter that has taken the series, and is ready for the next value.

        It has passed over the outliers, but its history holds them, for `refit` to judge again.

        Parameters
        ----------
        history : int or "all", optional
            How many observations it keeps for `refit`. By default twice as many as the series has, and at least 1,000.

        Returns
        -------
        AutoFilter
        """
        series, y = self.series, self.series.observations.copy()
        y[self._choice.outliers] = np.nan
        new = AutoFilter(self.model, choices=self._options, history=history_for(series, history))
        if (kept := Handle(catch_up(new, Series(y, series.rows))).kept) is not None:
            kept.clear()
            kept.extend(series.observations, series.rows)
        return new

    def forecast(self, horizon: int = 1, inputs: Inputs = None, *, time: Time | TimesLike | None = None) -> Forecast:
        """As `Filter.forecast`, from the end of the series."""
        return self._filter.forecast(horizon, inputs, time=time)

    def summary(self) -> str:
        """A report of what was chosen, and why."""
        width = max(map(len, self._choice.reasons)) + 2
        lines = [
            textwrap.fill(text, 100, initial_indent=name.ljust(width), subsequent_indent=" " * width)
            for name, text in self._choice.reasons.items()
        ]
        rows = [[c.name, f"{c.weight:.3f}", "yes" if c.converged else "NO"] for c in self.candidates]
        return "\n".join(lines) + "\n\n" + table([["Model", "weight", "converged"], *rows])

    def __repr__(self) -> str:
        return f"<AutoFit of {len(self.series)} rows: {'; '.join(c.name for c in self.candidates)}>"
