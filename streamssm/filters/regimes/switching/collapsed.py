"""The filters that keep one Gaussian for each regime, or one in all."""

from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.gaps import split_rows
from streamssm.filters.regimes.switching.families import compiled_families
from streamssm.kernels.kalman import mixtures
from streamssm.kernels.kalman.workspace import Workspace, widened
from streamssm.models.regimes import Belief, Regimes, RegimeTables, unequal_diffuse
from streamssm.models.systems.base import Kind

METHODS = {"kim": mixtures.KIM, "imm": mixtures.IMM, "single": mixtures.SINGLE}
IMPOSSIBLE = "y is impossible in every regime, or so large that the state overflows"
_NONE = np.empty((0, 0))


def method_code(method: str, spread: bool) -> int:
    if not spread and method != "single":
        raise ValueError(f"spread=False belongs to the single collapse, not to {method!r}")
    return METHODS[method] if spread else mixtures.SINGLE_WITHOUT_SPREAD


class Passed(NamedTuple):
    """The rows that were taken, before `error` if there is one. What was not asked for has no rows."""

    belief: Belief
    logp: Array
    states: Array  # a packed belief for each row
    backs: Array  # (n, K * K): at [j, i], the chance that regime i came before j
    ahead: Array  # (n, K * K * (1 + 2 p)): each branch's prior weight, and its mean and variance of y or the signal
    error: DataError | None


class Runner:
    """The scratch space for a number of regimes, states and entries of y."""

    def __init__(self, count: int, m: int, p: int) -> None:
        self.count, self.m, self.p = count, m, p
        self.works = np.tile(Workspace(m, p).buffer, (count, 1))
        self.scratch = np.zeros(mixtures.scratch_size(count, m))

    def unpacked(self, state: Array) -> tuple[Array, Array]:
        """The parts and diffuse directions of a packed belief, or of one for each row."""
        m, lead = self.m, state.shape[:-1]
        end = self.count * (1 + m + m * m)
        return state[..., :end].reshape(*lead, self.count, 1 + m + m * m), state[..., end:].reshape(*lead, m, m)

    def run(self, matrices: RegimeTables, code: int, belief: Belief, y: Array, keep: str = "") -> Passed:
        """`keep` names the outputs that are wanted besides logp."""
        n, pairs, state = len(y), self.count**2, np.concatenate((belief.parts, belief.diffuse), axis=None)
        logp = np.empty(n)
        states = np.empty((n, len(state))) if "states" in keep else _NONE
        backs = np.empty((n, pairs)) if "backs" in keep else _NONE
        ahead = np.zeros((n, pairs * (1 + 2 * self.p))) if "ahead" in keep else _NONE
        settings = matrices.tables, compiled_families(matrices), matrices.chain, code, matrices.memory, belief.first
        done, failure = mixtures.run_collapsed(
            self.works, *settings, y, state, self.scratch, logp, states, backs, ahead
        )
        if failure == mixtures.UNEQUAL_DIFFUSE:
            raise unequal_diffuse()
        belief = Belief(*self.unpacked(state), belief.regimes, belief.first and not done)
        if failure:
            return Passed(belief, logp[:done], states[:done], backs[:done], ahead[:done], DataError(IMPOSSIBLE))
        return Passed(belief, logp, states, backs, ahead, None)


def with_gaps_filled(system: Regimes, y: Array, rows: Rows, first: bool) -> tuple[Array, Rows, Array]:
    """A missing row for each step of a gap, since the regime may change at any; and where the given rows are."""
    steps = np.maximum(rows.dt, 1).astype(np.int64) if system.kind is Kind.SWITCHING else np.ones(len(y), np.int64)
    steps[:first] = 1
    if (steps == 1).all():
        return y, rows, np.arange(len(y))
    try:
        next(rows.step(longest := int(steps.argmax())).split())
    except DataError as error:
        raise error.at(longest) from None
    return split_rows(y, rows, steps)


def overall(parts: Array, diffuse: Array) -> tuple[Array, Array]:
    """The mean and covariance of the mixtures parts (..., k, size), infinite along diffuse (..., m, m)."""
    m, weights = diffuse.shape[-1], parts[..., 0, None]
    means, covs = parts[..., 1 : 1 + m], parts[..., 1 + m :].reshape(*parts.shape[:-1], m, m)
    mean = (weights * means).sum(axis=-2)
    apart = np.where(weights > 0, means - mean[..., None, :], 0)
    cov = (weights[..., None] * (covs + apart[..., None] * apart[..., None, :])).sum(axis=-3)
    return mean, widened(cov, diffuse.mT)
