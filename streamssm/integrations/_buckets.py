"""What a cluster's worker does with one bucket of keys: bytes and a frame of rows in, bytes and a frame out.

The frames' columns have fixed names, and dates are microseconds since 1970. Nothing here needs Spark.
"""

import datetime
import io
import json
import logging
import zlib
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from streamssm.core.checkpoints import read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, Code
from streamssm.core.times import Times, Zone, as_date, microseconds_of
from streamssm.core.types import Array, Tree
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.batch import take_skipping
from streamssm.filters.banks.transfer import adopt, emptied
from streamssm.models.base import BaseModel
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.report import Event, When

log = logging.getLogger("streamssm.spark")

NO_KEY, NO_TIME = 1, 2  # a row that lacks either goes to the bucket numbered by minus their sum
EVENT_FIELDS = {
    "id": "long",
    "status": "string",
    "kind": "string",
    **dict.fromkeys(["size", "value", "expected", "lower", "upper", "score"], "double"),
    "lasting": "boolean",
    "step": "long",
    "recovered": "boolean",
    "reason": "string",
}

AnyBank = TypeVar("AnyBank", Bank, MonitorBank)


@dataclass(frozen=True)
class Work(Generic[AnyBank]):
    """`settings` are all that must not change while a query keeps its state."""

    settings: Tree
    dated: bool
    zone: Zone

    def __call__(self, state: bytes | None, rows: pd.DataFrame) -> tuple[bytes, pd.DataFrame]:
        # Rows come in any order. The value settles ties, so that a batch that is run again gives the same output.
        rows = rows.take(np.lexsort([rows[name].to_numpy() for name in list(rows)[:0:-1]]))
        bank = self._fresh() if state is None else self._loaded(state)
        inputs = {name: rows[f"input{i}"].to_numpy() for i, name in enumerate(self.settings.get("inputs") or ())}
        out = self._take(bank, rows, inputs)
        file = io.BytesIO()
        write_checkpoint(bank, file, self.settings)
        return zlib.compress(file.getbuffer(), 1), out

    def _times(self, rows: pd.DataFrame) -> Times | Array:
        time = rows["time"].to_numpy()
        return Times(time, True, self.zone) if self.dated else time

    def _loaded(self, state: bytes) -> AnyBank:
        file = io.BytesIO(zlib.decompress(state))
        bank, settings = read_checkpoint(file, "the query's state", self._model())
        if changed := [name for name, value in self.settings.items() if settings.get(name) != value]:
            name = changed[0]
            raise CheckpointError(
                f"the query's state was made with {name}={settings.get(name)!r}, not {self.settings[name]!r}; "
                "go back to that, or give the query a new checkpointLocation",
                code=Code.OTHER_STATE,
            )
        return bank

    def _model(self) -> BaseModel | None:
        raise NotImplementedError

    def _fresh(self) -> AnyBank:
        raise NotImplementedError

    def _take(self, bank: AnyBank, rows: pd.DataFrame, inputs: dict[str, Array]) -> pd.DataFrame:
        raise NotImplementedError

    def refused(self, bucket: int, rows: pd.DataFrame) -> pd.DataFrame | None:
        """The output for rows without a key or a time."""
        return None


@dataclass(frozen=True)
class Filtering(Work[Bank]):
    """Rows are key, time, y and the inputs. A key starts as it is in the `source`, if it is there."""

    source: Bank
    interval: float | None

    @property
    def outputs(self) -> list[str]:
        """The names of the numbers that follow key, time and y."""
        states = [name.replace(".", "_") for name in self.source.model.state_names]
        return [*["forecast", "lower", "upper"] * bool(self.interval), "logp", *states, *(f"{s}_var" for s in states)]

    def _model(self) -> BaseModel:
        return self.source.model

    def _fresh(self) -> Bank:
        return emptied(self.source)

    def _take(self, bank: Bank, rows: pd.DataFrame, inputs: dict[str, Array]) -> pd.DataFrame:
        codes, distinct = pd.factorize(rows["key"])
        distinct = np.array(distinct.tolist(), object)
        if len(self.source):
            adopt(bank, self.source, distinct)
        out = bank.run(
            rows["y"].to_numpy(), distinct[codes], inputs, self._times(rows), errors="skip", interval=self.interval
        )
        errors = np.full(len(rows), None)
        errors[list(out.skipped)] = list(out.skipped.values())
        forecasts = [out.forecast, out.lower, out.upper] if self.interval else []
        return self._frame(rows, [*forecasts, out.logp, *out.mean.T, *out.var.T], errors)

    def refused(self, bucket: int, rows: pd.DataFrame) -> pd.DataFrame:
        lacking = [name for name, flag in (("key", NO_KEY), ("time", NO_TIME)) if -bucket & flag]
        rows = rows.assign(**dict.fromkeys(lacking))
        return self._frame(rows, [np.nan] * len(self.outputs), f"the row has no {' and no '.join(lacking)}")

    def _frame(self, rows: pd.DataFrame, numbers: list[Array] | list[float], errors: Array | str) -> pd.DataFrame:
        given = {name: rows[name].array for name in ("key", "time", "y")}
        return pd.DataFrame(given | {f"number{i}": values for i, values in enumerate(numbers)} | {"error": errors})


@dataclass(frozen=True)
class Monitoring(Work[MonitorBank]):
    """Rows are key, time, y, the further metrics y1, y2... and the inputs. `blank` is a bank without keys.

    The output is key, time, onset, the `EVENT_FIELDS` and, for several metrics, their contributions as JSON.
    """

    blank: MonitorBank

    def _model(self) -> BaseModel | None:
        return None if (inner := self.blank.filter) is None else inner.model

    def _fresh(self) -> MonitorBank:
        return self.blank.copy()

    def _take(self, bank: MonitorBank, rows: pd.DataFrame, inputs: dict[str, Array]) -> pd.DataFrame:
        if changes := {name: value for name, value in self.blank.options.items() if bank.options[name] != value}:
            bank.configure(**changes)
        names = self.settings.get("metrics")
        events, skipped = list[Event](), dict[int, str]()

        def take(places: Array) -> None:
            own, given = rows.iloc[places], {name: values[places] for name, values in inputs.items()}
            y = {name: own[f"y{j or ''}"].to_numpy() for j, name in enumerate(names)} if names else own["y"].to_numpy()
            reports = bank.update(y, own["key"].tolist(), self._times(own), inputs=given or None, errors="skip")
            events.extend(reports.events)
            skipped.update((int(places[row]), reason) for row, reason in reports.skipped.items())

        skipped.update(take_skipping(take, len(rows)))
        if skipped:
            log.warning(f"left out {len(skipped):,} of a batch's rows; of the first, {skipped[min(skipped)]}")
        events += self._absences(bank, np.delete(rows["time"].to_numpy(), list(skipped)))
        found = pd.DataFrame(map(self._row, events), columns=["key", "time", "onset", *EVENT_FIELDS])
        return found.assign(contributions=[json.dumps(event.contributions) for event in events]) if names else found

    def _absences(self, bank: MonitorBank, times: Array) -> list[Event]:
        """Moves all clocks to the last time that the batch's rows agree on: one row dated years ahead is not enough."""
        if bank.options["absent_after"] is None or not len(times):
            return []
        now = np.sort(times)[-3:][0].item()
        return bank.tick(as_date(now, self.zone) if self.dated else now).events

    def _row(self, event: Event) -> list[object]:
        def number(time: When) -> float:
            return microseconds_of(time) if isinstance(time, datetime.datetime) else float(time)

        return [event.key, number(event.time), number(event.onset_time), *(getattr(event, f) for f in EVENT_FIELDS)]
