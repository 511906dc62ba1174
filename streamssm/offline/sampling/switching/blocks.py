"""Metropolis steps on blocks of regimes, with the states integrated out (Gerlach, Carter and Kohn 2000).

Given the states, a regime can hardly change: the states fit it too well. So a backward pass sums up what all later
rows say of each state, and a Kalman filter then weighs each block's regimes against both the past and that summary.

States are held as deviations d from a `centre` path, which keeps the digits of a large offset. A law is one array
[M | P] of shape (m, 1 + 2 m), and means d ~ N(M u, P), where u is (1, an earlier d). A form W is the function
exp(-u′ W u / 2).

Blocks are proposed by a Markov chain of their own. Its `links` (n + 1, K, K) hold at [t, j, i] the weight of regime i
at row t - 1 and j at row t; before the first row and after the last, the regime counts as 0.
"""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import STILL

_NO_NOISE = 1e-13  # the share of its variance below which an entry of y is fixed by the entries before it


@borrowing
def _set_joint(model: tuple, j: int, t: int, law: Array, joint: Array, moved: Array) -> None:
    """The law [M | P] of the next state and of the signal less y, in regime j at row t."""
    (transition, cov, intercept, moves, design, offset, noise), y, centre = model
    m, p, move = len(law), y.shape[1], moves[j, min(t, moves.shape[1] - 1)]
    at, still, first = min(max(move, 0), transition.shape[1] - 1), move == STILL, 1 + len(law)
    for a in range(m):
        for c in range(first + m):
            total = law[a, c] if still else 0.0
            for b in range(0 if still else m):
                total += transition[j, at, a, b] * law[b, c]
            moved[a, c] = total
        expected = centre[t, a] if still else intercept[j, at, a]
        for b in range(0 if still else m):
            expected += transition[j, at, a, b] * centre[t, b]
        moved[a, 0] += expected - centre[t + 1, a]
        for c in range(first + m):
            joint[a, c] = moved[a, c]
        for c in range(0 if still else m):
            total = cov[j, at, a, c]
            for b in range(m):
                total += moved[a, first + b] * transition[j, at, c, b]
            joint[a, first + c] = total
    z, h = design[j, min(t, design.shape[1] - 1)], noise[j, min(t, noise.shape[1] - 1)]
    for e in range(p):
        error = offset[j, min(t, offset.shape[1] - 1), e] - y[t, e]
        for c in range(first + m):
            total = 0.0
            for b in range(m):
                total += z[e, b] * joint[b, c]
            joint[m + e, c] = total
        for b in range(m):
            error += z[e, b] * centre[t + 1, b]
            joint[b, first + m + e] = joint[m + e, first + b]
        joint[m + e, 0] += error
        for f in range(p):
            total = h[e, f]
            for b in range(m):
                total += joint[m + e, first + b] * z[f, b]
            joint[m + e, first + m + f] = total
        moved[m + e, 0] = joint[m + e, first + m + e]


@borrowing
def _step(model: tuple, j: int, t: int, law: Array, form: Array, work: tuple) -> float:
    """Moves the law and conditions it on y, in place. p(y | u) is exp(the result) times the form that is added.

    The result is NaN if an entry of y has no variance.
    """
    joint, moved, y, m, total = work[0], work[1], model[1], len(law), 0.0
    _set_joint(model, j, t, law, joint, moved)
    for e in range(m, len(joint)):
        if math.isnan(y[t, e - m]):
            continue
        var = joint[e, 1 + m + e]
        if not var > _NO_NOISE * moved[e, 0]:
            return math.nan
        total -= 0.5 * math.log(var)
        for a in range(1 + m):
            for b in range(1 + m):
                form[a, b] += joint[e, a] * joint[e, b] / var
        for a in range(len(joint)):
            if a < m or a > e:
                gain = joint[a, 1 + m + e] / var
                for c in range(joint.shape[1]):
                    joint[a, c] -= gain * joint[e, c]
    for a in range(m):
        for c in range(1 + 2 * m):
            law[a, c] = joint[a, c]
    return total


@borrowing
def _integrate(later: Array, law: Array, form: Array, solved: Array) -> float:
    """Adds to `form` the average of the form `later` = [[·, g′], [g, Ω]] under the law; returns -log|I + Ω P| / 2.

    With [g̃ | Ω̃] = (I + Ω P)⁻¹ [g | Ω], that average is the form [[-g′ P g̃, g̃′], [g̃, Ω̃]] of the law's mean.
    """
    m, total = len(law), 0.0
    for a in range(m):
        for c in range(1 + m):
            solved[a, c] = later[1 + a, c]
        for c in range(m):
            value = 1.0 if a == c else 0.0
            for b in range(m):
                value += later[1 + a, 1 + b] * law[b, 1 + m + c]
            solved[a, 1 + m + c] = value
    for b in range(m):
        column, best = 1 + m + b, b
        for a in range(b + 1, m):
            best = a if abs(solved[a, column]) > abs(solved[best, column]) else best
        pivot = solved[best, column]
        total -= 0.5 * math.log(abs(pivot))
        for c in range(1 + 2 * m):
            value = solved[best, c] / pivot
            solved[best, c] = solved[b, c]
            solved[b, c] = value
        for a in range(m):
            factor = 0.0 if a == b else solved[a, column]
            for c in range(1 + 2 * m):
                solved[a, c] -= factor * solved[b, c]
    for a in range(m):
        for b in range(m):
            form[0, 0] -= later[1 + a, 0] * law[a, 1 + m + b] * solved[b, 0]
        for c in range(1 + m):
            form[0, c] += solved[a, 0] * law[a, c]
            value = solved[a, 0] if c == 0 else 0.0
            for b in range(m):
                value += 0.5 * (solved[a, 1 + b] + solved[b, 1 + a]) * law[b, c]
            for d in range(1 + m):
                form[d, c] += law[a, d] * value
    return total


@borrowing
def draw_block(links: Array, start: int, stop: int, uniforms: Array, regimes: Array, weights: Array) -> None:
    """Draws regimes[start:stop] by the links, given the regimes on both sides. `weights` (n, K) is scratch space."""
    count = links.shape[1]
    for t in range(start, stop):
        total = 0.0
        for j in range(count):
            value = links[t, j, regimes[t - 1] if t else 0] if t == start else 0.0
            for i in range(0 if t == start else count):
                value += links[t, j, i] * weights[t - 1, i]
            weights[t, j], total = value, total + value
        for j in range(count):
            weights[t, j] /= total
    for t in range(stop - 1, start - 1, -1):
        after = regimes[t + 1] if t + 1 < len(regimes) else 0
        total = 0.0
        for j in range(count):
            total += weights[t, j] * links[t + 1, after, j]
        left = uniforms[t] * total
        for j in range(count):
            share = weights[t, j] * links[t + 1, after, j]
            if share > 0.0 and left >= 0.0:
                regimes[t], left = j, left - share


@borrowing
def _log_ratio(prior: Array, links: Array, regimes: Array, start: int, stop: int) -> float:
    """The log of a block's prior weight over its proposal's."""
    total = 0.0
    for t in range(start, stop + 1):
        j, i = regimes[t] if t < len(regimes) else 0, regimes[t - 1] if t else 0
        total += math.log(prior[t, j, i]) - math.log(links[t, j, i])
    return total


@borrowing
def _copy(source: Array, target: Array) -> None:
    for a in range(source.shape[0]):
        for c in range(source.shape[1]):
            target[a, c] = source[a, c]


@long_kernel
def revise(
    model: tuple, starts: Array, prior: Array, links: Array, stops: Array, uniforms: Array, regimes: Array
) -> int:
    """One Metropolis step for each block of `regimes`, in place. Returns a row whose y has no variance, or else -1.

    `model` is (tables, y, centre), `starts` has each regime's law before the first row, `prior` has the chain's own
    links, and `uniforms` is (2, n).
    """
    (n, p), m, count = model[1].shape, starts.shape[1], len(starts)
    work = np.zeros((m + p, 1 + 2 * m + p)), np.zeros((m + p, 1 + 2 * m))
    later, form, solved = np.zeros((n + 1, 1 + m, 1 + m)), np.zeros((1 + m, 1 + m)), np.zeros((m, 1 + 2 * m))
    laws, weights, tried = np.zeros((2, m, 1 + 2 * m)), np.zeros((n, count)), regimes.copy()
    for t in range(n - 1, 0, -1):  # later[t] is what the rows from t on say of the state before them
        for a in range(m):
            for c in range(1 + 2 * m):
                laws[0, a, c] = 1.0 if c == 1 + a else 0.0
        if math.isnan(_step(model, regimes[t], t, laws[0], later[t], work)):
            return t
        _integrate(later[t + 1], laws[0], later[t], solved)
    start = 0
    for stop in stops:
        draw_block(links, start, stop, uniforms[0], tried, weights)
        differs, odds = False, 0.0
        for t in range(start, stop):
            differs |= tried[t] != regimes[t]
        _copy(laws[0], laws[1])
        for which in range(2 if differs else 1):
            path, law, value = tried if which else regimes, laws[which], 0.0
            form[0, 0] = 0.0
            if start == 0:
                _copy(starts[path[0]], law)
            for t in range(start, stop):
                value += _step(model, path[t], t, law, form, work)
                if math.isnan(value):
                    return t
            if differs:
                value += _integrate(later[stop], law, form, solved) + _log_ratio(prior, links, path, start, stop)
                odds += (value - 0.5 * form[0, 0]) * (1.0 if which else -1.0)
        taken = differs and math.log(uniforms[1, start]) < odds
        for t in range(start, stop):
            regimes[t] = tried[t] = tried[t] if taken else regimes[t]
        if taken:
            _copy(laws[1], laws[0])
        start = stop
    return -1
