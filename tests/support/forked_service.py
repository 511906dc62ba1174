"""Starts `streamssm serve` for each line of input, and kills it at the next. A fork spares each start the imports."""

import os
import signal
import sys
from datetime import UTC, datetime

import numpy as np

from streamssm import MonitorBank
from streamssm.cli import main
from streamssm.service import points, server, watch  # noqa: F401

# So that kills also fall while monitors are saved and points are regrouped.
watch.JOURNAL_ROWS, points._MOST_NEW_POINTS = 2_000, 3_000

MonitorBank().update(np.arange(3_000.0) % 7 + np.arange(3_000) // 999, ["a"] * 3_000, datetime.now(UTC))
for _ in sys.stdin:
    if (child := os.fork()) == 0:
        os._exit(main(["serve"]))
    sys.stdin.readline()  # the end of the input kills it too
    os.kill(child, signal.SIGKILL)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
