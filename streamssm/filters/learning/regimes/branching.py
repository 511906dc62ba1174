"""One step of n small filters of regimes, side by side. Each `chain` (k, k, 1 or n) has a filter's transition matrix.

`logp` holds the log densities of y, and is overwritten. `total` (n,) gets each filter's log p(y | its past).
"""

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.particles._maths import exp, log
from streamssm.particles._random import open_stream, uniform_at

_TINY = 1e-300


@borrowing
def _posterior(prior: Array, logp: Array, peak: Array, total: Array) -> None:
    """prior *= exp(logp), and each column is scaled to sum to 1. A NaN density counts as 0."""
    count, n = prior.shape
    for i in range(n):
        peak[i], total[i] = -np.inf, 0.0
    for c in range(count):
        weight, own = prior[c], logp[c]
        for i in range(n):
            own[i] = own[i] if (weight[i] > 0.0) & (own[i] > -np.inf) else -np.inf
            peak[i] = max(peak[i], own[i])
    for c in range(count):
        weight, own = prior[c], logp[c]
        for i in range(n):
            product = weight[i] * exp(own[i] - peak[i])
            weight[i] = product if own[i] > -np.inf else 0.0
            total[i] += weight[i]
    for i in range(n):
        mass = total[i]
        total[i], peak[i] = peak[i] + log(mass), 1.0 / mass if mass > _TINY else 0.0
        total[i] = total[i] if mass > _TINY else -np.inf
    for c in range(count):
        weight = prior[c]
        for i in range(n):
            weight[i] *= peak[i]


@long_kernel
def forward(chain: Array, old: Array, logp: Array, new: Array, total: Array) -> None:
    """new[j] ∝ exp(logp[j]) sum_r old[r] chain[r, j], the forward step of Hamilton (1989). All three are (k, n)."""
    count, n = old.shape
    for j in range(count):
        into = new[j]
        for i in range(n):
            into[i] = 0.0
        for r in range(count):
            before, move = old[r], chain[r, j]
            if len(move) == 1:
                for i in range(n):
                    into[i] += before[i] * move[0]
            else:
                for i in range(n):
                    into[i] += before[i] * move[i]
    _posterior(new, logp, np.empty(n), total)


@borrowing
def _lower_to_fit(weights: Array, size: int, share: Array, light: Array, heavy: Array) -> None:
    """Lowers `share` from 1 / size until sum(min(weight / share, 1)) = size, or until every branch can stay."""
    count, n = weights.shape
    for _ in range(size):
        for i in range(n):
            light[i], heavy[i] = 0.0, 0.0
        for c in range(count):
            weight = weights[c]
            for i in range(n):
                light[i] += weight[i] if weight[i] < share[i] else 0.0
                heavy[i] += 0.0 if weight[i] < share[i] else 1.0
        changes = 0
        for i in range(n):
            lower = max(light[i] / (size - heavy[i]), _TINY) if heavy[i] < size else share[i]
            changes += lower < share[i]
            share[i] = min(lower, share[i])
        if not changes:
            break


@borrowing
def _stratify(
    weights: Array, share: Array, most: float, key: int, found: Array, filled: Array, mark: Array, scale: Array
) -> None:
    """Branch c wins min(weights[c] / share, most) places on average. `found` gets c at the first of them.

    Every branch is written at the next free place, and the next overwrites one that wins none; so no test is needed.
    """
    stream, size = open_stream(key, 0), len(found) - 1
    for i in range(len(share)):
        mark[i], scale[i] = uniform_at(stream, i), 1.0 / share[i]
    for c in range(len(weights)):
        weight = weights[c]
        for i in range(len(share)):
            found[np.uint32(filled[i]), i] = c
        for i in range(len(share)):
            mark[i] += min(weight[i] * scale[i], most)
            filled[i] = np.int32(min(mark[i], size))


@long_kernel
def branch_and_thin(chain: Array, old: tuple, logp: Array, distinct: bool, key: int, new: tuple, total: Array) -> None:
    """Each of a filter's parts tries every regime, and as many branches as there were parts are kept, without bias.

    `old` is the parts' shares and regimes, each (size, n), and row `j * size + p` of `logp` is part p in regime j.
    `new` is the same for the survivors, and then their places in the flattened `logp`. If they must be `distinct`, the
    heavy branches stay as they are and the rest are stratified (Fearnhead and Clifford 2003); otherwise all are
    resampled systematically.
    """
    (shares, regimes), (kept, chosen, places) = old, new
    (size, n), stride = shares.shape, int(chain.shape[2] > 1)
    weights, work = np.empty(logp.shape), np.empty((3, n))
    flat = weights.reshape(-1)
    for j in range(len(chain)):
        for p in range(size):
            weight, part, regime = weights[j * size + p], shares[p], regimes[p]
            for i in range(n):
                weight[i] = part[i] * chain[np.uint32(regime[i]), j, np.uint64(i * stride)]
    _posterior(weights, logp, work[0], total)
    share = work[0]
    for i in range(n):
        share[i] = 1.0 / size
    if distinct:
        _lower_to_fit(weights, size, share, work[1], work[2])
    found, filled = np.zeros((size + 1, n), np.int32), np.zeros(n, np.int32)
    _stratify(weights, share, 1.0 if distinct else np.inf, key, found, filled, work[1], work[2])
    latest, first, per_part = found[size], found[0], 1.0 / size
    for i in range(n):
        latest[i] = 0
    for p in range(size):
        own, place, regime, part = found[p], places[p], chosen[p], kept[p]
        for i in range(n):
            latest[i] = max(latest[i], own[i])
            c = latest[i] if p < filled[i] else first[i]
            place[i], regime[i] = c * n + i, np.floor((c + 0.5) * per_part)
        for i in range(n):
            weight = flat[np.uint32(place[i])] if distinct else 0.0
            part[i] = max(weight, share[i]) if p < filled[i] else 0.0
