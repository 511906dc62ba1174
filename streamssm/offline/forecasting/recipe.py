"""How each of many series gets a filter that has taken it: from `auto`, from a fit, or at the model's own values."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

from streamssm.core.errors import ConvergenceWarning, ModelError
from streamssm.core.frequency import Frequency
from streamssm.core.series import Series
from streamssm.core.types import Array, Tree
from streamssm.filters.base import Filter
from streamssm.filters.default import default_filter
from streamssm.filters.handle import catch_up
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.components.holidays import Holidays
from streamssm.models.systems.base import bind
from streamssm.offline.automatic.driver import auto, read_periods
from streamssm.offline.automatic.result import AutoFit
from streamssm.offline.fitting.driver import fit
from streamssm.offline.fitting.many.driver import settled_options
from streamssm.offline.forecasting.streams import Stream


class Fitted(NamedTuple):
    """What a fit found: the estimates of a given model, or the periods and the transform that `auto` chose."""

    params: Mapping[str, float | Array]
    converged: bool = True
    chosen: str = ""


class Recipe(NamedTuple):
    """`options` are those of `auto` if there is no `model`, and those of `fit` if the model `is_fitted`.

    `build(model, history=...)` makes a filter other than the default one.
    """

    model: BaseModel | None
    options: Tree
    is_fitted: bool
    freq: Frequency | None
    snap: bool | None
    build: Callable[..., Filter] | None = None

    def checked(self) -> "Recipe":
        """With the options checked once, so that a wrong one is an error and not a failure of every series."""
        options = {name: value for name, value in self.options.items() if value is not None}
        if self.model is None:
            if unknown := sorted(options.keys() - {"period", "holidays"}):
                raise TypeError(f"{unknown[0]} is not an option of auto; the options of fit need a model")
            read_periods(options.get("period"))
            if not isinstance(options.get("holidays"), Holidays | None):
                options["holidays"] = Holidays(options["holidays"])
        elif options.keys() & {"period", "holidays"}:
            raise ModelError("period and holidays are for auto; give a model its own Seasonal and Holidays")
        elif self.is_fitted:
            options = settled_options(self.model, options)
        return self._replace(options=options)

    def series(self, model: BaseModel, stream: Stream) -> Series:
        return whole_series(bind(model), *stream, self.freq, self.snap)

    def blank(self, model: BaseModel, history: int | str) -> Filter:
        return self.build(model, history=history) if self.build else default_filter(bind(model), history=history)

    def auto(self, stream: Stream) -> AutoFit:
        inputs = stream.inputs or None
        return auto(stream.y, inputs=inputs, time=stream.time, freq=self.freq, snap=self.snap, **self.options)

    def start(self, stream: Stream, history: int | str = 0) -> tuple[Filter, Fitted]:
        """A filter that has taken the stream, and keeps so much of it."""
        # Callers sum these warnings up in one. `catch_warnings` is not safe in threads.
        warnings.filterwarnings("ignore", "the fit did not converge", ConvergenceWarning, __name__)
        if self.model is None:
            chosen = self.auto(stream)
            periods = " and ".join(f"{period:.5g}" for period in chosen.periods)
            words = f"period {periods}" if periods else "no period"
            words += f" with a {chosen.transform} transform" * (chosen.transform != "none")
            return chosen.filter(history), Fitted({}, chosen.converged, words)
        model, series, fitted = self.model, self.series(self.model, stream), Fitted({})
        if self.is_fitted:
            result = fit(model, series, **self.options)
            model, fitted = result.model, Fitted(result.params, result.converged)
        return catch_up(self.blank(model, history), series), fitted
