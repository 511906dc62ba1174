"""The shortened compiler gives what Numba's own gives."""

import gc
from collections import namedtuple

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError, UnsupportedError
from numpy.testing import assert_array_equal

from streamssm._jit import as_written
from streamssm._jit.decorators import borrowing, interleaved, kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
Pair = namedtuple("Pair", "first second")
RECORD = np.dtype([("flag", "?"), ("count", "i4"), ("grid", "f8", (2, 3)), ("inner", [("x", "f4")], (2,))])


def loops(a, out):
    n, previous, current, last = len(a), 0, 1, -1
    for i in range(n, 2):
        out[0] += i
    for i in range(-2, n):
        previous, current = current, previous + current
        if i == 1:
            continue
        for last in range(n - 1, i, -2):  # noqa: B007
            out[1] += 1
        if current > 30:
            break
    for step in (-4, 3):
        for j in range(1, n * step, step):
            out[6] += j
    for j in range(1, 2 * n + 1, 4):
        out[7] += j
    out[2], out[3], out[4], out[5] = previous, current, last, i


def indices(a, out):
    out[-1], out[0], out[1] = a[-1, -2], a[np.uint8(1), np.int32(-3)], a[2][1]
    out[np.uint64(2)], out[3] = a.T[0, 1], a[:, 1][2]
    pair = Pair(a[1], 7)
    out[4] = pair.first[0] + pair.second


def numbers(a, out):
    x, nan = a[1, 1] + 0.1, np.nan
    out[0], out[1], out[2], out[3] = min(x, nan, 3), max(nan, x), max(True, x < 0), int(-x) + int(True)
    out[4], out[5], out[6], out[7] = x**2, x**3, (len(a) + 1) ** 2 // 7, min((x, 2.0))


def arrays(a, out):
    kept = a[0]
    for i in range(len(a)):
        kept = 2 * kept + a[i]
    out[:3], out[3:6] = kept, np.array([i * i for i in range(9, 0, -4)])


@pytest.mark.parametrize(
    ("function", "decorator"),
    [(loops, as_written.kernel), (loops, kernel), (indices, borrowing), (numbers, as_written.kernel)]
    + [pytest.param(function, kernel, marks=pytest.mark.slow) for function in (indices, arrays)],
)
def test_a_kernel_gives_what_python_gives(function, decorator):
    a, ours, pythons = np.arange(18.0).reshape(6, 3), np.zeros(8), np.zeros(8)
    function(a, pythons)
    decorator(function)(a, ours)
    np.testing.assert_allclose(ours, pythons, rtol=1e-15)


def test_fields_of_packed_records_are_read_and_written_in_place():
    def change(records):
        record = records[1]
        record.flag, record.count = record.grid[1, -1] > 0, record.count + 2.5
        record.grid[0, 1], record.inner[-1].x = record.count, record.grid.shape[1] + record.grid[1][2]

    found, expected = np.zeros(2, RECORD), np.zeros(2, RECORD)
    found["grid"][1, 1, 2] = 0.5
    expected[1] = True, 2, [[0, 2, 0], [0, 0, 0.5]], [(0,), (3.5,)]
    as_written.kernel(change)(found)
    assert_array_equal(found, expected)


@kernel
def halved(n):
    if n % 2:
        raise ValueError("odd")
    return n // 2


def test_a_callee_gets_no_machine_code_until_python_calls_it_and_its_errors_pass_through():
    caller = kernel(lambda n: halved(halved(n)))
    assert caller(12) == 3 and not halved.overloads
    with pytest.raises(ValueError, match="odd"):
        caller(6)
    assert halved(6) == 3


def test_a_function_that_numba_compiles_may_call_a_kernel_and_be_called_by_one():
    theirs = numba.njit(lambda n: halved(n) + 1)
    assert theirs(8) == 5 and kernel(lambda n: 2 * theirs(n))(8) == 10


@pytest.mark.parametrize("order", [(kernel, borrowing), (borrowing, kernel)])
def test_a_callee_counts_references_as_each_caller_does_whichever_comes_first(order):
    tail = kernel(lambda x: x[1:])
    for decorator in order:
        caller = decorator(lambda x: tail(x)[0])
        if decorator is kernel:
            assert caller(np.arange(3.0)) == 1
        else:
            with pytest.raises(TypingError, match="cannot return an array"):
                caller(np.arange(3.0))


def test_what_cannot_be_compiled_is_refused_and_the_collector_runs_again():
    def catches(x):
        try:
            return halved(x)
        except Exception:
            return 0

    with pytest.raises(UnsupportedError, match="try"):
        kernel(catches)(1)
    with pytest.raises(TypingError, match="no_such_field"):
        kernel(lambda x: x.no_such_field)(1.0)
    with pytest.raises(TypingError, match="cannot return an array"):
        borrowing(lambda x: x[1:])(np.ones(2))
    with pytest.raises(TypingError, match="cannot return an array"):  # the caller would free what it does not own
        borrowing(lambda x: (x[1:], 0))(np.ones(2))
    with pytest.raises(TypeError, match="halved cannot be an argument"):
        kernel(lambda other: other(2))(halved)
    assert gc.isenabled()


@pytest.mark.parametrize("n", [0, 3, 32, 77])
def test_interleaved_loops_give_the_same_numbers(n):
    def add_squares(x, out):
        for turn in range(2):
            for i in range(x.size):
                out[i] += x[i] * x[i] + turn

    x, out = np.arange(float(n)), np.zeros(n)
    interleaved(add_squares)(x, out)
    assert_array_equal(out, 2 * x * x + 1)
