"""Fixtures that run the commands."""

import csv
import io
import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

from streamssm.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def events(self):
        return [json.loads(line) for line in self.out.splitlines()]

    def column(self, name):
        return np.array([float(row[name] or "nan") for row in self.rows])

    @property
    def error(self):
        """The one line that a failure ends with."""
        assert self.status != 0
        (line,) = (line for line in self.err.splitlines() if line.startswith("streamssm: error: "))
        return line


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder. `data` is written to a file, which becomes the input."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, data=None):
        if data is not None:
            (tmp_path / "data.csv").write_text(data, encoding="utf-8")
            arguments = (arguments[0], "data.csv", *arguments[1:])
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture
def start(tmp_path):
    """Starts a command as a process of its own, with pipes unless told otherwise."""
    started = []

    def run(*arguments, **options):
        options = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | options
        command = [sys.executable, "-m", "streamssm", *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, bufsize=1, **options))
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()
