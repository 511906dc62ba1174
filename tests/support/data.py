"""The series that tests read, as data frames."""

import os
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]


def table(name):
    """A series that the package or the tests ship."""
    path = ROOT / "tests" / "data" / f"{name}.csv"
    return pd.read_csv(path if path.exists() else ROOT / "streamssm" / "datasets" / path.name)


def outside_path(name):
    """A file or folder of the data that may not be redistributed; the test skips where it is absent."""
    folder = os.environ.get("STREAMSSM_OUTSIDE_DATA")
    if not folder or not Path(folder, name).exists():
        pytest.skip(f"{name} is not redistributed with streamssm; set STREAMSSM_OUTSIDE_DATA to a folder that holds it")
    return Path(folder, name)


def outside(name):
    return pd.read_csv(outside_path(f"{name}.csv"))
