import subprocess
import sys

import numpy as np
import pytest

from streamssm import datasets
from tests.support.data import table

FILES = {"nile": "nile", "nyse": "nyse", "polio": "polio", "flu": "flu", "seatbelts": "uk_seatbelts"}


@pytest.mark.parametrize("name", FILES)
def test_each_series_is_what_pandas_reads_from_its_file(name):
    data, expected = getattr(datasets, name)(), table(FILES[name])
    frame = data.to_pandas()
    assert list(data.inputs) == list(expected.columns[2:])
    np.testing.assert_allclose(frame.to_numpy(), expected.iloc[:, 1:].to_numpy(), rtol=1e-12)
    assert data.time.astype(str).tolist() == expected.iloc[:, 0].astype(str).tolist()


def test_known_facts():
    assert datasets.nile().y.mean() == pytest.approx(919.35)
    assert datasets.polio().y.sum() == 224
    belts = datasets.seatbelts()
    assert belts.time[belts.inputs["law"].argmax()] == np.datetime64("1983-02-01")


def test_changing_a_series_does_not_change_the_next_load():
    datasets.nile().y[:] = 0
    assert datasets.nile().y[0] == 1120


def test_pandas_is_not_needed():
    code = "import sys; sys.modules['pandas'] = None; from streamssm import datasets; print(len(datasets.flu().y))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "132\n"
