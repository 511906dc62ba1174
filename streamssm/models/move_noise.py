"""The noise of a `Nonlinear` model's move: a covariance for each step of time, or a function of the whole move."""

import contextlib
from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.calls import Function, NamedInputs, count_arguments, explained
from streamssm.models.matrices import noise_factor, product
from streamssm.models.noise import Noise
from streamssm.models.systems.markov import read_only

TOLERANCE = 1e-6  # of a correlation, in the check that a matrix is a covariance


class MoveNoise(Noise):
    """A fixed covariance, which grows in proportion to `step.dt`."""

    def __init__(self, cov: Value, df: Value, dim: int) -> None:
        super().__init__("state", "cov", cov, df, dim)

    def at(self, state: Array, step: Step, p: Batch) -> tuple[Batch, float]:
        """For the move from `state` (dim, n): the values that the other methods need, and their covariance's factor."""
        return p, step.dt

    def move_root(self, state: Array, step: Step, p: Batch) -> Array:
        """A lower triangular root (dim, dim) of the covariance of the move from one state (dim,)."""
        p, scale = self.at(state[:, None], step, p)
        root = self.root(p, len(state))[..., 0]
        return root if scale == 1 else root * scale**0.5


class FunctionNoise(MoveNoise):
    """A covariance that the user's `function` of (step, p) or (state, step, p) gives for a whole move.

    Its result is a number, a diagonal or a matrix. That may have a last axis like the arguments', and a number among
    those may also multiply a whole diagonal or matrix.
    """

    is_function = True

    def __init__(self, function: Function, df: Value, dim: int) -> None:
        super().__init__(0.0, df, 1)
        del self.declared["cov"]
        count = count_arguments(function)
        if count not in (2, 3):
            raise ModelError(f"state_cov must take (step, p) or (state, step, p), but takes {count} arguments")
        self.function, self.reads_state, self._dim = function, count == 3, dim
        self._explained = explained(function, "state_cov", ("state", "step", "p")[-count:])
        self._checked: set[bool] = set()  # for one particle, and for many

    def at(self, state: Array, step: Step, p: Batch) -> tuple[Batch, float]:
        step = Step(step.index, step.dt, NamedInputs(step.inputs), step.count, step.timeline)
        n = max([state.shape[1] if self.reads_state else 1, *(value.shape[-1] for value in p.values())])
        cov = self._evaluated(state, step, p, n)
        if (n > 1) not in self._checked:
            self._check_columns(state, step, p, cov, n > 1)
            self._checked.add(n > 1)
        _check_covariance(cov, step)
        return p | {self.label: cov}, 1.0

    def _evaluated(self, state: Array, step: Step, p: Batch, n: int) -> Array:
        """As a declared variance: (1 or n,), (dim, 1 or n) or (dim, dim, 1 or n)."""
        m = self._dim
        if n == m > 1:  # a last axis could not be told from an axis of the states
            more = np.arange(n + 1) % n
            wider = {name: v[..., more] if v.shape[-1] > 1 else v for name, v in p.items()}
            return self._evaluated(state[:, more % state.shape[1]], step, wider, n + 1)[..., :n]
        try:
            cov = self._call(state, step, p)
        except (ModelError, DataError):
            raise
        except ValueError as error:
            if n == 1 or (found := self._with_leading_axis(state, step, p, n)) is None:
                raise ModelError(
                    f"state_cov failed for {n} particles ({error}); each value in p and each row of the state has a "
                    "last axis, so give constant arrays one too, as in matrix[..., None]"
                ) from error
            return found
        for shape in (), (m,), (m, m):
            if cov.shape in (shape, (*shape, 1), (*shape, n)):
                return cov.reshape(*shape, -1)
        raise ModelError(f"state_cov returned shape {cov.shape}, but {m} states need a number, ({m},) or ({m}, {m})")

    def _with_leading_axis(self, state: Array, step: Step, p: Batch, n: int) -> Array | None:
        """The result of a function such as `p["q"] * matrix`, when each particle has its own number."""
        m = self._dim
        with contextlib.suppress(ValueError):
            cov = self._call(state[..., None, None], step, {name: v[..., None, None] for name, v in p.items()})
            if cov.shape in ((n, m, m), (n, 1, m)):
                return cov.transpose(1, 2, 0) if cov.shape[1] == m else cov[:, 0].T
        return None

    def _call(self, state: Array, step: Step, p: Batch) -> Array:
        result = self._explained(read_only(state), step, p) if self.reads_state else self._explained(step, p)
        if (cov := _stacked(result)).dtype.kind not in "iuf":
            raise ModelError(f"state_cov must return real numbers, not {result!r:.60}")
        return cov.astype(float)

    def _check_columns(self, state: Array, step: Step, p: Batch, cov: Array, is_cloud: bool) -> None:
        """Refuses a function that misreads a last axis, as `np.diag([p["a"], p["b"]])` and `state[0, 0]` do.

        The first particle is tried again among copies of itself or, where the result serves a cloud, among others.
        """
        n = self._dim + 2
        scales = np.where(is_cloud & (np.arange(n) != 1), 1.25, 1.0)
        others = {name: v[..., :1] * (scales if v.shape[-1] > 1 else np.ones(n)) for name, v in p.items()}
        try:
            with np.errstate(all="ignore"):
                again = self._evaluated(state[:, :1] * scales + (scales - 1), step, others, n)
        except (TypeError, ValueError):  # such a function still serves one particle at a time
            return
        own = again[..., min(again.shape[-1] - 1, 1)]
        if own.shape != cov.shape[:-1] or not np.allclose(own, cov[..., 0], 1e-9, 0, equal_nan=True):
            raise ModelError(
                "state_cov gives a particle another result among others; each value in p and each row of the state has "
                "a last axis, so keep that axis, and return a diagonal as a list, without np.diag"
            )


def _stacked(result: object) -> Array:
    """Nested lists as an array, where some entries are plain numbers and others have a last axis."""
    if not isinstance(result, list | tuple):
        return np.asarray(result)
    rows: Sequence[Sequence[object]] = result if all(isinstance(row, list | tuple) for row in result) else ()
    entries = np.array(np.broadcast_arrays(*([entry for row in rows for entry in row] or result)))
    return entries.reshape(len(rows), -1, *entries.shape[1:]) if rows else entries


def _check_covariance(cov: Array, step: Step) -> None:
    """A particle whose covariance is not finite dies; one that is finite must be symmetric and semi-definite."""
    with np.errstate(all="ignore"):
        if cov.ndim == 3:
            root, sd = noise_factor(cov), np.sqrt(abs(np.diagonal(cov).T))
            wrong = abs(product(root, root.swapaxes(0, 1)) - cov) > TOLERANCE * sd * sd[:, None]
        else:
            wrong = cov < 0
    if wrong.any() or not np.isfinite(cov).reshape(-1, cov.shape[-1]).all(axis=0).any():
        raise ModelError(f"state_cov must return a finite, symmetric, semi-definite covariance, but not at {step!r}")
