"""`streamssm watch` prints the monitor's events as they happen."""

import json
import os
import pty

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.cli.trace import Trace
from tests.support.data import outside_path

Y = (np.random.default_rng(0).normal(size=1000) + 8 * (np.arange(1000) >= 500)).round(4)
SHIFT = "y\n" + "".join(f"{y}\n" for y in Y)


@pytest.mark.parametrize("flags", [[], ["-m", "level(0.001) + gaussian(1)"]])
def test_one_shift_is_one_incident(cli, flags):
    result = cli("watch", *flags, data=SHIFT)
    assert [event["step"] for event in result.events if event["status"] == "opened"] == [500]
    assert "1,000 rows, 1 incident" in result.err


def test_the_events_are_the_monitors(cli):
    expected = ssm.Monitor(false_alarm_every=100).run(Y).events
    assert cli("watch", "--false-alarm-every", 100, data=SHIFT).events == [event.to_dict() for event in expected]


@pytest.mark.parametrize("flags", [[], ["-m", "level(0.001) + gaussian(1)"]])
def test_keys_are_watched_apart_and_stay_text(cli, flags):
    data = "host,y\n" + "".join(f"calm,{y % 1}\n\x1b[31mweb,{y}\n" for y in Y)
    result = cli("watch", "--key", "host", "--plot", "hosts.svg", *flags, data=data)
    assert {(event["key"], event["step"]) for event in result.events if event["status"] == "opened"} >= {
        ("\x1b[31mweb", 500)
    }
    assert "\x1b" not in result.out + result.err
    assert os.path.getsize("hosts.svg") > 10_000


def test_time_may_stand_still_or_run_backwards(cli):
    minutes = np.r_[0:400, 388:700, [700] * 12, 900:1176] * 5
    data = pd.DataFrame({"time": np.datetime64("2024-01-01T00:00") + minutes, "y": Y}).to_csv(index=False)
    result = cli("watch", data=data)
    assert (result.status, "1,000 rows" in result.err) == (0, True)
    assert "line 402" in cli("watch", "-m", "level(1) + gaussian(1)", data=data).error


def test_every_nab_file_with_no_row_dropped(cli):
    paths = sorted(outside_path("nab").glob("*/*.csv"))
    assert paths
    for number, path in enumerate(paths):
        assert cli("watch", path, "--state", number).status == 0
        assert ssm.load(str(number)).steps == len(pd.read_csv(path))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--plot", "picture.doc"], "must end in"),
        (["--plot", "absent/picture.png"], "folder"),
        (["--particles", "10"], "need --model"),
    ],
)
def test_wrong_options(cli, flags, message):
    assert message in cli("watch", *flags, data=SHIFT).error


def test_a_long_trace_stays_small_and_keeps_its_spike():
    trace = Trace()
    for batch in range(100):
        y = np.zeros(5000)
        y[123] = 9 * (batch == 7)
        trace.add(None, y, y - 1, y + 1, y > 0)
    assert len(trace.bins) <= 20_000
    assert (trace.bins[:, 3].max(), list(trace.alarms)) == (9, [(35_123, 9)])


def test_an_event_is_flushed_at_once_and_a_terminal_gets_a_status_line(start):
    screen, terminal = pty.openpty()
    process = start("watch", stderr=terminal)
    process.stdin.write("".join(SHIFT.splitlines(keepends=True)[:502]))
    assert json.loads(process.stdout.readline())["status"] == "opened"
    shown = b""
    while b"\r501 rows, 1 incident, 1 still open; last" not in shown:
        shown += os.read(screen, 4096)
        assert len(shown) < 50_000
    os.close(terminal)
    os.close(screen)
