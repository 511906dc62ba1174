"""The scenes of `streamssm demo`. Each streams one series, and gives the lines that tell what came of it."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

import streamssm as ssm
from streamssm import datasets
from streamssm.core.types import Array

if TYPE_CHECKING:
    from streamssm.monitoring.report import Report

Item = TypeVar("Item", bound="ssm.Filter | ssm.Monitor")
Row = TypeVar("Row")

NEXT = """Next, on your own data:
  streamssm watch metrics.csv
  streamssm filter data.csv --model "level(var=1) + gaussian(var=10)"
"""


def play() -> Generator[str, None, None]:
    """The text of each scene. Those with the most to compile get ready in processes of their own meanwhile."""
    with ExitStack() as stack:
        aside = {scene: _start_aside(scene, stack) for scene in (nyse, incident) if (os.cpu_count() or 1) > 1}
        for scene in (nile, nyse, flu, incident):
            text = aside[scene].communicate("\n")[0] if scene in aside else ""
            yield text or "\n".join(scene()) + "\n"  # if it failed there, it shows why here


def _start_aside(scene: Callable[[], Iterator[str]], stack: ExitStack) -> subprocess.Popen[str]:
    encoding = sys.stdout.encoding or "ascii"
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, scene.__name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        encoding=encoding,
        env=os.environ | {"PYTHONIOENCODING": encoding},
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def nile() -> Iterator[str]:
    data = datasets.nile()
    model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    f, rows, speed = _stream(lambda: ssm.KalmanFilter(model), data.y, lambda f, logp: (logp, f.mean[0]))
    logp, level = np.array(rows).T
    drop = int(np.argmin(level[5:] - level[:-5]))
    low, high = (end[0] for end in f.forecast().interval(0.95))
    yield f"Nile: {len(data.y)} yearly flows through a Kalman filter"
    yield _chart("flow", data.y)
    yield _chart("level", level)
    yield (
        f"  The level fell fastest from {data.time[drop]} to {data.time[drop + 5]}: {level[drop]:.0f} to "
        f"{level[drop + 5]:.0f}. The greatest surprise was {data.time[np.argmin(logp)]}."
    )
    yield f"  Log-likelihood {f.loglik:.4f}; {data.time[-1] + 1} is forecast at {low:.0f} to {high:.0f} (95%)."
    yield f"  {speed}."


def nyse() -> Iterator[str]:
    data, n = datasets.nyse(), 10_000
    model = ssm.Model(ssm.AR(1, coef=[0.96], var=0.05, mean=-9.7), ssm.Volatility())
    f, rows, speed = _stream(lambda: ssm.ParticleFilter(model, n_particles=n, seed=1), data.y, lambda f, _: f.mean[0])
    volatility = np.exp(np.array(rows) / 2)
    peak, worst = int(volatility.argmax()), int(data.y.argmin())
    yield f"NYSE: {len(data.y):,} daily returns through a {n:,}-particle volatility filter"
    yield _chart("|return|", np.abs(data.y))
    yield _chart("volatility", volatility)
    yield (
        f"  Daily volatility is usually {np.median(volatility):.1%}. It peaked at {volatility[peak]:.1%} on day "
        f"{data.time[peak]}; the worst return was {data.y[worst]:.1%}, on day {data.time[worst]}."
    )
    yield f"  Log-likelihood {f.loglik:.1f}."
    yield f"  {speed}, or {speed.seconds / n * 1e9:.1f} ns a particle."


def flu() -> Iterator[str]:
    data = datasets.flu()
    model = ssm.Switching([_flu_regime(0), _flu_regime(1)], [[0.75, 0.25], [0.25, 0.75]])
    _, rows, speed = _stream(lambda: ssm.SwitchingFilter(model), data.y, lambda f, _: f.regime_probs[1])
    chance = np.array(rows)
    onsets = data.time[np.diff(chance > 0.5, prepend=False) & (chance > 0.5)]
    yield f"Flu: {len(data.y)} months of US deaths through a filter with two regimes, normal and epidemic"
    yield _chart("deaths", data.y)
    yield _chart("epidemic", chance)
    yield f"  Epidemics found as they began, with no sight of later months: {len(onsets)}."
    yield "  " + " ".join(np.datetime_as_string(onsets, "M"))
    yield f"  {speed}."


def _flu_regime(epidemic: int) -> ssm.Model:
    """Shumway and Stoffer's example 6.17. The states are a cycle, its lag, an epidemic's excess, and a constant."""
    return ssm.LinearGaussian(
        transition=[[1.406, -0.622, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]],
        design=[[1, 0, epidemic, 1]],
        state_cov=np.diag([0.0231**2, 0, 0.112**2, 0]),
        obs_cov=0.0,
        intercept=[0, 0, 0.21, 0],
        initial=(0.0, 0.1),
        initial_lag=1,
    )


def incident() -> Iterator[str]:
    data = datasets.nyse()
    _, rows, speed = _stream(ssm.Monitor, data.y, lambda _, report: cast("Report", report))
    opened = [event for report in rows for event in report.events if event.status == "opened"]
    yield "NYSE again: the default monitor, with no model and no tuning"
    yield _chart("score", np.array([report.score for report in rows]))
    for event in opened:
        yield (
            f"  Day {data.time[event.step]}: incident {event.id}, a return of {event.value:+.1%} where "
            f"{event.lower:+.1%} to {event.upper:+.1%} was ordinary."
        )
    yield f"  {speed}."


class _Speed:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def __str__(self) -> str:
        return f"{self.seconds * 1e6:.2f} microseconds an update, {1 / self.seconds:,.0f} updates a second"


def _stream(make: Callable[[], Item], ys: Array, read: Callable[[Item, object], Row]) -> tuple[Item, list[Row], _Speed]:
    """Two passes: the first compiles and reads off each step; the second times `update` alone."""
    item, values = make(), ys.tolist()
    rows = [read(item, item.update(y)) for y in values]
    update = make().update
    update(values[0])
    start = time.perf_counter()
    for y in values[1:]:
        update(y)
    return item, rows, _Speed((time.perf_counter() - start) / (len(values) - 1))


def _chart(label: str, values: Array, width: int = 66) -> str:
    """A chart on one line, of the greatest value in each stretch."""
    bars = "▁▂▃▄▅▆▇█" if (sys.stdout.encoding or "").lower().startswith("utf") else "_.-:=+*#"
    peaks = np.maximum.reduceat(values, np.arange(width) * len(values) // width)
    heights = np.interp(peaks, (peaks.min(), peaks.max()), (0, len(bars) - 1)).round().astype(int)
    return f"  {label:<11}{''.join(bars[height] for height in heights)}"


if __name__ == "__main__":
    _scene = globals()[sys.argv[1]]
    list(_scene())
    if sys.stdin.readline():  # its turn has come, so no other scene is being timed
        print(*_scene(), sep="\n")
