"""Both sides of docs/migrating.md give the same numbers. The other libraries come with the bench extra."""

import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

START, *SECTIONS = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text("utf-8").split("\n## From ")


def both_sides(library):
    pytest.importorskip(library)
    text, names = START + next(section for section in SECTIONS if section.startswith(library)), {}
    exec("\n".join(re.findall(r"^```py(?:thon)?\n(.*?)^```", text, re.DOTALL | re.MULTILINE)), names)
    return names


def test_filterpy():
    v = both_sides("filterpy")
    assert_allclose(v["f"].mean, v["kf"].x)
    assert_allclose(v["f"].cov, v["kf"].P)
    assert_allclose(v["f"].loglik, v["total"])


def test_statsmodels():
    """statsmodels' search stops a little short of the maximum."""
    v = both_sides("statsmodels")
    assert 0 <= v["fit"].loglik - v["result"].llf < 1e-3
    assert_allclose(v["smoothed"].mean[:, 0], v["level"], rtol=2e-3)
    assert_allclose([v["lower"], v["upper"]], v["interval"].T, rtol=5e-3)
    assert_allclose(v["live"].mean, v["later"].filtered_state[:, -1], rtol=2e-3)
