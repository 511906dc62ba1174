"""Real local Spark. What needs no Spark is in test_buckets.py."""

import datetime
import json
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from tests.support import spark_job

pytestmark = pytest.mark.cluster
FILES = 4


@pytest.fixture(scope="module")
def restarted(tmp_path_factory):
    """The input and the folder of a job that was killed in the middle of its third batch, and then run to the end."""
    folder = tmp_path_factory.mktemp("spark")
    rows = spark_job.write_input(folder, FILES, n_keys=1_000, steps=150)
    ssm.Bank(spark_job.MODEL, freq="min").run(
        rows.value[:9], rows.key[:9], time=rows.time[:9]
    )  # compiles, once for all
    ssm.MonitorBank().update(rows.value[:9], rows.key[:9], rows.time[:9])
    with spark_job.job(folder, "filter") as process:
        deadline = time.monotonic() + 900
        while not (folder / "filter-state" / "offsets" / "2").exists():
            assert process.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()[-5_000:]
            time.sleep(0.05)
        time.sleep(0.5)
    assert 0 < len(spark_job.committed(folder, "filter")) < len(rows)
    spark_job.finish(folder, "filter", "monitor")
    return rows, folder


def test_the_output_equals_a_local_banks_after_a_kill(restarted):
    rows, folder = restarted
    found = spark_job.committed(folder, "filter")
    out = ssm.Bank(spark_job.MODEL, freq="min").run(rows.value, rows.key, time=rows.time, interval=0.95)
    expected = out.to_pandas().drop(columns=["key", "time"]).rename(columns=lambda name: name.replace(".", "_"))
    assert list(found) == [*rows, *expected, "error"]
    assert_array_equal(found.key, rows.key)
    assert_array_equal(found.time.to_numpy("datetime64[us]"), rows.time.to_numpy("datetime64[us]"))
    assert_array_equal(found[["value", *expected]], np.c_[rows.value, expected])
    assert found.error.isna().all()
    assert 0 < len(json.loads((folder / "filter.json").read_text())) <= FILES - 2


def test_the_events_equal_a_local_monitor_banks(restarted):
    rows, folder = restarted
    found = spark_job.committed(folder, "monitor")
    events = ssm.MonitorBank().update(rows.value, rows.key, rows.time).events
    assert len(events) > 300
    for name in ("key", "id", "status", "kind", "size", "score", "step"):
        assert found[name].tolist() == [getattr(event, name) for event in events]
    assert list(found.onset) == [event.onset_time.replace(tzinfo=None) for event in events]


@pytest.fixture(scope="module")
def spark():
    session = spark_job.session()
    yield session
    session.stop()


def stream_of(spark, folder, schema, rows):
    spark.createDataFrame(rows, schema).coalesce(1).write.parquet(str(folder / "in"))
    return spark.readStream.schema(schema).parquet(str(folder / "in"))


def test_other_columns_a_fitted_bank_and_bad_rows(spark, tmp_path):
    from streamssm.integrations.spark import filter_stream

    big, day = 2**62 + 1, [datetime.date(2024, 3, d) for d in range(1, 6)]
    model = ssm.Model(ssm.Level(1.0) + ssm.FixedEffects(["price"], [2.0]), ssm.Gaussian(1.0))
    bank = ssm.Bank(model, [big], params={"obs.var": [9.0]}, freq="D")
    bank.update([4.0], inputs={"price": 1.0}, time=day[1])
    good = [(7, day[0], 3, 1.0), (big, day[2], 5, 2.0), (7, day[3], None, None), (big, day[4], 8, 0.5)]
    bad = [(big, day[0], 1, 1.0), (None, day[0], 1, 1.0), (7, None, 1, 1.0), (7, day[4], 1, None)]
    stream = stream_of(spark, tmp_path, "`shop.id` long, day date, sold int, price float", bad + good[::-1])
    out = filter_stream(stream, bank, key="shop.id", time="day", value="sold", interval=None, buckets=2)
    sink = out.writeStream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    sink.format("memory").queryName("shops").start().awaitTermination()

    found = {(row[0], row.day): row for row in spark.table("shops").collect()}
    keys, times, y, price = zip(*good, strict=True)
    expected = bank.run(y, keys, {"price": price}, times)
    assert [(found[row[:2]].logp, found[row[:2]].level) for row in good] == list(
        zip(expected.logp, expected.mean[:, 0], strict=True)
    )
    for row, cause in zip(bad, ["earlier", "no key", "no time", "'price' is missing"], strict=True):
        assert cause in found[row[:2]].error
        assert found[row[:2]].logp is None
    assert len(found) == 8


def test_mistakes_are_named_before_the_query_starts(spark, tmp_path):
    from streamssm.integrations.spark import filter_stream, monitor_stream

    stream = spark.readStream.schema("key string, time timestamp, value double, logp string").parquet(str(tmp_path))
    for call, cause in [
        (lambda: filter_stream(stream, spark_job.MODEL), "freq="),
        (lambda: filter_stream(stream, spark_job.MODEL, freq="h", key="logp"), "two columns called 'logp'"),
        (lambda: monitor_stream(stream, value="load"), "no column 'load'"),
        (lambda: monitor_stream(stream, time="logp"), "must hold numbers, dates or timestamps"),
        (lambda: monitor_stream(spark.range(1)), "streaming data frame"),
    ]:
        with pytest.raises(ssm.DataError, match=cause):
            call()


def test_a_vector_with_rules_and_a_date_beyond_the_calendar(spark, tmp_path):
    from streamssm.integrations.spark import monitor_stream

    y = np.random.default_rng(0).normal(size=(400, 2))
    y[[300, 350], 1] = -40, 40
    times = [datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(minutes=i) for i in range(400)]
    rows = [("web", time, *values) for time, values in zip(times, y.tolist(), strict=True)]
    rows.append(("db", datetime.datetime(9999, 12, 31, 23, 59, 59, tzinfo=datetime.UTC), 1.0, 1.0))
    stream = stream_of(spark, tmp_path, "key string, time timestamp, cpu double, disk double", rows)
    out = monitor_stream(stream, value=["cpu", "disk"], buckets=2, direction="up", false_alarm_every="30d")
    sink = out.writeStream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    sink.format("memory").queryName("vector").start().awaitTermination()
    events = ssm.Monitor(None, "30d", direction="up").run({"cpu": y[:, 0], "disk": y[:, 1]}, time=times).events
    found = [(row.step, row.status, row.recovered, row.contributions) for row in spark.table("vector").collect()]
    assert found == [(event.step, event.status, event.recovered, event.contributions) for event in events] != []
