"""The demo: bundled real series, pushed to the service on a quickened clock."""

import asyncio
import csv
import time
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import orjson

from streamssm.core.types import Tree
from streamssm.monitoring.monitor import Monitor
from streamssm.service.config import Config, WatchConfig, config_of
from streamssm.service.engine import Engine
from streamssm.service.pushing import push


class _Replay(NamedTuple):
    """`columns` gives the labels of each column of the file. The replay joins it after `least_rows` or more."""

    file: str
    columns: dict[str, dict[str, str]]
    least_rows: int
    seconds: int  # between rows
    watch: Tree


_REPLAYS = [
    _Replay(
        "nyse.csv",
        {"return": {"exchange": "New York", "measure": "daily return"}},
        least_rows=1_100,
        seconds=5,
        watch={
            "name": "stock-returns",
            "description": "Returns of the New York Stock Exchange from 1984, with the crash of October 1987, at a "
            "trading day every 5 seconds. From the S+GARCH module (1998), by way of Shumway and Stoffer.",
        },
    ),
    _Replay(
        "uk_seatbelts.csv",
        {"drivers": {"country": "Great Britain", "who": "car drivers"}},
        least_rows=171,
        seconds=120,
        watch={
            "name": "road-casualties",
            "description": "Drivers killed or seriously injured from 1969, at a month every 2 minutes. Seat belts "
            "became compulsory in February 1983. From Harvey (1989).",
            "false_alarm_every": 100,
            "warm_up": 36,
        },
    ),
    _Replay(
        "polio.csv",
        {"cases": {"country": "United States", "disease": "polio"}},
        least_rows=150,
        seconds=120,
        watch={
            "name": "polio-cases",
            "description": "Polio cases from 1970, at a month every 2 minutes. From the Centers for Disease Control, "
            "by way of Zeger (1988).",
            "direction": "up",
            "false_alarm_every": 200,
        },
    ),
    _Replay(
        "la_mortality.csv",
        {
            column: {"city": "Los Angeles", "measure": name}
            for column, name in {"cmort": "Heart deaths", "tempr": "Temperature", "part": "Particulates"}.items()
        },
        least_rows=140,
        seconds=60,
        watch={
            "name": "city-health",
            "description": "Cardiovascular deaths, temperature and particulates in Los Angeles from 1970, watched as "
            "one, at a week every minute. From the LA pollution study, by way of Shumway and Stoffer.",
            "join": ["city"],
            "false_alarm_every": 100,
            "seasons": [52],
            "warm_up": 104,
        },
    ),
]


def configuration(folder: str, listen: str | None) -> Config:
    data: Tree = {"state": folder, "watch": [replay.watch for replay in _REPLAYS]}
    return config_of(data | ({"listen": listen} if listen else {}), Path(folder))


async def replay(engine: Engine) -> None:
    """Pushes each series' past at once, and then its other rows as their times come."""
    now = int(time.time())
    await asyncio.gather(*(_push_rows(engine, one, now) for one in _REPLAYS))


async def _push_rows(engine: Engine, replay: _Replay, now: int) -> None:
    text, name = resources.files("streamssm.datasets").joinpath(replay.file).read_text("utf-8"), replay.watch["name"]
    rows = [{column: float(row[column]) for column in replay.columns} for row in csv.DictReader(text.splitlines())]
    past, lines = await asyncio.to_thread(_opening, engine.configs[name], rows, replay.least_rows), []
    for i, row in enumerate(rows):
        at = now + (i - past) * replay.seconds
        lines += [{"labels": replay.columns[column], "time": at, "value": value} for column, value in row.items()]
        if i >= past:
            await asyncio.sleep(at - time.time())
            await push(engine, name, b"\n".join(map(orjson.dumps, lines)))
            lines = []


def _opening(watch: WatchConfig, rows: list[dict[str, float]], least: int) -> int:
    """The row that is the present as the demo starts. For joined series it is early in their strongest incident."""
    if watch.join is None:
        return least
    opened = [event for event in Monitor(**watch.monitor_options()).run(rows).events if event.status == "opened"]
    strongest = max((event for event in opened if event.step >= least), key=lambda event: event.score, default=None)
    return least if strongest is None else min(strongest.step + 2, len(rows) - 1)
