"""A user's filter over a quiet stretch of rows, many at a time.

While no value is strange, the monitor leaves its filter alone. So a twin of the filter can forecast a whole block, the
engine can judge those forecasts until one needs a reaction, and the filter then takes the rows up to there at once.
"""

import contextlib
import math

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.gaussian.discount.filter import DiscountFilter
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.gaussian.laplace.filter import LaplaceFilter
from streamssm.filters.handle import Handle, catch_up, fresh
from streamssm.filters.output import ForecastReader
from streamssm.monitoring.clock import positions_of_steps
from streamssm.monitoring.forecasters.filtered import UNPROVEN_GATE
from streamssm.monitoring.streams import Streams, Table

_SHORTEST, _LONGEST = 32, 4_096  # blocks, in rows


class QuietRows:
    """Takes the quiet rows of a series, which has one column, into the only stream of `streams`."""

    def __init__(self, streams: Streams, table: Table, series: Series) -> None:
        forecaster = streams.forecasters[0]
        assert forecaster is not None
        self._streams, self._table, self._series, self._forecaster = streams, table, series, forecaster
        self._twin, self._size = Handle(fresh(forecaster.filter, forecaster.filter.model, history=0)), 8 * _SHORTEST
        table.rows["position"], table.rows["offset"] = positions_of_steps(series.rows.timeline, series.rows.index)
        table.rows["dated"] = series.rows.timeline.dated

    @staticmethod
    def suits(streams: Streams, series: Series) -> bool:
        """Whether the filter forecasts in blocks, and nothing but a strange value can alter what it is given."""
        forecaster, rules = streams.forecasters[0], streams.records["rules"][0]
        if forecaster is None or type(forecaster.filter) not in (KalmanFilter, LaplaceFilter, DiscountFilter):
            return False
        options = forecaster.handle.options
        is_plain = not (rules["counter"] or rules["pause_count"] or options.get("lag") or options.get("gate"))
        return is_plain and series.observations.shape[1] == 1 and len(series) > _SHORTEST

    def take(self, start: int) -> int:
        """Takes quiet rows from `start` on, and returns the number of the first that it has not taken."""
        streams, own = self._streams, self._forecaster
        if not streams.has_width or streams.timeline is None or streams.records["is_following"][0] or own.strange_run:
            return start
        end = min(start + self._size, len(self._series))
        stop = self._judge(start, self._forecast(start, end))
        self._size = min(max(2 * (stop - start), self._size // 2, _SHORTEST), _LONGEST)
        if stop > start:
            own.handle.state = own.handle.state  # which drops any shortcut that holds the old one
            catch_up(own.filter, Series(self._series.observations[start:stop], self._series.rows.part(start, stop)))
            if not np.isnan(self._table.rows["changepoint"][stop - 1]):
                streams.follow_change(0, float(self._table.cells["sd"][stop - 1, 0]))
        return stop

    def _forecast(self, start: int, stop: int) -> list[float]:
        """Fills in the rows' forecasts, and returns their standardised errors as far as they are proper."""
        own, y = self._forecaster.handle, self._series.observations[start:stop]
        mean, sd = np.full((2, len(y)), np.nan)

        def read(first: int, forecast: Forecast) -> None:
            rows = slice(first, first + len(forecast.rows))
            mean[rows], sd[rows] = forecast.mean, np.sqrt(forecast.var)

        self._twin.state = self._twin.restore(own.export(own.state))
        reader, done = ForecastReader(len(y), own.system.state_dim, 1, read), 0
        with contextlib.suppress(DataError):  # the row is met again, on its own
            for done in self._twin.take_rows(y, self._series.rows.part(start, stop), reader):  # noqa: B007
                pass
        count = int(np.append(np.isfinite(mean + sd)[:done] & (sd[:done] > 0), False).argmin())
        cells = self._table.cells[start : start + count, 0]
        cells["y"], cells["mean"], cells["sd"] = y[:count, 0], mean[:count], sd[:count]
        return np.nan_to_num((cells["y"] - cells["mean"]) / cells["sd"]).tolist()

    def _judge(self, start: int, errors: list[float]) -> int:
        streams, table = self._streams, self._table
        (run, state), rows, cells = streams.bound_engine(), table.rows, table.cells
        gate, is_following = streams.records["gate"].item, streams.records["is_following"].item
        for i, error in enumerate(errors, start):
            if is_following(0) or not (gate(0) or -UNPROVEN_GATE) <= error <= (gate(1) or UNPROVEN_GATE):
                return i
            if run(*state, rows[i : i + 1], cells[i : i + 1], 0) >= 0:
                table.events += [(i, event) for event in streams.finish(table, i)]
                if not math.isnan(rows["changepoint"][i]):
                    return i + 1
        return start + len(errors)
