"""Workers end with the process that started them, even if it is killed."""

import os
import select
import signal
import subprocess
import sys

import pytest

PROGRAM = """
import os, time
from streamssm.offline.fitting.many.workers import Processes, results
from streamssm.offline.parallel import parallel_map

def work(items):
    os.write(1, b"working\\n")
    time.sleep(60)

{call}
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("call", ["list(results(work, [0, 1], Processes(2), 1, 2))", "parallel_map(work, [0, 1], 2)"])
def test_no_worker_outlives_a_killed_parent(call):
    command = [sys.executable, "-c", PROGRAM.format(call=call)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0) as parent:
        assert parent.stdout.readline() == parent.stdout.readline() == b"working\n"
        parent.send_signal(signal.SIGKILL)
        parent.wait()
        # Every descendant holds the pipe, so it closes only when the last has gone.
        assert select.select([parent.stdout], [], [], 10)[0]
        assert parent.stdout.read() == b""
