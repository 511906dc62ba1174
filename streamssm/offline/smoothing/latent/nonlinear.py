"""The mode of a `Nonlinear` model: the iterated extended smoother (Bell 1994), with damped steps.

Student's t noise enters as the Gaussian with the same slope, so each step still leads uphill.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, ModelError
from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.gaussian.nonlinear.extended import jacobian_by_differences
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.maps import Map
from streamssm.models.matrices import noise_factor
from streamssm.models.move_noise import FunctionNoise
from streamssm.models.noise import Noise
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.offline.smoothing.latent.modes import Mode
from streamssm.offline.smoothing.nonlinear import extended_smooth
from streamssm.offline.smoothing.result import SmoothResult

_FINEST = 1e-13  # of a step's squared length: numerical Jacobians give no more
_NEAR, _HALVINGS = 1e-6, 30


class Misfit(NamedTuple):
    """A path's noises, what a Gaussian step takes as their covariances, and minus twice its log density."""

    start: Array
    moves: Array
    move_cov: Array
    predicted: Array
    errors: Array
    error_cov: Array
    total: float


class Path:
    """The series with a row for each move, so a gap has several. A path is (rows + 1, m), from the start on."""

    def __init__(self, system: AdditiveSystem, series: Series) -> None:
        self.system, self.steps, ends, values = system, list[Step](), [], system.values()
        for step in series.rows:
            self.steps += list(system.moves(step)) or [step]
            ends.append(len(self.steps) - 1)
        self.ends, self.y = np.array(ends), np.full((len(self.steps), series.observations.shape[1]), np.nan)
        self.y[self.ends] = series.observations
        self.p = [system.markov.arguments(values, step) for step in self.steps]
        self.mean, self.cov = (array[..., 0] for array in system.initial_moments(self.p[0]))
        self.still, self.seen = np.array([step.dt == 0 for step in self.steps]), ~np.isnan(self.y)
        if isinstance(noise := system.state_noise, FunctionNoise) and noise.reads_state:
            raise ModelError("mode needs a state_cov that does not depend on the state; use offline.smooth")
        roots = np.array([noise.move_root(self.mean, s, p) if s.dt else 0 * self.cov for s, p in self._each()])
        self.move_cov = roots @ roots.mT
        self.error_cov = np.nan_to_num([_cov(system.obs_noise, p, self.y.shape[1]) for p in self.p])
        self._measured = self.error_cov * self.seen[:, None] * self.seen[..., None]
        pairs = (self.cov[None], 1), (self.move_cov, (~self.still).sum()), (self._measured, 0)
        self._inverses = [_inverse(cov) for cov, _ in pairs]
        ranks = [round(float(np.vdot(cov, inverse))) for (cov, _), inverse in zip(pairs, self._inverses, strict=True)]
        self.has_density = sum(ranks) == len(self.mean) * (1 + (~self.still).sum()) + self.seen.sum()

    def _each(self) -> Iterator[tuple[Step, Batch]]:
        return zip(self.steps, self.p, strict=True)

    def misfit(self, path: Array) -> Misfit:
        move, observe = self.system.transition, self.system.observation
        moved, predicted = path[:-1].copy(), np.zeros(self.y.shape)
        for t, (step, p) in enumerate(self._each()):
            if step.dt:
                moved[t] = move(path[t, :, None], step, p)[:, 0]
            predicted[t] = observe(path[t + 1, :, None], step, p)[:, 0]
        start, moves = move.difference(path[:1].T, self.mean[:, None]).T, move.difference(path[1:].T, moved.T).T
        errors = np.where(self.seen, observe.difference(np.where(self.seen, self.y, predicted).T, predicted.T).T, 0)
        first, stepped, missed = map(_squares, (start, moves, errors), self._inverses)
        stepped, move_scale = self._tailed(self.system.state_noise, stepped, len(self.mean))
        missed, error_scale = self._tailed(self.system.obs_noise, missed, self.seen.sum(axis=1))
        total = float(first.sum() + stepped.sum() + missed.sum())
        return Misfit(
            start[0], moves, self.move_cov * move_scale, predicted, errors, self.error_cov * error_scale, total
        )

    def _tailed(self, noise: Noise, squares: Array, dim: int | Array) -> tuple[Array, Array | float]:
        if noise.df(self.p[0]) is None:
            return squares, 1.0
        df = np.nan_to_num(np.array([noise.df(p) for p in self.p]).ravel(), nan=3.0)
        return (df + dim) * np.log1p(squares / (df - 2)), ((df - 2 + squares) / (df + dim))[:, None, None]

    def newton(self, path: Array, at: Misfit, sd: Array) -> tuple[Array, Array]:
        """The step to the mode of the model's tangent along the path, and the covariances there."""
        (n, p), m = self.y.shape, len(self.mean)
        transition, design = np.zeros((n, m, m)), np.zeros((n, p, m))
        for t, (step, values) in enumerate(self._each()):
            if step.dt:
                transition[t] = _jacobian(self.system.transition, path[t], sd[t], step, values, m)
            if self.seen[t].any():
                function, _, entries = self.system.observing(~self.seen[t])
                design[t, entries] = _jacobian(function, path[t + 1], sd[t + 1], step, values, function.size or p)
        design[~self.seen] = 0.0
        work, factor = Workspace(m, p), noise_factor(self.cov[..., None])[..., 0].T
        work.start(-at.start, 0.0, factor[factor.any(axis=1)], diffuse=False)
        moves, shift = np.where(self.still, STILL, np.arange(n)), np.ascontiguousarray(-at.moves)
        tables = Tables(transition, at.move_cov, shift, moves, design, np.zeros((1, p)), at.error_cov, NEVER)
        run = record(work, tables, np.ascontiguousarray(np.where(self.seen, at.errors, np.nan)))
        if run.done < n:
            row = int(self.ends.searchsorted(run.done))
            raise DataError("the model's functions are not finite along the path, or y is impossible there", row)
        return smooth_back(run, cov=True)[:2]


def _cov(noise: Noise, p: Batch, dim: int) -> Array:
    root = noise.root(p, dim)[..., 0]
    return root @ root.T


def _inverse(cov: Array) -> Array:
    """A pseudo-inverse whose idea of 0 does not depend on units."""
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    scale = np.where(sd > 0, sd, 1.0)[:, None] * np.where(sd > 0, sd, 1.0)[..., None]
    return np.linalg.pinv(cov / scale, 1e-12, hermitian=True) / scale


def _squares(errors: Array, inverse: Array) -> Array:
    return np.einsum("ni,nij,nj->n", errors, inverse, errors)


def _jacobian(function: Map, state: Array, sd: Array, step: Step, p: Batch, size: int) -> Array:
    given = function.jacobian(state, step, p, size)
    return jacobian_by_differences(function, state, sd, step, p) if given is None else given


def nonlinear_mode(system: AdditiveSystem, series: Series, max_iter: int, tol: float) -> Mode:
    """Starts from the extended smoother, and so finds the mode nearest to it."""
    problem, goal = Path(system, series), max(tol, _FINEST) if tol else 0.0
    index, dt = np.array([(step.index, step.dt) for step in problem.steps], float).T
    rows, which = series.rows, problem.ends.searchsorted(np.arange(len(index)))
    inputs = {name: values[..., which] for name, values in rows.inputs.items()}
    first = extended_smooth(system, Series(problem.y, Rows(index, dt, inputs, rows.count, rows.timeline)))
    assert first.initial is not None
    path, sd = np.vstack([first.initial.mean, first.mean]), np.sqrt(np.vstack([first.initial.var, first.var]))
    with np.errstate(all="ignore"):
        at, last, iterations, converged = problem.misfit(path), math.inf, 0, False
        while iterations < max_iter and not converged:
            step, cov = problem.newton(path, at, sd)
            sd, iterations = np.sqrt(np.diagonal(cov, axis1=1, axis2=2)), iterations + 1
            length = float(np.sum((step / np.where(sd > 0, sd, np.inf)) ** 2))
            converged = length < goal or (tol > 0 and last <= length < _NEAR)
            # Where a noise is singular, paths off its range have no density to compare; a step that grows is halved.
            share, last = 1.0 if problem.has_density or length < last else 0.5, length
            for _ in range(_HALVINGS):
                trial = problem.misfit(path + share * step)
                if trial.total <= at.total * (1 + 1e-12) or (not problem.has_density and math.isfinite(trial.total)):
                    break
                share /= 2
            else:
                converged = length < _NEAR
                break
            path, at = path + share * step, trial
    if not converged and tol:
        message = f"the search for the states' mode did not converge in {iterations} iterations"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    mean = system.transition.wrapped(path[1:][problem.ends].T).T
    around = SmoothResult(system, series, mean, cov[1:][problem.ends])
    return Mode(around, user_shape(at.predicted[problem.ends]), iterations, converged)
