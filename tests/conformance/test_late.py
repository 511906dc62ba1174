"""Every filter takes late and revised rows, and ends as the one that saw them in order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from tests.conformance.case import ROWS, all_cases

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")
ORDER = [*range(18), 19, 20, 18, *range(21, ROWS)]


@pytest.fixture(params=all_cases(), ids=lambda case: case.name)
def case(request):
    return request.param


def assert_same(f, g):
    assert (f.steps, f.time) == (g.steps, g.time)
    assert_allclose([f.loglik, *f.mean, *f.cov.ravel()], [g.loglik, *g.mean, *g.cov.ravel()], rtol=1e-9, atol=1e-11)
    assert_array_equal(f.history.y, g.history.y)


def test_late_and_revised_rows_are_put_in_their_place(case, tmp_path):
    y, f, ordered = case.data(), case.filter(late=3, history=25), case.filter(history=25)
    case.feed(ordered, 0, ROWS)
    total = 0.0
    for t in ORDER if case.gaps else range(ROWS):
        if t == 18:
            f.save(tmp_path / "f.npz")
            f = ssm.load(tmp_path / "f.npz", model=case.model if case.own_code else None)
        total += f.update(None if t == 27 else y[t], case.at(t), time=t)
    before = f.copy()
    for bad in lambda: f.update(y[25], case.at(25), time=25), lambda: f.revise(np.inf, time=28):
        with pytest.raises(ssm.DataError):
            bad()
    assert_same(f, before)
    total += f.revise(y[27], time=27)
    assert_same(f, ordered)
    assert total == pytest.approx(f.loglik)


def test_a_run_reports_the_same_with_late(case):
    y, inputs, f, plain = case.data(), case.at(slice(None)), case.filter(late=2), case.filter()
    out, expected = f.run(y, inputs).to_pandas(), plain.run(y, inputs).to_pandas()
    assert list(out) == list(expected)
    assert_allclose(out, expected, rtol=1e-9, atol=1e-11)
    assert_same(f, plain)
