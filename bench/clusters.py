"""Spark's rows a second on two local cores, from Parquet to Parquet. Needs the `spark` extra and Java."""

import importlib.util
import json
import sys
import tempfile
from pathlib import Path

from bench.harness import Row

FILES, KEYS, STEPS = 4, 10_000, 100
TARGET_RATE = 100_000


def rows():
    if importlib.util.find_spec("pyspark") is None:
        print("Spark is not measured: pip install '.[spark]'", file=sys.stderr)
        return
    from tests.support import spark_job

    with tempfile.TemporaryDirectory() as name:
        spark_job.write_input(folder := Path(name), FILES, KEYS, STEPS)
        spark_job.finish(folder, "filter")
        batches = json.loads((folder / "filter.json").read_text())[1:]  # the first one starts the workers
    count, seconds = map(sum, zip(*batches, strict=True))
    workload = "Spark, 10,000 trends, batches of 10^6 rows"
    yield Row(workload, 1e6 * seconds / count, "100,000 rows a second", 1e6 / TARGET_RATE, "µs a row", 1)
