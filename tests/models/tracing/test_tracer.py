"""Traced functions against NumPy. Most run through the generated source uncompiled, which is quick."""

import enum
import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamssm as ssm
from streamssm.core.rows import Step
from streamssm.models.tracing.frozen import Frozen
from streamssm.models.tracing.maps import Given, MapTrace
from streamssm.models.tracing.program import NO_Y, uncompiled

N = 9
STATE = np.random.default_rng(0).normal(size=(4, N))
STEP = Step(3, 0.5, {"u": 0.7, "v": np.array([1.0, -2.0])}, 3)
P = {"a": np.array([0.3]), "own": np.linspace(1, 2, N), "F": np.arange(16.0).reshape(4, 4, 1) / 9}
MATRIX = np.array([[1, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.5], [2, 0, 0, 1]])
TABLE, TERRAIN = np.cos(np.arange(20.0)), np.sin(np.arange(3_600.0)).reshape(60, 60)
SETTINGS = SimpleNamespace(gain=2.0, table=TABLE)


def run(function, state=STATE, p=P, slopes=False, compiled=False):
    trace = MapTrace([Given("f", Frozen(function), None, None)])
    if compiled:
        return trace(state, STEP, p, slopes)
    program, n = trace.program(len(state), STEP, p, slopes), state.shape[1]
    kernel, new = uncompiled(program.source.text, program.source.tables), np.empty((program.size, n))
    with np.errstate(all="ignore"):
        kernel(program.parameters(n, NO_Y, STEP, p), state, 0, np.empty((0, n)), new, 0, n)
    return new


def lorenz(x):
    return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8


def runge_kutta(x, step, p):
    h = 0.05 * step.dt
    for _ in range(2):
        k1 = lorenz(x)
        k2 = lorenz(x + h / 2 * k1)
        k3 = lorenz(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + lorenz(x + h * k3))
    return x


def assigned(x, step, p):
    new, more, whole = np.empty_like(x), np.zeros((2, x.shape[1])), np.zeros(x.shape, int)
    new[0], new[1:] = x[3], x[:3] * p["own"]
    row = new[2]
    row += 1
    new[new < 0] = 0.25
    new[1, x[0] > 0] = 7
    more[1] = x[0]
    whole[:] = 3 * x
    return np.vstack([new, more, whole, np.zeros_like(x[0]), np.full_like(x[0], step.dt)])


def built_matrix(x, step, p):
    move, other = np.eye(4), MATRIX.copy()
    move[0, 1] = other[2, 3] = step.dt
    turn = np.array([[math.cos(step.dt), -math.sin(step.dt)], [np.sin(step.dt), np.cos(step.dt)]])
    return np.concatenate([move @ x, np.dot(other, x), turn @ x[:2], np.linalg.solve(other, x)])


def running_numbers(x, step, p):
    time, times, count = step.dt, [], step.count + 1
    total = start = 2 * step.dt
    for _ in range(4):
        times.append(time)
        time += 0.25
    count /= 8
    total += x[0]
    return np.array(times)[:, None] * x + count * total - start


def by_type(x, step, p):
    tests = isinstance(x, np.ndarray), isinstance(step.dt, float), isinstance(step.count, int), np.isscalar(step.dt)
    return x * sum(tests) + isinstance(step.dt, np.ndarray) + np.isscalar(x)


def partly_missing(x, step, p):
    y = np.where(x > 0, np.nan, 1.0)
    laws = stats.expon(), stats.uniform(0, 2), stats.gamma(2), stats.lognorm(1), stats.beta(2, 1)
    counts = stats.poisson(2), stats.binom(3, 0.4), stats.nbinom(3, 0.4), stats.bernoulli(0.4)
    densities = [law.logpdf(y) for law in laws] + [law.logpmf(y) for law in counts]
    return [np.nansum(density, axis=0) for density in densities] + [y.argmax(0)]


class Vehicle:
    def __init__(self):
        self.table = TABLE

    def speed(self, x):
        return np.sqrt(np.array([x[0] ** 2, x[1] ** 2]).sum(axis=0))

    def __call__(self, x, step, p):
        return self.speed(x) + self.table[(x[0] > 0).astype(int)]


Mode = enum.Enum("Mode", "UP DOWN")
MODE = Mode.UP


def cell(x, size):
    return np.clip(np.floor(3 * x + size / 2), 0, size - 1).astype(int)


CASES = {
    "Runge-Kutta": runge_kutta,
    "assignment": assigned,
    "built matrices": built_matrix,
    "a diagonal from a list": lambda x, step, p: np.diag([1, step.dt, 2, 3]) @ x,
    "+= on numbers": running_numbers,
    "tests of type": by_type,
    "partly missing": partly_missing,
    "products of booleans": lambda x, step, p: np.vstack(
        [(MATRIX > 0) @ (x > 0), np.dot(MATRIX > 0, x > 0), np.dot(MATRIX, x > 0), np.diff(x > 0, axis=0)]
    ),
    "an object": Vehicle(),
    "a switch": lambda x, step, p: x if MODE is Mode.UP else -x,
    "lists": lambda x, step, p: [x[0] + step.inputs["u"], np.hypot(*x[:2]), np.ones(x.shape[1])],
    "array": lambda x, step, p: np.maximum(np.array([x[1], x[0] * step.index], dtype=float), 0),
    "inputs": lambda x, step, p: x[:2] + step.inputs["v"][:, None] * max(step.dt, 0.7) + float(step.count),
    "products": lambda x, step, p: np.einsum("ijn,jn->in", p["F"], x) + p["F"][..., 0] @ x + (x.T @ MATRIX).T,
    "reductions": lambda x, step, p: np.stack(
        [np.linalg.norm(x, axis=0), x.mean(0), x.max(axis=0), x.std(0), x.prod(0), x.argmin(0), (x > 0).sum(0)]
    ),
    "along states": lambda x, step, p: np.vstack(
        [np.cumsum(x, 0), np.diff(x, axis=0), x[::-1], x[[2, 0]], np.cross(x[:3], x[1:], axis=0), np.tile(x[0], (2, 1))]
    ),
    "logic": lambda x, step, p: np.where((x > 0) & ~(x > 1) | (x < -1), x.clip(-1.2, p["a"]), (x > 0) + (x > 1)),
    "signs": lambda x, step, p: np.copysign(x, x[::-1]) + np.signbit(x) + np.heaviside(x, 0.5) + np.round(x, 1),
    "tables": lambda x, step, p: [
        TABLE[cell(x[0], 20)] + TABLE[step.count] + SETTINGS.table[-1 - cell(x[1], 20)] * SETTINGS.gain,
        TERRAIN[cell(x[0], 60), cell(x[1], 60)],
        np.take([1.0, 5.0, 2.0], cell(x[2], 3)),
        x[cell(x[3], 4), np.arange(x.shape[1])],
        *MATRIX[:, cell(x[0], 4)],
        *MATRIX[cell(x[0], 4)].T,
        p["F"][1, cell(x[1], 4), 0],
        np.interp(x[0], np.linspace(-1, 1, 20), TABLE),
        np.searchsorted([-1.0, 0.0, 0.5], x[1]) + np.digitize(x[2], [1.0, 0.0]),
    ],
    "special": lambda x, step, p: [
        special.gammaln(5 * x[0]) + special.gamma(3 * x[1]) + special.erf(x[2]) + special.log_ndtr(30 * x[3]),
        special.expit(x[0]) + special.logsumexp(x, axis=0) + special.xlogy(x[0] > 0, x[0]) + ssm.particles.exp(x[1]),
    ],
    "densities": lambda x, step, p: [
        stats.norm.logpdf(0.3, x[0], scale=p["own"]) + stats.t(4, loc=x[1]).logpdf(1.0),
        stats.poisson.logpmf(3, np.exp(x[0])) + stats.nbinom.logpmf(2, 3.5, special.expit(x[1])),
        stats.binom.logpmf(3, cell(x[0], 6), 0.3),
        stats.gamma.logpdf(x[0], 2.5, scale=3) + stats.beta.pdf(x[1], 2, 3) + stats.lognorm.pdf(x[2], 0.5),
    ],
}


@pytest.mark.parametrize("name", CASES)
def test_a_trace_gives_what_numpy_gives(name):
    assert_allclose(run(CASES[name]), np.atleast_2d(CASES[name](STATE, STEP, P)), rtol=1e-11, atol=1e-13)


SMOOTH = [np.sin, np.cos, np.tan, np.tanh, np.sinh, np.cosh, np.arctan, np.arcsinh, np.exp, np.expm1, np.square]
SMOOTH += [np.negative, np.abs, np.cbrt, np.exp2, special.expit, special.erfc, special.ndtr, special.gammaln]
SMOOTH += [np.sqrt, np.log, np.log1p, np.log10, np.arcsin, np.arccos, np.arctanh, np.arccosh, np.reciprocal]
SMOOTH += [np.add, np.subtract, np.multiply, np.divide, np.arctan2, np.hypot, np.maximum, np.minimum, np.logaddexp]
SMOOTH += [np.power]
STEPPED = [np.floor, np.ceil, np.rint, np.trunc, np.sign, np.remainder, np.fmod, np.floor_divide, np.fmax, np.less]


def random_expression(rng, ufuncs, depth):
    if not depth:
        k, scale = rng.integers(4), rng.normal()
        return lambda x: x[k] * scale + 0.1 * scale**2
    ufunc = ufuncs[rng.integers(len(ufuncs))]
    parts = [random_expression(rng, ufuncs, rng.integers(depth)) for _ in range(ufunc.nin)]
    if rng.random() < 0.15:
        test, other = (random_expression(rng, ufuncs, 0) for _ in range(2))
        return lambda x: np.where(test(x) > 0, ufunc(*[part(x) for part in parts]), other(x))
    return lambda x: 1.0 * ufunc(*[part(x) for part in parts])


def side_by_side(seed, ufuncs, count):
    rng = np.random.default_rng(seed)
    expressions = [random_expression(rng, ufuncs, 3) for _ in range(count)]
    return lambda x: np.stack([expression(x) for expression in expressions])


@pytest.mark.parametrize(("count", "n", "compiled"), [(150, 12, False), (10, 1_500, True)])
def test_random_expressions(count, n, compiled):
    function, state = side_by_side(count, SMOOTH + STEPPED, count), np.random.default_rng(1).normal(size=(4, n))
    with np.errstate(all="ignore"):
        expected, nearby = function(state), function(state * (1 + 1e-12))
        steady = ~(abs(nearby - expected) > 1e-8 * (1 + abs(expected)))
    assert np.isfinite(expected).mean() > 0.6 and steady.mean() > 0.99
    assert_allclose(run(function, state, {}, compiled=compiled)[steady], expected[steady], rtol=1e-9, atol=1e-11)


def test_jacobians_of_random_expressions_match_differences():
    function, h = side_by_side(2, SMOOTH, 120), 1e-6 * np.eye(4)[..., None]
    with np.errstate(all="ignore"):
        fine, coarse = ([(function(STATE + k * e) - function(STATE - k * e)) / (2e-6 * k) for e in h] for k in (1, 9))
        fine, coarse = np.stack(fine, axis=1), np.stack(coarse, axis=1)
        steady = (abs(fine - coarse) < 1e-6 * (1 + abs(fine))) & (abs(function(STATE)) < 1e3)[:, None]
    assert steady.mean() > 0.6
    found = run(function, p={}, slopes=True)[120:].reshape(120, 4, N)
    assert_allclose(found[steady], fine[steady], rtol=1e-5, atol=1e-5)


def test_drag_has_a_slope_at_rest():
    found = run(lambda x: x - x * np.hypot(*x), np.zeros((2, 1)), {}, slopes=True)
    assert found[2:, 0].tolist() == [1, 0, 0, 1]


def test_a_look_up_beyond_the_table_is_nan():
    found = run(lambda x: TABLE[x[0].astype(int)], np.array([[19.0, 20, -20, -21, np.nan]]), {})
    assert_allclose(found[0], [TABLE[19], np.nan, TABLE[0], np.nan, np.nan])


def branches(x):
    if x[0, 0] > 0:
        return x
    return -x


def loops(x):
    while (x > 1).any(axis=0)[0]:
        x = x / 2
    return x


def catches(x, step):
    try:
        return x * [2, 3, 5][step.count]
    except Exception:
        return x


def catches_a_key(x, step):
    try:
        return x * {0: 2}[step.count]
    except Exception:
        return x


@pytest.mark.parametrize(
    ("function", "cause", "line"),
    [
        (branches, "np.where", "if x[0, 0] > 0:"),
        (catches, "needs the value", "[2, 3, 5][step.count]"),
        (catches_a_key, "needs the value", "{0: 2}[step.count]"),
        (lambda x: stats.norm.cdf(x), "SciPy's cdf", "stats.norm.cdf(x)"),
        (loops, "fixed length", "while (x > 1)"),
        (lambda x: 5 * x / np.linalg.norm(x), "mixes particles", "np.linalg.norm(x)"),
        (lambda x: np.roll(x, 1), "mixes particles", "np.roll(x, 1)"),
        (lambda x: x / x.shape[1], "number of particles", "x / x.shape[1]"),
        (lambda x: np.sort(x, axis=0), "np.sort", "np.sort(x, axis=0)"),
        (lambda x: special.j0(x), "j0", "special.j0(x)"),
        (lambda x: x + 0 * x[x > 0].size, "mask", "x[x > 0]"),
        (lambda x: x + np.random.normal(size=x.shape), "generator of its own", "np.random.normal"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(function, cause, line):
    with pytest.raises(ssm.ModelError, match=r"transition cannot be compiled at .*test_tracer.py, line \d+") as caught:
        ssm.Nonlinear(function, lambda x: x, 1.0, 1.0, initial=([0.0, 1.0], 1.0), compile=True)
    assert cause in str(caught.value) and line in str(caught.value).splitlines()[-1]
