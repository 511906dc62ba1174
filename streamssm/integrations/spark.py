"""Filters and monitors for every key of a Spark Structured Streaming frame.

Keys are hashed into buckets, and each bucket's bank lives as bytes in Spark's state store, which commits it together
with the batch. A group for each key would be hundreds of times slower.
"""

import datetime
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import Unpack

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.extras import needing
from streamssm.core.times import MICROSECOND, Times, Zone
from streamssm.core.types import FrequencyLike, Tree
from streamssm.core.values import whole_number
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.clocks import shared_timeline
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import tails
from streamssm.filters.handle import streams_of
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.options import Length, Options

with needing("spark", "the Spark integration"):
    import pandas as pd
    from pyspark.sql import Column, DataFrame, types
    from pyspark.sql import functions as sql
    from pyspark.sql.streaming import StatefulProcessor, StatefulProcessorHandle
    from pyspark.sql.streaming.stateful_processor import TimerValues

    from streamssm.integrations._buckets import EVENT_FIELDS, NO_KEY, NO_TIME, Filtering, Monitoring

__all__ = ["filter_stream", "monitor_stream"]

_PROVIDER = "spark.sql.streaming.stateStore.providerClass"
_ROCKSDB = "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider"
_NUMBERS = (types.NumericType, types.BooleanType)
_DATES = (types.TimestampType, types.TimestampNTZType, types.DateType)
_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"


def filter_stream(
    stream: DataFrame,
    model: BaseModel | Bank,
    *,
    key: str = "key",
    time: str = "time",
    value: str = "value",
    freq: FrequencyLike = None,
    snap: bool | None = None,
    interval: float | None = 0.95,
    buckets: int = 64,
) -> DataFrame:
    """A streaming frame with a row for each of `stream`'s, as a `Bank` of the model filters it.

    Parameters
    ----------
    stream : DataFrame
        A streaming frame, as from `spark.readStream`.
    model : model or Bank
        Its observation and inputs are single numbers, and the inputs are read from the columns of their names. A
        bank's keys, such as fitted ones, start from their own values and states.
    key, time, value : str
        The columns: text or whole numbers; numbers, dates or timestamps; and numbers.
    freq, snap
        As for a `Bank`. Dates need `freq`.
    interval : float or None
        The coverage of `lower` to `upper`. None leaves the forecast out.
    buckets : int
        The number of groups that the keys are hashed into.

    Returns
    -------
    DataFrame
        The key, time and value; `forecast`, `lower`, `upper` and `logp`; each state and its `_var`; and `error`, which
        says why a row was skipped.

    Examples
    --------
    With a streaming data frame `metrics`: `filter_stream(metrics, model, freq="min")`.
    """
    if not isinstance(model, Bank):
        model = Bank(model, freq=freq, snap=snap)
    elif freq is not None or snap:
        raise ValueError("a bank has its own freq and snap; do not give them again")
    if interval is not None:
        tails(interval)
    inputs = _input_columns(stream, model.model, 1)
    columns = _Columns(stream, key, time, [value], inputs)
    clock = shared_timeline(streams_of(model).streams.timeline, Times(np.zeros(1, int), columns.dated, columns.zone))
    settings = {"output": "filter", "inputs": inputs, "freq": clock.freq and str(clock.freq), "snap": clock.snap}
    work = Filtering(columns.settings(buckets) | settings, columns.dated, columns.zone, model, interval)
    numbers = {f"number{i}": name for i, name in enumerate(work.outputs)}
    names = [name.lower() for name in (key, time, value, *numbers.values(), "error")]
    if clash := [name for name in names if names.count(name) > 1]:
        raise DataError(f"the output would have two columns called {clash[0]!r}; rename the column or the component")
    fields = [f"time {columns.time_type}", "y double", *(f"{name} double" for name in numbers), "error string"]
    return columns.transformed(work, fields).select(
        *columns.restored(),
        sql.col("y").alias(value),
        *(sql.col(name).alias(shown) for name, shown in numbers.items()),
        "error",
    )


def monitor_stream(
    stream: DataFrame,
    *,
    key: str = "key",
    time: str = "time",
    value: str | Sequence[str] = "value",
    false_alarm_every: Length = 5_000,
    buckets: int = 256,
    filter: Filter | None = None,
    expire_after: Length | None = None,
    **options: Unpack[Options],
) -> DataFrame:
    """A streaming frame with a row for each event of a `MonitorBank` that takes `stream`.

    Parameters
    ----------
    stream : DataFrame
        A streaming frame, as from `spark.readStream`.
    key, time : str
        As for `filter_stream`. Rows without either are left out.
    value : str or sequence of str
        The column to watch, or several to watch as one vector.
    buckets : int
        The number of groups that the keys are hashed into.
    filter : Filter, optional
        Each key's forecaster is a copy of it. Its inputs are read from the columns of their names.
    false_alarm_every, expire_after, **options
        As for `MonitorBank`. A query that is started again with others keeps what it has learnt.

    Returns
    -------
    DataFrame
        The key and time; `onset`, as a time; an `Event`'s `id`, `status`, `kind`, `size`, `value`, `expected`, `lower`,
        `upper`, `score`, `lasting`, `step`, `recovered` and `reason`; and for a vector, the map `contributions`.

    Examples
    --------
    With a streaming data frame `metrics`: `monitor_stream(metrics, false_alarm_every="30d", direction="up")`.
    """
    blank = MonitorBank((), false_alarm_every, filter=filter, expire_after=expire_after, **options)
    values = [value] if isinstance(value, str) else list(value)
    inputs = [] if filter is None else _input_columns(stream, filter.model, len(values))
    columns = _Columns(stream, key, time, values, inputs)
    metrics = values if len(values) > 1 else None
    if clash := {key.lower(), time.lower()} & {"onset", *EVENT_FIELDS, *["contributions"] * bool(metrics)}:
        raise DataError(f"the output would have two columns called {clash.pop()!r}; rename the column")
    # What a worker would refuse in every batch is refused here.
    first = Times(np.zeros(1, int), True, columns.zone) if columns.dated else [0.0]
    blank.copy().update(np.full((1, len(values)), np.nan), [""], first, inputs=dict.fromkeys(inputs, 1.0) or None)
    settings = {"output": "events", "metrics": metrics, "filter": filter and type(filter).__name__}
    settings |= columns.settings(buckets) | {"inputs": inputs or None}
    moment = "long" if columns.dated else "double"
    fields = [f"time {moment}", f"onset {moment}", *(f"{name} {kind}" for name, kind in EVENT_FIELDS.items())]
    work = Monitoring(settings, columns.dated, columns.zone, blank)
    events = columns.transformed(work, fields + ["contributions string"] * bool(metrics))
    shares = [sql.from_json("contributions", "map<string, double>").alias("contributions")] if metrics else []
    return events.select(*columns.restored(), columns.as_time("onset").alias("onset"), *EVENT_FIELDS, *shares)


def _input_columns(stream: DataFrame, model: BaseModel, width: int) -> list[str]:
    system = bind(model)
    if system.obs_dim not in (None, width) or any(spec.shape for spec in system.inputs.values()):
        observation = "observation and inputs are single numbers" if width == 1 else f"observation has {width} entries"
        raise ModelError(f"these columns suit a model whose {observation}")
    return [name for name, spec in system.inputs.items() if spec.default is None or name in stream.columns]


class _Processor(StatefulProcessor):
    def __init__(self, work: Filtering | Monitoring) -> None:
        self.work = work

    def init(self, handle: StatefulProcessorHandle) -> None:
        self.state = handle.getValueState("bank", types.StructType([types.StructField("bytes", types.BinaryType())]))

    def handleInputRows(
        self, key: tuple[int], rows: Iterator[pd.DataFrame], timerValues: TimerValues
    ) -> Iterator[pd.DataFrame]:
        given = pd.concat(list(rows), ignore_index=True).drop(columns="bucket")
        if key[0] < 0:
            out = self.work.refused(key[0], given)
        else:
            before = self.state.get()
            after, out = self.work(None if before is None else bytes(before[0]), given)
            self.state.update((after,))
        if out is not None and len(out):
            yield out


class _Columns:
    """The user's columns, and their translation to and from the plain ones that a bucket takes."""

    def __init__(self, stream: DataFrame, key: str, time: str, values: list[str], inputs: list[str]) -> None:
        if not getattr(stream, "isStreaming", False):
            raise DataError("the first argument must be a streaming data frame, as from spark.readStream")
        self.stream, self.key, self.time, self.numbers = stream, key, time, [*values, *inputs]
        self._plain = [*(f"y{j or ''}" for j in range(len(values))), *(f"input{i}" for i in range(len(inputs)))]
        self._key_kind = self._kind(key, (types.StringType, types.IntegralType), "text or whole numbers")
        self._time_kind = self._kind(time, (types.NumericType, *_DATES), "numbers, dates or timestamps")
        for name in self.numbers:
            self._kind(name, _NUMBERS, "numbers")
        self.dated = isinstance(self._time_kind, _DATES)
        self.zone = _session_zone(stream) if isinstance(self._time_kind, types.TimestampType) else None
        self.key_type = "string" if isinstance(self._key_kind, types.StringType) else "long"
        self.time_type = "long" if self.dated or isinstance(self._time_kind, types.IntegralType) else "double"

    def _kind(self, name: str, allowed: tuple[type, ...], what: str) -> types.DataType:
        if name not in self.stream.columns:
            raise DataError(f"the stream has no column {name!r}; it has {', '.join(self.stream.columns)}")
        if not isinstance(kind := self.stream.schema[name].dataType, allowed):
            raise DataError(f"the column {name!r} must hold {what}, not {kind.simpleString()}; cast it")
        return kind

    def settings(self, buckets: int) -> Tree:
        return {"buckets": whole_number(buckets, "buckets", 1, ValueError), "keys": self.key_type, "dated": self.dated}

    def transformed(self, work: Filtering | Monitoring, fields: list[str]) -> DataFrame:
        session = self.stream.sparkSession
        if str(session.conf.get(_PROVIDER)).endswith(".HDFSBackedStateStoreProvider"):  # the default cannot run this
            session.conf.set(_PROVIDER, _ROCKSDB)
        key, time = sql.col(_quoted(self.key)).cast(self.key_type), self._plain_time()
        no_time = time.isNull() | ~(sql.abs(time.cast("double")) < float("inf"))
        faults = key.isNull().cast("long") * NO_KEY + no_time.cast("long") * NO_TIME
        bucket = sql.when(faults > 0, -faults).otherwise(sql.pmod(sql.xxhash64(key), sql.lit(work.settings["buckets"])))
        # One null would turn a whole column of integers into floats on its way to pandas.
        plain = self.stream.select(
            bucket.alias("bucket"),
            sql.coalesce(key, sql.lit(0).cast(self.key_type)).alias("key"),
            sql.coalesce(time, sql.lit(0).cast(self.time_type)).alias("time"),
            *(
                sql.col(_quoted(given)).cast("double").alias(name)
                for given, name in zip(self.numbers, self._plain, strict=True)
            ),
        )
        schema = ", ".join([f"key {self.key_type}", *fields])
        return plain.groupBy("bucket").transformWithStateInPandas(_Processor(work), schema, "Append", "None")

    def _plain_time(self) -> Column:
        time = _quoted(self.time)
        if isinstance(self._time_kind, types.TimestampType):
            return sql.unix_micros(time)
        if self.dated:
            return sql.expr(f"timestampdiff(MICROSECOND, {_EPOCH}, CAST({time} AS TIMESTAMP_NTZ))")
        return sql.col(time).cast(self.time_type)

    def as_time(self, name: str) -> Column:
        if isinstance(self._time_kind, types.TimestampType):
            return sql.timestamp_micros(name)
        later = f"{_EPOCH} + {name} * INTERVAL '0.000001' SECOND"
        return (sql.expr(later) if self.dated else sql.col(name)).cast(self._time_kind)

    def restored(self) -> list[Column]:
        return [sql.col("key").cast(self._key_kind).alias(self.key), self.as_time("time").alias(self.time)]


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def _session_zone(stream: DataFrame) -> Zone:
    """The zone whose calendar days and months follow."""
    name = str(stream.sparkSession.conf.get("spark.sql.session.timeZone"))
    if name in ("UTC", "Etc/UTC", "GMT", "Z"):
        return 0
    try:
        return zoneinfo.ZoneInfo(name).key
    except (ValueError, KeyError):
        try:
            offset = datetime.datetime.strptime(name.removeprefix("UTC").removeprefix("GMT"), "%z").utcoffset()
        except ValueError:
            raise DataError(f"set spark.sql.session.timeZone to a name such as Europe/Berlin, not {name!r}") from None
        return (offset or datetime.timedelta()) // MICROSECOND
