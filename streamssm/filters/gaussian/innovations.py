"""How far an observation lay from its forecast, and the gate that leaves out those that lie too far."""

import math
import numbers
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from streamssm.core.types import Array, Json
from streamssm.kernels.kalman.workspace import CORRELATED, SEEN, Workspace, widened
from streamssm.models.matrices import noise_factor

_SHORT = 64  # up to this many numbers are saved in a checkpoint's header, which is quicker than an array of their own


class Innovation:
    """An observation minus its one-step forecast, in the k entries that were not missing.

    Attributes
    ----------
    value : array of shape (k,)
        The difference, wrapped where it is an angle.
    cov : array of shape (k, k)
        Its covariance under the model. It is infinite where the state was still diffuse.
    nis : float
        The normalised innovation squared, value' cov⁻¹ value. Under the model it is chi-squared with k degrees of
        freedom. It leaves out what was diffuse, and is NaN if k is 0.
    entries : array of shape (k,)
        The positions of those entries in y.
    rejected : array
        The positions in y of those that the gate left out.
    gated : bool
        Whether the gate left out any.
    """

    def __init__(self, entries: Array, value: Array, noise: Array, loads: Array | None = None) -> None:
        """The covariance is loads @ loads.T plus `noise`, a matrix or a diagonal."""
        self.entries, self.value, self.rejected = entries, value, entries[:0]
        self._noise, self._loads = noise, np.empty((len(value), 0)) if loads is None else loads

    @classmethod
    def none(cls) -> Self:
        """That of a missing observation."""
        return cls(np.empty(0, int), np.empty(0), np.empty((0, 0)))

    @cached_property
    def cov(self) -> Array:
        return self._loads @ self._loads.T + (self._noise if self._noise.ndim == 2 else np.diag(self._noise))

    @cached_property
    def nis(self) -> float:
        return self._distance(np.arange(len(self.value)))[0] if len(self.value) else math.nan

    @property
    def gated(self) -> bool:
        return bool(len(self.rejected))

    def _distance(self, part: Array) -> tuple[float, int]:
        """The normalised square of some entries alone, and its degrees of freedom."""
        if len(part) == 1 and not self._loads.size:
            value, variance = self.value.item(at := part.item()), self._noise.item((at,) * self._noise.ndim)
            return (value * value / variance, 1) if 0 < variance < math.inf else (0.0, 0)
        with np.errstate(all="ignore"):
            if self._noise.ndim == 1 and self._noise[part].all():  # by Woodbury's identity, with no (k, k) matrix
                sd = np.sqrt(self._noise[part])
                axes, sizes, _ = np.linalg.svd(self._loads[part] / sd[:, None], full_matrices=False)
                along = axes.T @ (scores := self.value[part] / sd)
                return float(np.square(scores - axes @ along).sum() + along @ (along / (1 + sizes**2))), len(part)
            part = part[np.isfinite(self.cov.diagonal()[part])]
            root = noise_factor(self.cov[np.ix_(part, part)][..., None])[..., 0]
            known = root.diagonal() > 0
            scores = np.linalg.solve(root[np.ix_(known, known)], self.value[part][known])
            return float(scores @ scores), int(known.sum())

    def screen(self, gate: float, groups: Iterable[slice]) -> None:
        """Rejects each group of y's entries whose own normalised square lies beyond its quantile at `gate`."""
        for group in groups:
            part = np.flatnonzero((self.entries >= group.start) & (self.entries < group.stop))
            distance, df = self._distance(part) if len(part) else (0.0, 0)
            if df and not distance <= _chi_squared_quantile(gate, df):
                self.rejected = np.append(self.rejected, self.entries[part])

    def export(self) -> Json:
        arrays = self.entries, self.value, self._noise, self._loads, self.rejected
        is_short = self._noise.size + self._loads.size <= _SHORT
        return [self._loads.shape[1], *(array.tolist() if is_short else array for array in arrays)]

    @classmethod
    def restore(cls, saved: Json) -> Self:
        rank, entries, value, noise, loads, rejected = saved
        k, noise = len(value), np.array(noise, float)
        loads = np.array(loads, float).reshape(k, rank)
        self = cls(np.array(entries, int).reshape(k), np.array(value, float), noise.reshape([k] * noise.ndim), loads)
        self.rejected = np.array(rejected, int)
        return self

    def __repr__(self) -> str:
        value = np.array2string(self.value, precision=4, threshold=6, separator=", ")
        return f"<Innovation value={value} nis={self.nis:.4g}{' gated' * self.gated}>"


@lru_cache(maxsize=1024)
def _chi_squared_quantile(probability: float, df: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(df, 1 - probability))


def read_gate(gate: float | None) -> float | None:
    if gate is not None and not (isinstance(gate, numbers.Real) and 0 < float(gate) < 1):
        raise ValueError(f"gate must be a probability between 0 and 1, such as 0.999, not {gate!r}")
    return gate and float(gate)


def observation_moments(work: Workspace) -> tuple[Array, Array]:
    """Z mean + d and Z cov Z' + H, for the state and the matrices that a workspace holds."""
    design, diffuse = work.matrix("design", work.p), work.factors()[1].T
    cov = design @ work.finite_cov() @ design.T
    if work.flags[CORRELATED]:
        cov += work.vector("noise_cov", work.p**2).reshape(work.p, work.p)
    else:
        cov += np.diag(work.vector("noise", work.p))
    seen = design @ diffuse
    seen[abs(seen) <= 1e-10 * (abs(design) @ abs(diffuse))] = 0
    return design @ work.mean + work.vector("offset", work.p), widened((cov + cov.T) / 2, seen)


def _has_low_rank(work: Workspace, entries: Array) -> bool:
    """Whether the innovation of these entries is better held as independent noise plus a load on each state."""
    return work.independent and len(entries) > work.m and not work.diffuse()


def _low_rank_innovation(work: Workspace, entries: Array, value: Array, predicted_cov: Array) -> Innovation:
    loads = work.matrix("design", work.p)[entries] @ noise_factor(predicted_cov[..., None])[..., 0]
    return Innovation(entries, value, work.vector("noise", work.p)[entries], loads)


def next_innovation(work: Workspace, y: Array) -> Innovation:
    """The innovation of y, for a workspace that has made the move into its row."""
    entries = np.flatnonzero(~np.isnan(y))
    if _has_low_rank(work, entries):
        mean = work.matrix("design", work.p) @ work.mean + work.vector("offset", work.p)
        return _low_rank_innovation(work, entries, (y - mean)[entries], work.finite_cov())
    mean, cov = observation_moments(work)
    return Innovation(entries, (y - mean)[entries], cov[np.ix_(entries, entries)])


def last_innovation(work: Workspace) -> Innovation:
    """The innovation of a workspace's last step, from what its scalar updates left there.

    The i-th has the innovation e[i], of variance F[i], and the gain K[i]. With L[i, j] = z[i]' K[j] below a unit
    diagonal, and M the factor that made the noise independent, the whole is M L e, of covariance M L diag(F) L' M'.
    """
    k, p = int(work.flags[SEEN]), work.p
    entries, precision = work.vector("seen", k).view(np.int64).copy(), work.vector("precision", k)
    if k == 1:
        variance = 1 / precision.item() if precision.item() else math.inf
        return Innovation(entries, work.vector("innovation", 1).copy(), np.array([[variance]]))
    errors = work.vector("innovation", k)
    if _has_low_rank(work, entries) and (precision > 0).all():
        gain = work.matrix("gain", k)
        shifts = np.cumsum(gain[:-1] * errors[:-1, None], axis=0)  # of the state, by the entries before each
        value = errors + np.append(0.0, (work.matrix("design", p)[entries[1:]] * shifts).sum(axis=1))
        return _low_rank_innovation(work, entries, value, work.finite_cov() + (gain.T / precision) @ gain)
    mixing = np.eye(k)
    if k:
        design = work.matrix("whitened", k) if work.flags[CORRELATED] else work.matrix("design", p)[entries]
        mixing += np.tril(design @ work.matrix("gain", k).T, -1)
        if work.flags[CORRELATED]:
            mixing += np.tril(work.vector("mixing", p * p).reshape(p, p)[:k, :k], -1) @ mixing
    finite = precision > 0
    loads = mixing[:, finite] / np.sqrt(precision[finite])
    return Innovation(entries, mixing @ errors, widened(loads @ loads.T, mixing[:, ~finite]))
