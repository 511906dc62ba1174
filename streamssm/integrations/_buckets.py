"""What a cluster's worker does with one bucket of keys: bytes and a frame of rows in, bytes and a frame out.

The frames' columns have fixed names, and dates are microseconds since 1970. Nothing here needs Spark.
"""

import io
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from streamssm.core.checkpoints import read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError
from streamssm.core.times import Times, Zone, microseconds_of
from streamssm.filters.banks.transfer import adopt, emptied
from streamssm.monitoring.bank import MonitorBank

NO_KEY, NO_TIME = 1, 2  # a row that lacks either goes to the bucket numbered by minus their sum
EVENT_FIELDS = {
    "id": "long",
    "status": "string",
    "kind": "string",
    **dict.fromkeys(["size", "value", "expected", "lower", "upper", "score"], "double"),
    "lasting": "boolean",
    "step": "long",
}


@dataclass(frozen=True)
class Work:
    """`settings` are all that must not change while a query keeps its state."""

    settings: dict[str, Any]
    dated: bool
    zone: Zone

    def __call__(self, state: bytes | None, rows: pd.DataFrame) -> tuple[bytes, pd.DataFrame]:
        # Rows come in any order. The value settles ties, so that a batch that is run again gives the same output.
        rows = rows.take(np.lexsort([rows[name].to_numpy() for name in list(rows)[:0:-1]]))
        bank = self._fresh() if state is None else self._loaded(state)
        time = rows["time"].to_numpy()
        times = Times(time, True, self.zone) if self.dated else time
        out = self._take(bank, rows, times)
        file = io.BytesIO()
        write_checkpoint(bank, file, self.settings)
        return zlib.compress(file.getbuffer(), 1), out

    def _loaded(self, state: bytes) -> Any:
        file = io.BytesIO(zlib.decompress(state))
        bank, settings = read_checkpoint(file, "the query's state", self._model())
        if changed := [name for name, value in self.settings.items() if settings.get(name) != value]:
            name = changed[0]
            raise CheckpointError(
                f"the query's state was made with {name}={settings.get(name)!r}, not {self.settings[name]!r}; "
                "go back to that, or give the query a new checkpointLocation"
            )
        return bank

    def _model(self) -> Any:
        return None

    def _fresh(self) -> Any:
        raise NotImplementedError

    def _take(self, bank: Any, rows: pd.DataFrame, times: Any) -> pd.DataFrame:
        raise NotImplementedError

    def refused(self, bucket: int, rows: pd.DataFrame) -> pd.DataFrame | None:
        """The output for rows without a key or a time."""
        return None


@dataclass(frozen=True)
class Filtering(Work):
    """Rows are key, time, y and the inputs. A key starts as it is in the `source`, if it is there."""

    source: Any
    interval: float | None

    @property
    def outputs(self) -> list[str]:
        """The names of the numbers that follow key, time and y."""
        states = [name.replace(".", "_") for name in self.source.model.state_names]
        return [*["forecast", "lower", "upper"] * bool(self.interval), "logp", *states, *(f"{s}_var" for s in states)]

    def _model(self) -> Any:
        return self.source.model

    def _fresh(self) -> Any:
        return emptied(self.source)

    def _take(self, bank: Any, rows: pd.DataFrame, times: Any) -> pd.DataFrame:
        codes, distinct = pd.factorize(rows["key"])
        distinct = np.array(distinct.tolist(), object)
        if len(self.source):
            adopt(bank, self.source, distinct)
        inputs = {name: rows[f"input{i}"].to_numpy() for i, name in enumerate(self.settings["inputs"])}
        out = bank.run(rows["y"].to_numpy(), distinct[codes], inputs, times, errors="skip", interval=self.interval)
        errors = np.full(len(rows), None)
        errors[list(out.skipped)] = list(out.skipped.values())
        forecasts = [out.forecast, out.lower, out.upper] if self.interval else []
        return self._frame(rows, [*forecasts, out.logp, *out.mean.T, *out.var.T], errors)

    def refused(self, bucket: int, rows: pd.DataFrame) -> pd.DataFrame:
        lacking = [name for name, flag in (("key", NO_KEY), ("time", NO_TIME)) if -bucket & flag]
        rows = rows.assign(**dict.fromkeys(lacking))
        return self._frame(rows, [np.nan] * len(self.outputs), f"the row has no {' and no '.join(lacking)}")

    def _frame(self, rows: pd.DataFrame, numbers: list[Any], errors: Any) -> pd.DataFrame:
        given = {name: rows[name].array for name in ("key", "time", "y")}
        return pd.DataFrame(given | {f"number{i}": values for i, values in enumerate(numbers)} | {"error": errors})


@dataclass(frozen=True)
class Monitoring(Work):
    """Rows are key, time and y. The output is key, time, onset and the `EVENT_FIELDS`."""

    def _fresh(self) -> MonitorBank:
        return MonitorBank(false_alarm_every=self.settings["false_alarm_every"])

    def _take(self, bank: Any, rows: pd.DataFrame, times: Any) -> pd.DataFrame:
        events = bank.update(rows["y"].to_numpy(), rows["key"].tolist(), times, errors="skip").events
        number = microseconds_of if self.dated else float
        found = [
            [e.key, number(e.time), number(e.onset_time), *(getattr(e, name) for name in EVENT_FIELDS)] for e in events
        ]
        return pd.DataFrame(found, columns=["key", "time", "onset", *EVENT_FIELDS])
