"""However a run with `--state` is cut short, the runs after it end where one whole run would."""

import errno
import os
import random
import signal
import sys
import time
import traceback

import numpy as np
import pytest

import streamssm as ssm
from streamssm.cli import main, stream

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
@pytest.mark.parametrize("kills", [3, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["kalman", "particle", "bank", "monitors"])
def test_kills_at_random_moments_lose_nothing(cli, monkeypatch, tmp_path, name, kills):
    whole = cli(*COMMANDS[name], "--state", "whole", data="".join(lines(1000 + 60 * kills)))
    monkeypatch.setattr(stream, "_BATCH_SECONDS", 0)  # a row a batch, so that every kill finds work half done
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
    monkeypatch.setattr(stream, "_BATCH_SECONDS", 0.2)
    assert os.waitpid(forked(arguments), 0)[1] == 0
    assert contents("s") == contents("whole")
    written = iter((tmp_path / "out").read_text().splitlines())
    assert all(line in written for line in whole.out.splitlines())  # each in turn, with any repeats between
    assert not list(tmp_path.glob(".*partial"))
