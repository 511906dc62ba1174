"""A Spark job on this machine's loopback, from Parquet files to Parquet files, and the means to run and kill it.

    python -m tests.support.spark_job FOLDER QUERY...

runs each named query over FOLDER/in until that is used up, and writes its progress to FOLDER/QUERY.json.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import streamssm as ssm

MODEL = ssm.Model(ssm.Trend(0.1, 0.01), ssm.Gaussian(var=1.0))
LOOPBACK = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.session.timeZone": "UTC",
}
ENVIRONMENT = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def session():
    from pyspark.sql import SparkSession

    os.environ.update(ENVIRONMENT)
    spark = SparkSession.builder.master("local[2,4]").config(map=LOOPBACK).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    return spark


def write_input(folder, files, n_keys, steps):
    """Files of `steps` minutes for each key, with gaps, missing values and spikes, shuffled within each file."""
    rng, frames = np.random.default_rng(0), []
    (folder / "in").mkdir()
    keys = np.array([f"host-{i}" for i in range(n_keys)])
    for file in range(files):
        minute, which = np.divmod(np.arange(steps * n_keys) + file * steps * n_keys, n_keys)
        value = which + rng.normal(size=len(which)) + 30 * (rng.random(len(which)) < 1e-3)
        value[rng.random(len(which)) < 0.05] = np.nan
        time = pd.Timestamp("2025-01-01", tz="UTC").as_unit("us") + pd.to_timedelta(minute, "min")
        frames.append(
            pd.DataFrame({"key": keys[which], "time": time, "value": value}).sample(frac=0.98, random_state=0)
        )
        add_file(folder, file, frames[-1])
    return pd.concat(frames).sort_values(["time", "key"], ignore_index=True)


def add_file(folder, number, frame):
    frame.to_parquet(path := folder / "in" / f"{number}.parquet", index=False)
    os.utime(path, (1.7e9 + number,) * 2)  # Spark takes files in the order of these times


@contextlib.contextmanager
def job(folder, *queries):
    """The job in a process group of its own, which is killed outright on leaving, Java and workers included."""
    import psutil

    command = [sys.executable, "-m", "tests.support.spark_job", folder, *queries]
    with open(folder / "log", "ab") as log:
        process = subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=log, start_new_session=True)
    try:
        yield process
    finally:
        if process.poll() is None:
            workers = psutil.Process(process.pid).children(recursive=True)  # Spark puts them in another group
            os.killpg(process.pid, signal.SIGKILL)
            for worker in workers:
                with contextlib.suppress(psutil.NoSuchProcess):
                    worker.kill()
        process.wait()


def finish(folder, *queries):
    with job(folder, *queries) as process:
        assert process.wait(900) == 0, (folder / "log").read_text()[-5_000:]


def committed(folder, query):
    """The rows that the sink has committed; a killed batch may have left other files behind."""
    logs = [path for path in (folder / query / "_spark_metadata").iterdir() if path.name.isdigit()]
    entries = [json.loads(line) for path in logs for line in path.read_text().splitlines()[1:]]
    frames = [pd.read_parquet(folder / query / entry["path"].rpartition("/")[2]) for entry in entries]
    return pd.concat([frame for frame in frames if len(frame)]).sort_values(["time", "key"], ignore_index=True)


def main(folder, queries):
    from streamssm.integrations.spark import filter_stream, monitor_stream

    spark = session()
    source = spark.readStream.schema("key string, time timestamp, value double").option("maxFilesPerTrigger", 1)
    for name in queries:
        rows = source.parquet(f"{folder}/in")
        out = filter_stream(rows, MODEL, freq="min") if name == "filter" else monitor_stream(rows, buckets=8)
        sink = out.writeStream.option("checkpointLocation", f"{folder}/{name}-state").trigger(availableNow=True)
        query = sink.format("parquet").start(f"{folder}/{name}")
        query.awaitTermination()
        batches = [[batch.numInputRows, batch.batchDuration / 1000] for batch in query.recentProgress]
        Path(folder, f"{name}.json").write_text(json.dumps(batches))
    spark.stop()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
