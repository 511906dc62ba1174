"""The signal's Gaussian prior over one series, and its posterior under Gaussian sites."""

import math
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.kernels.kalman.tables import NEVER, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.matrices import Start, noise_factor
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import by_row, distinct_moves, start_workspace
from streamssm.offline.smoothing.latent.passes import FOUND, many_states, one_state


class Sites(NamedTuple):
    """Row t weights the signal by exp(slope' d - d' W d / 2), where d = signal - centre. All are (n, signal_dim).

    `weight` is the diagonal of W; or its eigenvalues, if `axes` (n, signal_dim, signal_dim) holds eigenvectors.
    """

    centre: Array
    slope: Array
    weight: Array
    axes: Array | None = None

    def turned(self, array: Array) -> Array:
        """Signals (n or 1, signal_dim) or (n or 1, signal_dim, k), along the axes."""
        if self.axes is None:
            return array
        return self.axes.mT @ array if array.ndim == 3 else (self.axes.mT @ array[..., None])[..., 0]


def sites_of(centre: Array, slope: Array, precision: Array) -> Sites:
    """From W as a diagonal (n, signal_dim) or as matrices."""
    return Sites(centre, slope, precision) if precision.ndim == 2 else Sites(centre, slope, *np.linalg.eigh(precision))


class Solution(NamedTuple):
    """The posterior mean `signal`, the gradient `dual` of half the prior's `quadratic` there, and log det(I + Ψ W)."""

    signal: Array
    dual: Array
    quadratic: float
    log_det: float


class Unbounded(NamedTuple):
    """The diffuse `directions` (m, k) of the start that the data do not bound, among which they never see `unseen`.

    The start is moved by `shift` (m,), which pushes signals to the `sides` -1 or 1, and the `fixed` (m,) states are
    held. `log_jacobian` makes the likelihood that of a flat prior on the orthogonal complement of the directions.
    """

    directions: Array
    unseen: Array
    shift: Array
    sides: tuple[float, ...]
    fixed: Array
    log_jacobian: float


class Prior:
    """`moving` is the transition, cov, intercept and moves, and `design` and `offset` are too, as in `Tables`."""

    def __init__(
        self,
        system: LinearSystem,
        series: Series,
        moving: tuple,
        design: Array,
        offset: Array,
        start: Start,
        unbounded: Unbounded | None = None,
    ) -> None:
        if not math.isfinite(np.vdot(start.cov, start.cov) + np.vdot(start.mean, start.mean)):
            raise ModelError("the model is not stationary there, so it has no stationary start; give initial=")
        # Inputs may be missing where y is.
        if system.inputs and math.isnan(np.vdot(design, design) + np.vdot(offset, offset)):
            design, offset = np.nan_to_num(design), np.nan_to_num(offset)
        self.system, self.series, self.start, self.unbounded = system, series, start, unbounded
        self.moving, self.design, self.offset = moving, design, offset
        self.is_diffuse = True in start.diffuse.tolist()
        self.is_scalar = design.shape[1:] == (1, 1) and not self.is_diffuse
        self.first = (start.mean.item(), start.cov.item()) if self.is_scalar else self._augmented_start()

    @classmethod
    def of(cls, system: LinearSystem, series: Series, values: Batch | None = None) -> "Prior":
        """At these values, or else the current ones."""
        rows, own = series.rows, system.values() if values is None else values
        distinct, moves = distinct_moves(system, rows)
        # A system never changes, so it can keep its move of one step and its start.
        kept = vars(system) if values is None and distinct.dt is ONE else {}
        if "_step_and_start" not in kept:
            kept["_step_and_start"] = *map(by_row, system.move(own, distinct)), system.initial_law(own, rows.part(0, 1))
        *move, start = kept["_step_and_start"]
        design, offset = map(by_row, system.measure(own, rows))
        return cls(system, series, (*move, moves), design, offset, start)

    def _augmented_start(self) -> tuple[Array, float]:
        mean, cov, diffuse = self.start
        if self.system.initial is not None:  # as a factor, a wide start costs no digits
            return np.hstack([0 * cov[..., 0], mean, noise_factor(cov)[..., 0]]), 1.0
        # A flat state stays flat with noise added, and one precise observation then cannot swamp the rest.
        noise = np.diag(self.moving[1][0].diagonal() * diffuse)
        return np.ascontiguousarray(np.hstack([cov[..., 0] + noise, mean, np.eye(len(diffuse))[:, diffuse]])), 0.0

    @property
    def measure(self) -> tuple[Array, Array]:
        return self.design, self.offset

    def loads_like(self, other: "Prior") -> bool:
        """Whether the start reaches the signals as it does in the other."""
        return np.array_equal(self.design, other.design) and np.array_equal(self.moving[0], other.moving[0])

    def solve(self, sites: Sites) -> Solution | None:
        """None if the weighted prior has no maximum."""
        design, offset, arrays, out = self.design, self.offset, sites[:3], np.empty((4, *sites.centre.shape))
        if sites.axes is not None:
            design, offset, *turned = map(np.ascontiguousarray, map(sites.turned, (design, offset, *sites[:2])))
            arrays = turned[0], turned[1], sites.weight
        smoother = one_state if self.is_scalar else many_states
        status, quadratic, log_det = smoother(self.moving, design, offset, *self.first, arrays, out)
        if status != FOUND or not math.isfinite(quadratic + log_det):
            return None
        if sites.axes is not None:
            out = (sites.axes @ out[:2, ..., None])[..., 0]
        if self.unbounded is not None:
            log_det -= 2 * self.unbounded.log_jacobian
        return Solution(out[0], out[1], quadratic, log_det)

    def tables(self, design: Array, noise: Array) -> Tables:
        """For the Kalman kernels, with no offset; `noise` (n or 1, signal_dim) is a diagonal."""
        p = noise.shape[1]
        measure = np.ascontiguousarray(design), np.zeros((1, p)), noise[..., None] * np.eye(p)
        return Tables._make((*self.moving, *measure, NEVER))

    def workspace(self) -> Workspace:
        return start_workspace(self.system, {}, self.series.rows, self.start)

    def signals(self, states: Array) -> Array:
        """The design times states (n, m, k)."""
        return self.design * states if states.shape[1] == 1 else self.design @ states
