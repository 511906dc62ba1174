"""What a terminal shows while a kernel compiles, read from a real one."""

import logging
import os
import re
import subprocess
import sys

import numba
import pytest

from streamssm._jit import cache, notice
from streamssm._jit.decorators import kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
# The block lasts until the notice has been asked for a few times, however busy the machine is.
WAIT = """
import sys, threading, time
from streamssm._jit import notice
def wait():
    with notice.compiling("streamssm.kernels.kalman.filtering", "update", ()):
        time.sleep(1.2)
"""
DRAWING = re.compile(r"\x1b7\x1b\[\?7l(.*?)\x1b\[K\x1b\[\?7h\x1b8")


def at_a_terminal(code, **environment):
    """What the code sends to a terminal on standard error, and to a pipe on standard output."""
    ours, theirs = pytest.importorskip("pty").openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"} | environment
    command = [sys.executable, "-c", WAIT + code]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):  # which is how a terminal ends
            while chunk := terminal.read(4096):
                shown += chunk
            raise OSError
        out = process.stdout.read()
    assert process.returncode == 0, shown
    return shown.decode(), out


def test_it_ticks_after_the_cursor_and_is_erased():
    shown, out = at_a_terminal("print('begun', end='', file=sys.stderr); wait(); print(', ended', file=sys.stderr)")
    lines = DRAWING.findall(shown)
    assert all(re.fullmatch(r"streamssm: compiling the Kalman filter for its first use, \d+\.\d s", x) for x in lines)
    assert len(set(lines)) > 1
    assert (DRAWING.sub("", shown), out) == ("begun\x1b[K, ended\r\n", b"")


@pytest.mark.parametrize(
    ("code", "environment"),
    [
        ("wait()", {"STREAMSSM_COMPILE_NOTICE": "0"}),
        ("wait()", {"TERM": "dumb"}),
        ("threading.Thread(target=wait).start()", {}),
        ("import multiprocessing as m; m.get_context('fork').Process(target=wait).start()", {}),
    ],
    ids=["turned off", "dumb terminal", "background thread", "worker"],
)
def test_it_keeps_out_of_the_way(code, environment):
    assert at_a_terminal(code, **environment) == ("", b"")


def test_a_pipe_gets_nothing():
    done = subprocess.run([sys.executable, "-c", WAIT + "wait()"], capture_output=True, check=True)
    assert done.stdout + done.stderr == b""


def test_a_bar_shows_it_on_a_line_of_its_own():
    code = "from streamssm.core.progress import tracking\nwith tracking(None, 'Fitting', 2): wait()"
    shown, _ = at_a_terminal(code)
    assert "\r\nstreamssm: compiling the Kalman filter" in shown and not DRAWING.search(shown)
    assert "compiling" not in shown.rpartition("Fitting")[2]


def test_a_command_shows_any_threads_work_in_the_place_of_its_status():
    code = """
from streamssm.cli import console
with console.logging_as_notes():
    console.show_status("reading")
    (thread := threading.Thread(target=wait)).start()
    thread.join()
"""
    shown, _ = at_a_terminal(code)
    assert DRAWING.search(shown) and DRAWING.sub("", shown) == "\rreading\x1b[K\r\x1b[K\x1b[K"


def test_the_log_names_the_outer_kernel_once_and_a_failure_leaves_nothing(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path])
    caplog.set_level(logging.DEBUG, "streamssm.compile")
    with pytest.raises(numba.TypingError):
        kernel(lambda x: x.nothing)(1.0)
    assert list(tmp_path.iterdir()) == []
    inner = kernel(lambda x: x + 1)
    assert kernel(lambda x: 2 * inner(x))(1.0) == 4
    (message,) = caplog.messages
    assert re.fullmatch(r"compiled your kernel in \d+\.\d s: .*<lambda>\(float64,\)", message)


def test_the_longest_name_gives_the_subject():
    assert notice.subject_of("streamssm.filters.gaussian.laplace.steps") == "the Laplace filter"
    assert notice.subject_of("streamssm.filters.something.new") == "the filter"
