"""However a run with `--state` is cut short, the runs after it end where one whole run would."""

import errno
import os
import random
import signal
import subprocess
import sys
import time
import traceback

import numpy as np
import pytest

import streamssm as ssm
from streamssm.cli import main
from streamssm.io import limits
from streamssm.runtime import runner

LL = "level(1) + gaussian(1) + initial(0, 1)"
COMMANDS = {
    "kalman": ["filter", "-m", "trend(1, 0.1) + seasonal(4, 0.1) + gaussian(1)"],
    "particle": ["filter", "-m", LL, "--particles", "64"],
    "bank": ["filter", "-m", LL, "--key", "host"],
    "a filter a key": ["filter", "-m", LL, "--key", "host", "--method", "unscented"],
    "monitor": ["watch", "--false-alarm-every", "100"],
    "monitor of a filter": ["watch", "-m", LL, "--false-alarm-every", "100"],
    "monitors": ["watch", "--false-alarm-every", "100", "--key", "host"],
}


def lines(n, times="dates"):
    """Rows with gaps, repeated times, missing values and spikes."""
    rng = np.random.default_rng(0)
    steps = np.r_[0:20, 20 + rng.choice([0, 1, 1, 1, 1, 1, 2], n - 20).cumsum()]
    stamps = (np.datetime64("2024-01-01T00:00") + steps).astype(str) if times == "dates" else steps
    hosts = np.r_[["a"] * 20, rng.choice(["a", "b", "c"], n - 20)]
    y = np.where(rng.random(n) < 0.05, np.nan, rng.standard_t(2, n).round(3))
    rows = [f"{t}," * bool(times) + f"{host},{value}\n" for t, host, value in zip(stamps, hosts, y, strict=True)]
    return ["time," * bool(times) + "host,y\n", *rows]


def contents(path):
    with np.load(path) as archive:
        return {name: archive[name].tobytes() for name in archive.files}


@pytest.mark.parametrize("times", ["dates", "numbers", None])
@pytest.mark.parametrize("name", COMMANDS)
def test_a_growing_file_ends_as_the_whole_file_does(cli, name, times):
    rows = lines(300, times)
    whole = cli(*COMMANDS[name], "--state", "whole", data="".join(rows))
    parts = [cli(*COMMANDS[name], "--state", "parts", data="".join(rows[: n + 1])) for n in (1, 1, 20, 97, 98, 99, 300)]
    assert [part.status for part in parts] == [0] * 7
    assert "skipped 99 rows that the state had already taken" in parts[-1].err
    assert contents("parts") == contents("whole")
    answers = [line for part in parts for line in part.out.splitlines() if not line.startswith(("time,", "key,"))]
    assert answers[1:] == whole.out.splitlines()[-len(answers) + 1 :]
    assert len(answers) == len(whole.out.splitlines()) - (COMMANDS[name][0] == "filter")


def test_a_file_of_new_rows_goes_on_and_the_model_may_be_left_out(cli):
    cli("filter", "-m", LL, "--state", "s", data="t,y\n0,1\n1,2\n")
    assert cli("filter", "--state", "s", data="t,y\n2,3\n").column("level") == pytest.approx([2.384615])
    assert ssm.load("s").loglik == pytest.approx(-5.231598)
    assert "line 4" in cli("filter", "--state", "s", data="t,y\n3,3\n4,3\n1,4\n").error


@pytest.mark.parametrize(
    ("command", "rows"),
    [
        (
            ["filter", "-m", "level(1) + poisson + initial(0, 1)", "--particles", "50"],
            "0,1 1,-1 1,2 1,-1 1,3 9,-1 2,1 0,1 2,2 3,x 3,1",
        ),
        (["watch"], "0,1 1,2 2,3 3,4 4,5 5,5 6,6 7,1 5,2 6,3 7,4 7,5 6,1 8,6"),
    ],
)
def test_bad_and_late_rows_are_neither_lost_nor_taken_twice(cli, command, rows):
    rows = ["t,y", *rows.split()]
    cli(*command, "--errors", "skip", "--state", "whole", data="\n".join(rows))
    for n in range(2, len(rows) + 1):
        cli(*command, "--errors", "skip", "--state", "parts", data="\n".join(rows[:n]))
    assert contents("parts") == contents("whole")


def test_jitter_that_comes_after_a_regular_start(cli):
    rows = "time,y\n2024-01-01 00:00:00,1\n2024-01-01 00:01:00,2\n"
    cli(*COMMANDS["kalman"], "--state", "s", data=rows)
    assert cli("filter", "--state", "s", data=rows + "2024-01-01 00:02:01,3\n").status == 0
    assert ssm.load("s").time.second == 0


def test_a_mended_row_is_taken_up_where_the_run_stopped(cli):
    assert "line 3" in cli("filter", "-m", LL, "--state", "s", data="y\n1\n#DIV/0!\n3\n").error
    assert cli("filter", "-m", LL, "--state", "s", data="y\n1\n2\n3\n").column("level") == pytest.approx(
        [1.4, 2.384615]
    )


@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        (["filter", "-m", "level(2) + gaussian(1) + initial(0, 1)"], "y\n1\n2\n3\n", "another model"),
        (["filter", "--method", "particle"], "y\n1\n2\n3\n", "--method kalman"),
        (["watch"], "y\n1\n2\n3\n", "streamssm filter"),
        (["filter"], "t,y\n0,1\n", "no times"),
        (["filter"], "y\n7\n8\n9\n", "other rows"),
        (["filter"], "y\n1\n", "shorter"),
    ],
)
def test_a_state_of_something_else_is_refused_and_kept(cli, arguments, data, message):
    cli("filter", "-m", LL, "--state", "s", data="y\n1\n2\n")
    before = contents("s")
    assert message in cli(*arguments, "--state", "s", data=data).error
    assert contents("s") == before


def test_a_damaged_state_is_refused(cli, tmp_path):
    cli("filter", "-m", LL, "--state", "s", data="y\n1\n2\n")
    ssm.load("s").save("odd", extra={"command": "filter", "options": 3})
    (tmp_path / "s").write_bytes((tmp_path / "s").read_bytes()[:-40])
    for name in ("s", "odd"):
        assert "damaged" in cli("filter", "-m", LL, "--state", name, data="y\n1\n2\n").error


def test_a_full_disk_leaves_the_last_checkpoint(cli, monkeypatch, tmp_path):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cli("filter", "-m", LL, "--state", "s", data="y\n1\n2\n")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in cli("filter", "--state", "s", data="y\n1\n2\n3\n").error
    assert ssm.load("s").steps == 2
    assert {path.name for path in tmp_path.iterdir()} == {"data.csv", "s", "s.lock"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_running_process_holds_the_state_and_saves_it_on_a_signal(cli, start, number):
    process = start("filter", "-", "-m", LL, "--state", "s", "--checkpoint-every", 1000)
    process.stdin.write("y\n1\n2\n")
    assert [process.stdout.readline() for _ in range(3)][-1].startswith("1,2.0,")
    assert "in use" in cli("filter", "-m", LL, "--state", "s", data="y\n1\n").error
    process.send_signal(number)
    assert process.wait(30) == 128 + number
    assert ssm.load("s").steps == 2


def forked(arguments, stdin=None):
    """The command in a copy of this process, which has its code loaded, appending to the file `out`."""
    if pid := os.fork():
        return pid
    try:
        sys.stdout, sys.stderr = open("out", "a"), open("err", "a")  # noqa: SIM115
        sys.stdin = sys.stdin if stdin is None else open(stdin)  # noqa: SIM115
        os._exit(main(arguments))
    except BaseException:
        traceback.print_exc()
    os._exit(99)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_quiet_pipe_is_checkpointed_too(cli):
    cli("filter", "-m", LL, data="y\n1\n")
    out, into = os.pipe()
    os.write(into, b"y\n1\n2\n")
    pid = forked(["filter", "-m", LL, "--state", "s", "--checkpoint-every", "0.3"], stdin=out)
    try:
        wait_for(lambda: os.path.exists("s") and ssm.load("s").steps == 2)
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        os.close(out)
        os.close(into)
    assert cli("filter", "--state", "s", data="y\n1\n2\n3\n").column("level") == pytest.approx([2.384615])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "kills", [3, pytest.param(100, marks=pytest.mark.slow), pytest.param(250, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("name", ["kalman", "particle", "bank", "monitors"])
def test_kills_at_random_moments_lose_nothing(cli, monkeypatch, tmp_path, name, kills):
    whole = cli(*COMMANDS[name], "--state", "whole", data="".join(lines(1000 + 60 * kills)))
    monkeypatch.setattr(runner, "_BATCH_SECONDS", 0)  # a row a batch, so that every kill finds work half done
    arguments = [*COMMANDS[name], "data.csv", "--state", "s", "--checkpoint-every", "0.002"]
    chance, state = random.Random(0), tmp_path / "s"
    for _ in range(kills):
        before = state.exists() and state.stat().st_mtime_ns
        pid = forked(arguments)
        try:
            wait_for(lambda: (state.exists() and state.stat().st_mtime_ns) != before)  # noqa: B023
            time.sleep(chance.uniform(0, 0.01))
        finally:
            os.kill(pid, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
    monkeypatch.setattr(runner, "_BATCH_SECONDS", 0.2)
    assert os.waitpid(forked(arguments), 0)[1] == 0
    assert contents("s") == contents("whole")
    written = iter((tmp_path / "out").read_text().splitlines())
    assert all(line in written for line in whole.out.splitlines())  # each in turn, with any repeats between
    assert not list(tmp_path.glob(".*partial"))


def test_new_rows_after_one_dated_years_ahead_are_taken(cli):
    def table(minutes, y):
        stamps = np.datetime64("2024-01-01T00:00") + np.array(minutes)
        return "time,y\n" + "".join(f"{t},{value:.4f}\n" for t, value in zip(stamps, y, strict=True))

    minutes, y = np.arange(3000), np.random.default_rng(0).normal(size=3000)
    minutes[1000], y[2800] = 10**7, 30
    whole = cli("watch", data=table(minutes, y))
    parts = [
        cli("watch", "--state", "s", data=table(minutes[own], y[own])) for own in np.split(np.arange(3000), [2500])
    ]
    assert parts[0].events + parts[1].events == whole.events
    assert any(event["step"] == 2800 for event in parts[1].events)


def test_rows_that_a_filter_cannot_take_after_one_dated_years_ahead_are_refused_aloud(cli):
    cli("filter", "-m", LL, "--state", "s", data="t,y\n0,1\n1,2\n9999,3\n")
    assert "earlier" in cli("filter", "--state", "s", data="t,y\n3,1\n4,2\n").error


@pytest.mark.parametrize(
    ("flags", "table"),
    [
        ([], "t,y\n1,1250\n2,1251\n3,1249\n4,1252\n"),
        ([], "time,y\n2024-01-01,1250\n2024-01-03,1251\n2024-01-05,1249\n"),
        ([], "y\n1250\n1251\n1249\n"),
        (["--key", "host"], "y,host\n1,web\n2,web2\n3,web\n"),
        (["--key", "host", "--method", "unscented"], "t,y,host\n1,1,web\n1,2,web2\n2,3,web\n"),
    ],
)
def test_a_file_may_be_read_at_every_byte_of_its_writing(cli, flags, table):
    cli("filter", "-m", LL, *flags, "--state", "whole", data=table)
    for size in range(table.index("\n") + 1, len(table) + 1):
        cli("filter", "-m", LL, *flags, "--errors", "skip", "--state", "parts", data=table[:size])
    np.testing.assert_equal(*(vars_of(ssm.load(name)) for name in ("parts", "whole")))


def vars_of(item):
    if hasattr(item, "__iter__"):
        return {key: vars_of(item[key]) for key in item}
    return item.steps, item.time, item.mean, item.loglik


def test_a_finished_file_with_no_last_line_end_is_read_whole_and_once(cli):
    assert len(cli("filter", "-m", LL, "--state", "s", data="t,y\n1,5\n2,6").rows) == ssm.load("s").steps == 2
    assert not cli("filter", "--state", "s", data="t,y\n1,5\n2,6").rows
    assert len(cli("filter", "--state", "s", data="t,y\n3,7").rows) == ssm.load("s").steps - 2 == 1


def test_the_columns_are_remembered(cli):
    header = "t,host,value,latency\n"
    cli("filter", "-m", LL, "-c", "latency", "--key", "host", "--state", "s", data=header + "1,a,5,100\n")
    (row,) = cli("filter", "--state", "s", data=header + "2,a,6,200\n").rows
    assert (row["key"], row["y"]) == ("a", "200.0")
    assert "latency" in cli("filter", "--state", "s", data="t,host,value\n3,a,7\n").error


def test_all_new_takes_what_would_be_passed_over_or_refused(cli):
    for table in ("y\n1\n2\n", "t,y\n1,1\n1,2\n"):
        for data, flags in ((table, []), (table, ["--all-new"])):
            assert cli("filter", "-m", LL, "--state", table[0], *flags, data=data).status == 0
        assert ssm.load(table[0]).steps == 4


@pytest.mark.parametrize("command", [["watch"], ["filter", "-m", LL], ["filter", "-m", LL, "--method", "unscented"]])
def test_silent_keys_expire_and_are_not_taken_again(cli, monkeypatch, command):
    monkeypatch.setattr(limits, "SEPARATE_KEYS", 20)
    stamps = np.datetime64("2024-01-01T00:00") + np.arange(600)
    rows = ["time,pod,y\n", *(f"{t},pod{i // 3},{i % 5}\n" for i, t in enumerate(stamps))]
    flags = [*command, "--key", "pod", "--expire-after", "10min"]
    for n in (301, 601):
        result = cli(*flags, "--state", "s", data="".join(rows[:n]))
    assert result.status == 0 and "skipped 300 rows" in result.err
    assert list(ssm.load("s")) == [f"pod{k}" for k in range(195, 200)]
    assert "duration" in cli(*command, "--key", "pod", "--expire-after", 5, data="".join(rows)).error


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("times", ["dates", None])
def test_a_file_is_followed_through_rotation_and_restarts(cli, tmp_path, times):
    header, *rows = lines(140, times)
    log, command = tmp_path / "app.log", ["filter", "-m", LL, "--key", "host"]
    whole = cli(*command, data=header + "".join(rows))

    def append(path, text, until=None):
        with open(path, "a") as file:
            file.write(text)
        wait_for(lambda: until is None or (os.path.exists("s") and ssm.load("s").steps.sum() == until))

    def following():
        return forked([*command, "app.log", "--follow", "--state", "s", "--checkpoint-every", "0"])

    append(log, header + "".join(rows[:20]) + rows[20][:-3])
    pid = following()
    try:
        append(log, "", until=20)
        append(log, rows[20][-3:] + "".join(rows[21:30]), until=30)
        log.rename("app.log.1")  # and the writer goes on for a while with the file that it has open
        log.touch()
        append("app.log.1", "".join(rows[30:40]), until=40)
        append(log, header + "".join(rows[40:60]), until=60)
        os.rename("app.log.1", "app.log.2")
        (tmp_path / "app.log.1").write_text(log.read_text() + "".join(rows[60:70]))  # copied, then emptied in place
        log.write_text("")
        append(log, "".join(rows[70:90]), until=90)
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        append(log, "".join(rows[90:100]))
        log.rename("app.log-20240101")
        append("app.log-20240102", header + "".join(rows[100:120]))
        append(log, header + "".join(rows[120:]))
        pid = following()
        append(log, "", until=140)
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    assert (tmp_path / "out").read_text() == whole.out


def test_a_stalled_reader_does_not_keep_it_from_ending_saved(cli, start, tmp_path):
    whole = cli("filter", "-m", LL, data="y\n" + "1\n2\n" * 20_000).out.splitlines()
    process = start("filter", "data.csv", "-m", LL, "--state", "s", "--checkpoint-every", 1000)
    written = [process.stdout.readline() for _ in range(200)]
    process.send_signal(signal.SIGTERM)
    assert process.wait(20) == 128 + signal.SIGTERM
    written += process.stdout.readlines()
    assert 100 < (steps := ssm.load("s").steps) < len(written)
    assert cli("filter", "data.csv", "--state", "s").out.splitlines()[1:] == whole[1 + steps :]


def test_a_signal_ends_work_that_python_cannot_interrupt(tmp_path):
    script = (
        "import hashlib; from streamssm.cli import signals\n"
        "with signals.handled(), signals.held():\n"
        "    signals.before_forced_exit(lambda: print('saved', flush=True))\n"
        "    print('busy', flush=True); hashlib.pbkdf2_hmac('sha1', b'', b'', 10**9)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            process.send_signal(signal.SIGINT)
            assert (process.wait(20), process.stdout.read()) == (130, "saved\n")
        finally:
            process.kill()
