"""The linear Gaussian pieces of a model. Every array has a last axis of length 1 or n: rows, particles or streams."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.kernels.kalman.roots import noise_factor as noise_factor

_DOUBLINGS = 62


class Move(NamedTuple):
    """What a component's `move` returns: state = transition @ previous + intercept + N(0, cov).

    Attributes
    ----------
    transition, cov : arrays of shape (m, m, 1 or n)
    intercept : array of shape (m, 1 or n), optional

    Examples
    --------
    >>> Move(transition=np.full((1, 1, 1), 0.9), cov=np.ones((1, 1, 1))).intercept is None
    True
    """

    transition: Array
    cov: Array
    intercept: Array | None = None


class Measure(NamedTuple):
    """What a component's `measure` returns: signal = design @ state + offset.

    Attributes
    ----------
    design : array of shape (signal_dim, m, 1 or n)
    offset : array of shape (signal_dim, 1 or n), optional

    Examples
    --------
    >>> Measure(design=np.ones((1, 1, 1))).offset is None
    True
    """

    design: Array
    offset: Array | None = None


class FullMove(NamedTuple):
    """A whole model's `Move`."""

    transition: Array
    cov: Array
    intercept: Array


class FullMeasure(NamedTuple):
    """A whole model's `Measure`."""

    design: Array
    offset: Array


class Matrices(NamedTuple):
    """One step of a model, without a last axis. `obs_cov` is None unless the family is Gaussian.

    state = transition @ previous + intercept + N(0, state_cov), and signal = design @ state + offset.
    """

    transition: Array
    intercept: Array
    state_cov: Array
    design: Array
    offset: Array
    obs_cov: Array | None


class Start(NamedTuple):
    """The first state is N(mean, cov), but flat in the states marked `diffuse` (m,), whose mean and cov are 0."""

    mean: Array
    cov: Array
    diffuse: Array


def product(left: Array, right: Array) -> Array:
    """Matrix products along the last axis. The order of summation is fixed, so no bit depends on that axis's length."""
    total = np.zeros((len(left), right.shape[1], max(left.shape[2], right.shape[2])))
    for j in range(len(right)):
        total += left[:, j, None] * right[j]
    return total


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def sandwich(matrix: Array, cov: Array) -> Array:
    """matrix @ cov @ matrix.T, exactly symmetric."""
    result = product(product(matrix, cov), matrix.swapaxes(0, 1))
    return (result + result.swapaxes(0, 1)) / 2


def constant(matrix: Array | list) -> Array:
    """A matrix that is the same for all n."""
    return np.array(matrix, float)[..., None]


def kron(left: Array, right: Array) -> Array:
    blocks = left[:, None, :, None] * right[None, :, None, :]
    return blocks.reshape(len(left) * len(right), left.shape[1] * right.shape[1], blocks.shape[-1])


def _stacked(move: Move) -> tuple[Array, Array, Array]:
    intercept = np.zeros((len(move.cov), 1)) if move.intercept is None else move.intercept
    return move.transition.transpose(2, 0, 1).copy(), move.cov.transpose(2, 0, 1).copy(), intercept.T[..., None].copy()


def _then(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    transition, cov, intercept = second
    moved = transition @ first[1] @ transition.mT
    return transition @ first[0], (moved + moved.mT) / 2 + cov, transition @ first[2] + intercept


def repeated(move: Move, times: Array) -> Move:
    """The move made a whole number of `times` (n,), by repeated squaring."""
    left, power = times.astype(np.int64)[:, None, None], _stacked(move)
    m = len(move.cov)
    total: tuple[Array, ...] = (np.eye(m)[None], np.zeros((1, m, m)), np.zeros((1, m, 1)))
    with np.errstate(over="ignore", invalid="ignore"):
        while left.any():
            total = tuple(np.where(left & 1, new, old) for new, old in zip(_then(total, power), total, strict=True))
            left, power = left >> 1, _then(power, power)
    return Move(total[0].transpose(1, 2, 0), total[1].transpose(1, 2, 0), total[2][..., 0].T)


def stationary_law(move: Move) -> tuple[Array, Array]:
    """The mean and covariance that the move leaves unchanged; NaN where it has none."""
    if len(move.cov) == 1:
        coef = np.where(abs(move.transition[0]) < 1, move.transition[0], np.nan)
        return (0.0 if move.intercept is None else move.intercept) / (1 - coef), move.cov / ((1 - coef) * (1 + coef))
    power, m = _stacked(move), len(move.cov)
    moves, covs, shifts = map(len, power)
    n = max(moves, covs, shifts)
    mean, cov, left = np.full((n, m), np.nan), np.full((n, m, m), np.nan), np.arange(n)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_DOUBLINGS):
            power = _then(power, power)
            remainder = np.einsum("nij,nij->n", power[0], power[0])
            if not (unsettled := remainder >= 1e-60).all():  # the few that are slow to settle go on alone
                settled, unsettled = (np.broadcast_to(which, left.shape) for which in (remainder < 1e-60, unsettled))
                own = [np.broadcast_to(part, (len(left), *part.shape[1:])) for part in power]
                mean[left[settled]], cov[left[settled]] = own[2][settled, :, 0], own[1][settled]
                power, left = (own[0][unsettled], own[1][unsettled], own[2][unsettled]), left[unsettled]
                if not left.size:
                    break
    return mean[: max(moves, shifts)].T, cov[: max(moves, covs)].transpose(1, 2, 0)


def nonstationary_states(transition: Array) -> Array:
    """The states that a unit or explosive root reaches, for any of the n matrices."""
    m = len(transition)
    depends = (transition != 0).any(axis=-1) | np.eye(m, dtype=bool)
    for _ in range(m.bit_length()):
        depends = (depends.astype(float) @ depends) > 0
    unstable = np.zeros(m, bool)
    for group in np.unique(depends & depends.T, axis=0):
        roots = np.linalg.eigvals(transition[np.ix_(group, group)].transpose(2, 0, 1))
        unstable[group] = abs(roots).max() > 1 - 1e-10
    return (depends & unstable).any(axis=1)
