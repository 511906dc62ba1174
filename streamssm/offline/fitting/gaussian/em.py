"""The EM algorithm (Shumway and Stoffer 1982), for any masks, ties and gaps.

The move, the measurement and the start are each a regression with Gaussian noise. By Fisher's identity the smoother's
scores hold their expected residual moments, so with I the coefficients' complete-data information, the M step is

    coefficients += inverse(I) score,    V += 2 V score(V) V / (the number of draws from V),

the second at the new coefficients. Missing observations count as complete data. Under a stationary start, or where the
matrices are not linear in a coefficient, this is one Newton step of the M step (Lange 1995), halved if it overshoots.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import STILL, noise_matrices
from streamssm.kernels.smoothing.smoother import Smoothed, smooth_back
from streamssm.models import transforms
from streamssm.models.parameter import Parameter
from streamssm.offline.fitting.function import stencil
from streamssm.offline.fitting.gaussian.matrices import Matrices, chained, scores_of
from streamssm.offline.fitting.objective import Details, Estimate
from streamssm.offline.fitting.search import maximise
from streamssm.offline.fitting.space import Values
from streamssm.offline.fitting.starts import is_variance

if TYPE_CHECKING:
    from streamssm.offline.fitting.gaussian.objective import GaussianObjective

TOLERANCE, MAX_ITERATIONS = 1e-4, 2_000
_HALVINGS = 20
_ROUNDING = 1e-12


class Regression(NamedTuple):
    """target = coef @ (regressors, 1) + N(0, cov). Every field has an axis of tables; `d_...` one of entries first."""

    precision: Array  # the pseudo-inverse of cov
    moments: Array  # the sum of E (regressors, 1)(regressors, 1)'
    counts: Array
    coef_score: Array
    cov_score: Array
    d_coef: Array
    d_cov: Array
    stuck: Array  # (entries,): those that change the target where it has no noise

    def information(self, entries: Array) -> Array:
        d_coef, d_cov = self.d_coef[entries], self.precision @ self.d_cov[entries]
        linear = np.tensordot(self.precision @ d_coef @ self.moments, d_coef, ([1, 2, 3], [1, 2, 3]))
        return linear + np.tensordot(d_cov * self.counts[:, None, None], d_cov.mT, ([1, 2, 3], [1, 2, 3])) / 2

    def variance_scores(self, change: Array) -> Array:
        """Of each entry, with the old expectations, once the coefficients have changed by this much."""
        pulled = self.precision @ np.tensordot(change, self.d_coef, 1)
        cross = pulled @ self.coef_score.mT
        return np.tensordot(self.d_cov, self.cov_score + (pulled @ self.moments @ pulled.mT - cross - cross.mT) / 2, 3)


def _on_correlation_scale(cov: Array) -> tuple[Array, Array]:
    sd = np.sqrt(abs(cov.diagonal(axis1=1, axis2=2)))
    sd = np.where(sd > 0, sd, 1.0)
    scale = sd[:, :, None] * sd[:, None]
    return cov / scale, scale


def _regression(
    stacks: list[Array], scores: list[Array], steps: Array, which: Array, mean: Array, cov: Array
) -> Regression:
    """`stacks` and `scores` are of the slope, the covariance and the constant. Row t uses the table `which[t]`."""
    size, length = len(steps), stacks[0].shape[1]
    slope, noise, constant = (np.nan_to_num(np.broadcast_to(a, (2 * size + 1, *a.shape[1:]))) for a in stacks)
    coef = np.concatenate([slope, constant[..., None]], axis=-1)
    d_coef, d_cov = ((a[1 : size + 1] - a[size + 1 :]) / (2 * steps[:, None, None, None]) for a in (coef, noise))
    extended = np.concatenate([mean, np.ones((len(mean), 1))], axis=1)
    products = extended[:, :, None] * extended[:, None]
    products[:, :-1, :-1] += cov
    moments = np.zeros((length, *products.shape[1:]))
    np.add.at(moments, which := np.minimum(which, length - 1), products)
    correlation, scale = _on_correlation_scale(noise[0])
    precision = np.linalg.pinv(correlation, rcond=1e-13, hermitian=True) / scale
    without_noise = d_coef - noise[0] @ precision @ d_coef
    stuck = (abs(without_noise) > 1e-2 * abs(d_coef).max(axis=2, keepdims=True)).any(axis=(1, 2, 3))
    slope_score = np.nan_to_num(scores[0]) if len(scores[0]) else np.zeros(slope.shape[1:])
    coef_score = np.concatenate([slope_score, scores[2][..., None]], axis=-1)
    return Regression(
        precision, moments, np.bincount(which, minlength=length), coef_score, scores[1], d_coef, d_cov, stuck
    )


def _same_lengths(stack: Matrices) -> Matrices:
    """The three tables of the move get one length, and so do those of the measurement."""
    tables = []
    for group in (stack[:3], stack[3:6]):
        length = max(table.shape[1] for table in group)
        tables += [table.repeat(length // table.shape[1], axis=1) for table in group]
    return Matrices._make([*tables, *stack[6:]])


class _Step:
    """One E step at the estimated `entries`, and the M step that follows from it."""

    def __init__(self, objective: "GaussianObjective", entries: Array) -> None:
        self.objective, self.entries, self.space = objective, entries, objective.space
        kalman, self.values = objective.kalman, self.space.from_entries(entries[:, None])
        self.steps = self._steps()
        self.stack = _same_lengths(
            kalman.stack(self.space.from_entries(stencil(entries, self.steps)), 2 * len(entries) + 1)
        )
        filtered = kalman.record(self.stack.pick(0), True)
        self.loglik = filtered.loglik
        smoothed = smooth_back(filtered, scores="tables", slopes=True)
        self.scores = scores_of(smoothed)
        self.regressions = self._regressions(smoothed)

    def _steps(self) -> Array:
        sizes = {}
        for name, p in self.space.parameters.items():
            value = abs(self.values[name][..., 0])
            if p.constraint.kind == "covariance":
                sizes[name] = np.sqrt(np.outer(value.diagonal(), value.diagonal()))
            else:
                sizes[name] = value if is_variance(p) else np.full(p.shape, 1e-5 * value.max())
        steps = self.space.entries(sizes)
        return np.where(steps > 0, steps, 1e-5)

    def _regressions(self, smoothed: Smoothed) -> list[Regression]:
        stack, scores, moves, steps = self.stack, self.scores, self.objective.kalman.moves, self.steps
        mean, cov, moved = smoothed.mean, smoothed.cov, np.flatnonzero(moves != STILL)
        start = [np.zeros((1, 1, mean.shape[1], 0)), stack.start_cov, stack.start_mean]
        start_scores = [np.empty(0), scores.start_cov, scores.start_mean]
        measure, measure_scores = ([each.design, noise_matrices(each.noise), each.offset] for each in (stack, scores))
        return [
            _regression(list(stack[:3]), list(scores[:3]), steps, moves[moved], mean[moved], cov[moved]),
            _regression(measure, measure_scores, steps, np.arange(len(moves)), mean[1:], cov[1:]),
            _regression(start, start_scores, steps, np.zeros(1, int), np.zeros((1, 0)), np.zeros((1, 0, 0))),
        ]

    def stuck(self) -> Array:
        """The coefficients that the complete data would fix exactly, so that EM could never move them."""
        shifts = sum(abs(part.d_coef).sum(axis=(1, 2, 3)) for part in self.regressions) > 0
        return ~self.objective.variances & (np.any([part.stuck for part in self.regressions], axis=0) | ~shifts)

    def maximum(self) -> Array:
        coefs, change = ~self.objective.variances, np.zeros(len(self.entries))
        if coefs.any():
            information, scale = _on_correlation_scale(
                np.sum([part.information(coefs) for part in self.regressions], axis=0)[None]
            )
            inverse = np.linalg.pinv(information[0], rcond=1e-14, hermitian=True) / scale[0]
            change[coefs] = inverse @ np.nan_to_num(chained(self.stack, self.scores, self.steps)[coefs])
            change = self._within_bounds(self.entries + change) - self.entries
        scores = np.sum([part.variance_scores(change) for part in self.regressions], axis=0)
        for name, p in self.space.parameters.items():
            if is_variance(p):
                span = self.space.spans[name]
                change[span] = self._variance_change(p, span, scores[span])
        return self._within_bounds(self.entries + change)

    def _variance_change(self, p: Parameter, span: slice, scores: Array) -> Array:
        if isinstance(p.transform, transforms.Box):
            counts = [self._draws(np.array([i])) for i in range(span.start, span.stop)]
            return 2 * self.entries[span] ** 2 * scores / counts
        (rows, columns), value, score = p.transform.entries.nonzero(), self.values[p.name][..., 0], np.zeros(p.shape)
        score[rows, columns] = scores
        blocks, diagonal = p.transform.entries | p.transform.entries.T, span.start + np.flatnonzero(rows == columns)
        draws = {i: self._draws(diagonal[blocks[i, rows[rows == columns]]]) for i in set(rows)}
        return (value @ (score + score.T) @ value)[rows, columns] / [draws[i] for i in rows]

    def _draws(self, block: Array) -> float:
        """How often noise is drawn from the block of variances with these entries on its diagonal."""
        total = 0
        for part in self.regressions:
            if (effect := np.tensordot(self.steps[block], part.d_cov[block], 1)).any():
                ranks = (np.linalg.eigvalsh(_on_correlation_scale(effect)[0]) > 1e-10).sum(axis=1)
                total += part.counts @ -(-ranks // len(block))
        return max(total, 1)

    def _within_bounds(self, entries: Array) -> Array:
        for name, p in self.space.parameters.items():
            if isinstance(box := p.transform, transforms.Box):
                span, now = self.space.spans[name], self.entries[self.space.spans[name]]
                reached = entries[span].clip(box.low, box.high)
                # A coefficient's limit may be a unit root, so it only goes half way there.
                entries[span] = (
                    reached if is_variance(p) else np.where(reached == entries[span], reached, (reached + now) / 2)
                )
        return entries


def _allowed(objective: "GaussianObjective", entries: Array) -> bool:
    values = objective.space.from_entries(entries[:, None])
    objective.kalman.check_start(values)
    return all(p.constraint.allows(values[name])[0] for name, p in objective.space.parameters.items())


def _next_step(step: _Step) -> tuple[_Step | None, bool]:
    """The step at the next estimate, if there is one that is no lower, and whether the way there was shortened."""
    objective, change = step.objective, step.maximum() - step.entries
    for halvings in range(_HALVINGS):
        entries = step.entries + change / 2**halvings
        trial = objective.guarded(lambda at: _Step(objective, at) if _allowed(objective, at) else None, entries, None)
        if trial is not None and trial.loglik >= step.loglik - _ROUNDING * abs(step.loglik):
            return trial, halvings > 0
    return None, True


def expectation_maximisation(
    objective: "GaussianObjective", start: Values, max_iter: int | None, tol: float | None
) -> Estimate:
    """Stops when the gains, continued as a geometric series, sum to less than `tol`."""
    system, space = objective.system, objective.space
    if system.is_built or system.size > system.state_dim:
        raise ModelError("EM has no M step for a Parametric model, or for one with cross_cov; use method='mle'")
    max_iter, tol = MAX_ITERATIONS if max_iter is None else max_iter, TOLERANCE if tol is None else tol
    if (step := objective.guarded(lambda entries: _Step(objective, entries), space.entries(start), None)) is None:
        raise objective.no_start(start)
    if (stuck := step.stuck()).any():
        raise ModelError(
            f"EM cannot move {space.labels[stuck.argmax()]}: it is not the coefficient of an equation that has noise "
            "of its own; use method='mle'"
        )
    trace, shortened, left = [step.loglik], 0, math.inf
    while len(trace) <= max_iter and not left < tol:
        following, halved = _next_step(step)
        step, shortened = following or step, shortened + halved
        trace.append(step.loglik)
        gain, before = max(trace[-1] - trace[-2], 0.0), trace[-2] - trace[-3] if len(trace) > 2 else 0.0
        left = 0.0 if gain == 0 else gain / (1 - gain / before) if gain < before else math.inf
    values = {name: step.values[name][..., 0] for name in space.parameters}
    failure = f"EM was still climbing at max_iter={max_iter}; method='mle' is usually far quicker"
    if left < (tol or TOLERANCE):
        # Small gains prove nothing: EM crawls on a ridge, and never leaves a variance of 0.
        peak = maximise(objective.function(False), [space.coordinates(values)], space.nearest_limits, TOLERANCE, 50)
        short = 0.0 if peak is None else peak.loglik - step.loglik
        failure = (
            f"EM stalled {short:.3g} below a higher point; use method='mle'" if short > 10 * max(tol, TOLERANCE) else ""
        )
    details: Details = {"trace": np.array(trace), "shortened_steps": shortened}
    return Estimate(values, step.loglik, len(trace) - 1, failure, details)
