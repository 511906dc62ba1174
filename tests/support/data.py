"""The series that tests read, as data frames."""

from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
OUTSIDE = ROOT.parent / "shared" / "data" / "outside"


def table(name):
    """A series that the package or the tests ship."""
    path = ROOT / "tests" / "data" / f"{name}.csv"
    return pd.read_csv(path if path.exists() else ROOT / "streamssm" / "datasets" / path.name)


def outside(name):
    """A series that may not be redistributed; the test skips where it is absent."""
    path = OUTSIDE / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is not redistributed with streamssm, and was not found beside the checkout")
    return pd.read_csv(path)
