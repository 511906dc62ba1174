"""The service as a process of its own, over HTTP and with its database, beside its budgets. It needs Linux's /proc.

A stand-in for Prometheus answers the polls. Its 10,000 series have a step of two seconds in place of a minute, and the
cost of each step is set against the minute that it stands for.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import orjson

from bench.harness import Row
from tests.support.service import START, Api, Mock, MockPrometheus, eventually, free_port

SERIES, STEPS, STEP = 10_000, 110, 2  # enough steps for one saving of every monitor
PUSHED_SERIES, PUSHED_ROWS, REQUEST_ROWS = 1_000, 1_200_000, 5_000


class Fleet(MockPrometheus):
    def __init__(self):
        super().__init__()
        rng = np.random.default_rng(0)
        self.series = [(labels(i), lambda t, level=10.0 + i: level + rng.normal()) for i in range(SERIES)]


def labels(i):
    return {"__name__": "latency", "job": "api", "instance": f"host-{i // 20}:9100", "route": f"/v1/thing/{i % 20}"}


@contextmanager
def running(folder, settings):
    """Gives the service, and a function that returns its CPU seconds so far and its peak megabytes."""
    service, hook, file = Api(f"http://127.0.0.1:{free_port()}"), Mock(), Path(folder, "streamssm.toml")
    file.write_text(
        f'listen = "{service.url.removeprefix("http://")}"\nwebhook = [{{ url = "{hook.url}" }}]\n{settings}'
    )
    with subprocess.Popen([sys.executable, "-m", "streamssm", "serve", file], stderr=subprocess.DEVNULL) as process:

        def usage():
            ticks = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
            peak = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
            return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak) * 1024 / 1e6

        try:
            eventually(service.is_up, 300)
            yield service, usage
        finally:
            process.kill()
            hook.stop()


def poll(folder, fleet, count):
    """The CPU seconds of each of so many steps, with a scrape of each, and the peak megabytes."""
    watch = f'name = "fleet", query = "latency", step = "{STEP}s", history = "{20 * STEP}s", delay = "0s"'
    with running(folder, f'prometheus.url = "{fleet.url}"\nwatch = [{{ {watch} }}]') as (service, usage):

        def steps():
            return service.watch("fleet")["rows"] // SERIES

        first, (before, _) = eventually(steps, 600), usage()
        scraped = first
        while scraped < first + count:
            time.sleep(0.5)
            for _ in range(scraped, scraped := min(steps(), first + count)):
                assert service.request("GET", "/metrics").text.count("\nstreamssm_score{") >= SERIES
        after, peak = usage()
    return (after - before) / count, peak


def polling():
    fleet = Fleet()
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = poll(folder, fleet, STEPS)
        fleet.series.append((labels(SERIES), fleet.series[0][1]))
        _, peak_again = poll(folder, fleet, 1)  # after a kill, and with a series more
    fleet.stop()
    return seconds / 60, max(peak, peak_again)


def pushing():
    rng, bodies = np.random.default_rng(0), []
    for first in range(0, PUSHED_ROWS, REQUEST_ROWS):
        values = enumerate(rng.normal(100, 1, REQUEST_ROWS).tolist(), first)
        lines = (
            {"labels": labels(i % PUSHED_SERIES), "time": START + i // PUSHED_SERIES * 60, "value": y}
            for i, y in values
        )
        bodies.append(b"\n".join(map(orjson.dumps, lines)))
    settings = 'watch = [{ name = "warm" }, { name = "pushed" }]'
    with tempfile.TemporaryDirectory() as folder, running(folder, settings) as (service, usage):
        service.push("warm", [{"time": START + 60 * i, "value": y} for i, y in enumerate(rng.normal(size=3_000))])
        start, (before, _) = time.perf_counter(), usage()
        for number, body in enumerate(bodies):
            service.push("pushed", body, key=str(number))
        seconds, (after, _) = time.perf_counter() - start, usage()
        assert service.watch("pushed")["rows"] == PUSHED_ROWS
    return seconds / PUSHED_ROWS * 1e6, (after - before) / PUSHED_ROWS * 1e6


def rows():
    elapsed, cpu = pushing()
    yield Row("service, a pushed row until it is acknowledged", elapsed, "50,000 a second", 20, "µs", 1)
    yield Row("service, CPU for a pushed row", cpu, "50,000 a second", 20, "µs", 1)
    share, peak = polling()
    yield Row("service, 10,000 series polled and scraped each minute", share, "budget", 0.1, "cores", 1)
    yield Row("service, peak memory for them", peak, "budget", 1_000, "MB", 1)
