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
        (["--min-duration", "soon"], "--min-duration must be"),
        (["--warm-up", "1h"], "--warm-up"),
        (["--setting", "memroy=1"], "memory"),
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


def by_minute(columns):
    frame = pd.DataFrame(columns)
    frame.insert(0, "time", np.datetime64("2024-01-01T00:00") + np.arange(len(frame)))
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--direction down --min-size 1", {"direction": "down", "min_size": 1}),
        ("--min-duration 3min --accept-after 2h", {"min_duration": "3min", "accept_after": "2h"}),
        ("--warm-up 700 --seasons 1h,90 --min-ratio 0.1", {"warm_up": 700, "seasons": ["1h", 90], "min_ratio": 0.1}),
        ("--counter --setting memory=500", {"counter": True, "settings": ssm.MonitorSettings(memory=500)}),
    ],
)
def test_the_rules_are_the_monitors(cli, flags, options):
    result = cli("watch", "--false-alarm-every", "1h", *flags.split(), "--state", "s", data=by_minute({"y": Y}))
    monitor = ssm.Monitor(None, "1h", **options)
    events = monitor.run(Y, time=np.datetime64("2024-01-01T00:00") + np.arange(len(Y))).events
    assert result.events == [event.to_dict() for event in events]
    assert ssm.load("s").options == monitor.options


def test_a_wide_table_is_one_vector_and_scores_come_for_each_row(cli):
    columns = {"cpu": np.random.default_rng(1).normal(size=1000).round(4), "disk": Y + 20 * (np.arange(1000) == 500)}
    result = cli("watch", "--scores", data=by_minute(columns))
    expected = ssm.Monitor().run(columns, time=np.datetime64("2024-01-01T00:00") + np.arange(len(Y)))
    assert [line["score"] for line in result.events] == pytest.approx(expected.score)
    assert [line["alarm"] for line in result.events] == expected.alarm.tolist()
    line = result.events[500]
    assert line["alarm"] and line["value"]["disk"] > line["upper"]["disk"] > line["expected"]["disk"]
    assert next(iter(line["events"][0]["contributions"])) == "disk"
    assert "'value'" in cli("watch", data=by_minute({"value": Y, "other": Y})).err


def test_changed_rules_keep_what_was_learnt_and_are_remembered(cli):
    rows = SHIFT.splitlines(keepends=True)
    cli("watch", "--state", "s", "--direction", "up", data="".join(rows[:401]))
    result = cli("watch", "--state", "s", "--false-alarm-every", 20_000, data=SHIFT)
    assert "changed --false-alarm-every" in result.err and result.events[0]["step"] == 500
    monitor = ssm.load("s")
    assert (monitor.steps, monitor.false_alarm_every, monitor.options["direction"]) == (1000, 20_000, "up")


def test_a_key_that_stops_is_absent_however_the_rows_are_cut(cli):
    rows = ["t,host,y\n", *(f"{t},{host},1\n" for t in range(300) for host in "abc" if host != "b" or t < 200)]
    flags = ["watch", "--key", "host", "--absent-after", 20]
    (event,) = cli(*flags, data="".join(rows)).events
    assert (event["key"], event["kind"]) == ("b", "absent") and 219 <= event["time"] <= 225
    parts = [cli(*flags, "--state", "s", data="".join(rows[:n])).events for n in (333, 630, 641, 900)]
    assert [event for part in parts for event in part] == [event]


def test_a_pipe_that_falls_silent_is_absent(start):
    process = start("watch", "--absent-after", "1s")
    stamps = np.datetime64("2024-01-01T00:00:00.000") + 100 * np.arange(50)
    process.stdin.write("time,y\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    assert json.loads(process.stdout.readline())["kind"] == "absent"


def test_the_plot_of_a_vector_has_every_column(cli, tmp_path):
    data = "inbound,outbound\n" + "".join(f"{t % 5},{t % 7}\n" for t in range(60))
    assert cli("watch", "--plot", "both.svg", data=data).status == 0
    picture = (tmp_path / "both.svg").read_text()
    assert "inbound" in picture and "outbound" in picture
