"""Forecasts for the streams that a model cannot serve, such as those that never change or are too short."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from streamssm.core.errors import DataError, FailedFitsWarning, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.banks.keys import Key
from streamssm.filters.base import Filter
from streamssm.filters.handle import catch_up
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.many.result import Fits, central_model
from streamssm.offline.forecasting.recipe import Fitted, Recipe
from streamssm.offline.forecasting.streams import Stream

# Each mark, and how a key that has it is forecast.
MARKS = {
    "constant": "as its one value, which never changes",
    "average": "from the average of its values, as the model cannot forecast them",
    "borrowed": "with the variances of the most central key, as its own fit failed",
    "empty": "as missing, since it has no value",
}


def is_constant(y: Array) -> bool:
    return all(len(own) > 1 and not np.ptp(own) for own in _finite_columns(y))


def of_average(
    y: Array, horizon: int, levels: Mapping[str, float], model: BaseModel | None
) -> tuple[dict[str, Array], str]:
    """The figures, each (horizon, dim), and the mark of a new draw from a normal sample: mean + scale t(n - 1).

    With one value the spread is unknown, and so the interval is infinite.
    """
    columns = _finite_columns(y)
    size = np.array([len(own) for own in columns])
    # The first value is taken out, so that a constant comes back exactly.
    mean = np.array([own[0] + (own - own[0]).mean() if len(own) else np.nan for own in columns])
    spread = np.array([(own - own[0]).std(ddof=1) if len(own) > 1 else np.inf for own in columns])
    scale = np.where(size, spread * np.sqrt(1 + 1 / np.maximum(size, 1)), np.nan)
    figures, least = {"forecast": mean, "sd": scale}, 0.0 if _is_never_negative(model, y) else -np.inf
    for name, q in levels.items():
        quantile = mean if q == 0.5 else mean + scale * special.stdtrit(np.maximum(size - 1, 1), q)
        figures[name] = np.maximum(quantile, least)
    mark = "empty" if not size.any() else "constant" if is_constant(y) else "average"
    return {name: np.tile(values, (horizon, 1)) for name, values in figures.items()}, mark


def _finite_columns(y: Array) -> list[Array]:
    return [column[np.isfinite(column)] for column in (y[None] if y.ndim == 1 else y.T)]


def _is_never_negative(model: BaseModel | None, y: Array) -> bool:
    if (y < 0).any():
        return False
    return model is None or (isinstance(system := bind(model), LinearSystem) and not system.admits(-1.0))


def borrowing(
    recipe: Recipe, model: BaseModel, fits: Sequence[Fitted], streams: Mapping[int, Stream], history: int | str
) -> dict[int, Filter]:
    """Filters for streams without a fit, at the values of the most central of the `fits`, where they can take them."""
    system, series = bind(model), dict[Key, Series | None]()
    if fits:
        model = central_model(model, {name: np.array([own.params[name] for own in fits]) for name in model.free})
    else:
        model = model.with_params({name: system.parameters[name].typical() for name in system.lacking})
    for place, stream in streams.items():
        with contextlib.suppress(DataError):
            series[place] = recipe.series(model, stream)
    bank, filters = None, {}
    if isinstance(system, LinearSystem) and series:  # a bank also moves each start to its own series' mean
        with warnings.catch_warnings(action="ignore", category=FailedFitsWarning), contextlib.suppress(ModelError):
            bank = Fits(model, {}, dict.fromkeys(series, ""), _unfitted=series).bank(history=history)
    for place in streams:
        if (own := series.get(place)) is not None:
            with contextlib.suppress(DataError, ModelError):
                located = None if bank is None else bank[place]
                blank = recipe.blank(model if located is None else located.model, history)
                filters[place] = located if located and type(located) is type(blank) else catch_up(blank, own)
    return filters
