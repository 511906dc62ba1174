"""Numbers read back exactly, and text stays text."""

import csv
import fcntl

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamssm.io import writers
from streamssm.io.writers import csv_text, csv_texts, number_rows, time_texts


@settings(max_examples=100, derandomize=True)
@given(st.lists(st.tuples(st.floats(), st.floats()), max_size=5))
def test_numbers_read_back_exactly(rows):
    back = [[float(cell or "nan") for cell in row.split(",")] for row in number_rows(np.array(rows))]
    np.testing.assert_array_equal(back, rows)


@settings(max_examples=300, derandomize=True)
@given(st.text(st.sampled_from([*"=+-@a1,;\"' \t\r\n\0\x1b\x9b\u202eé"]), min_size=1, max_size=6))
def test_text_is_one_harmless_cell(text):
    (cell,) = csv_texts([text])
    assert cell == csv_text(text)
    assert cell.isprintable()
    assert len(next(csv.reader([cell]))) == 1
    for delimiter in ",;":
        for shown in next(csv.reader([f"0,{cell}"], delimiter=delimiter)):
            assert not shown.startswith(("=", "@", "+", "-")) or shown[1:].isdigit()


@pytest.mark.parametrize(
    ("times", "dates_only", "texts"),
    [
        (np.array(["9999-12-31"], "M8[us]"), True, ["9999-12-31"]),
        (np.array([1871, 0.5, 10.05]), False, ["1871", "0.5", "10.05"]),
        (np.array(["2024-01-31", "2024-02-01T06"], "M8[us]"), True, ["2024-01-31", "2024-02-01 06:00:00"]),
        (np.array(["1871-01-31T00:00:00.25"], "M8[us]"), False, ["1871-01-31 00:00:00.250000"]),
    ],
)
def test_times(times, dates_only, texts):
    assert time_texts(times, dates_only=dates_only) == texts


def test_names_and_cells_reach_neither_a_spreadsheet_nor_a_terminal(cli):
    result = cli("filter", "-m", "level(1, name='=cmd') + gaussian(1)", data="y\n1\n\x1b]0;title\x07\n2\n")
    assert result.out.splitlines()[0].endswith(",'=cmd")
    assert "\\x1b]0;title\\x07" in result.error


@pytest.mark.parametrize("platform", ["linux", "darwin"])
@pytest.mark.parametrize(("before", "after"), [("time,y\n0,1\n", "time,y\n0,1\n"), ("time,y\n0,", "time,y\n0,\n")])
def test_output_goes_on_from_a_file_that_is_open_only_for_writing(tmp_path, monkeypatch, platform, before, after):
    (path := tmp_path / "out.csv").write_text(before)
    monkeypatch.setattr(writers.sys, "platform", platform)
    monkeypatch.setattr(fcntl, "F_GETPATH", 50, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command, buffer: bytes(path).ljust(len(buffer), b"\0"))
    with open(path, "ab") as file:
        assert writers.continue_output(file)
    assert path.read_text() == after
