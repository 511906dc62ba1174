"""The exact likelihood of a factor model and its score, at a cost in proportion to the number of series.

All that a row says of the factors is collapsed into as many observations as they have dimensions (Jungbacker and
Koopman 2015). The Kalman smoother runs on those. By Fisher's identity, the score of each series is then the mean of
a regression's score under the smoothed law of the factors.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.kernels.kalman.correct import LOG_2PI
from streamssm.kernels.kalman.tables import NEVER, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import record
from streamssm.kernels.smoothing.smoother import Smoothed, smooth_back
from streamssm.models.matrices import Move, noise_factor, stationary_law
from streamssm.models.vector_autoregression import companion
from streamssm.offline.fitting.factors.columns import Columns

FLOOR = 1e-8  # added to each noise variance, in standard units, since the collapse divides by it


class Parts(NamedTuple):
    """The parameters of a factor model, or a number for each of them."""

    loadings: Array  # (series, k)
    mean: Array  # (series,)
    coef: Array  # (k, k order)
    var: Array  # (k, k), of the factors' innovations
    noise: Array  # (series,), the variance of the white noise
    own_coef: Array  # (series,), of the AR(1) terms
    own_var: Array  # (series,), of their innovations


class Evaluation(NamedTuple):
    """The log-likelihood, its score, and what is needed to approximate the information.

    `precision` is the sum over each column's values of their precision given all other values.
    """

    loglik: float
    score: Parts
    precision: Array  # (columns,)
    carry: Array  # (columns,), the ρ^g of each
    squares: Array  # the mean of E[x x' | y] over the rows, where x holds the factors and their lags
    doubt: Array  # (k, k), the mean of the factors' smoothed covariance
    start: Array  # the stationary covariance of x


class FactorLikelihood:
    """The states are the factors with their lags, and then each carried term with its lags."""

    def __init__(self, columns: Columns, k: int, order: int) -> None:
        self.columns, self.k = columns, k
        self._n_lagged = k * max(order, columns.basis.shape[1])
        ends = self._n_lagged + np.cumsum([0, *map(len, columns.own_weights)])
        self._own, self.size = ends[:-1], int(ends[-1])
        self._reads = np.zeros((len(columns.basis) * k, self.size))  # the sums of lags that the columns see
        self._reads[:, : columns.basis.shape[1] * k] = np.kron(columns.basis, np.eye(k))
        self._own_design, self._shift = np.zeros((len(self._own), self.size)), np.zeros((self.size, self.size))
        for row, first, weights in zip(self._own_design, self._own, columns.own_weights, strict=True):
            span = slice(first, first + len(weights))
            row[span], self._shift[span, span] = weights, np.eye(len(weights), k=-1)

    def evaluate(self, at: Parts) -> Evaluation | None:
        """None where there is no likelihood, as for factors that are not stationary."""
        columns, k, cut = self.columns, self.k, self.columns.n_collapsed
        transition, cov = self._move(at)
        start = _stationary_cov(transition, cov)
        series, rho = columns.series, at.own_coef[columns.series]
        carry = np.where(columns.gap > 0, rho**columns.gap, 0.0)
        growth = np.where(columns.differenced[series], (1 - carry**2) / (1 - rho**2), 0.0)
        noise = at.noise[series] + at.own_var[series] * growth + FLOOR
        if not math.isfinite(start.sum() + noise.sum()):
            return None
        lags, loadings = columns.now - carry[:, None] * columns.then, at.loadings[series]
        design = (lags[:, :, None] * loadings[:, None]).reshape(len(series), -1)
        y = columns.y - (1 - carry) * at.mean[series]
        if columns.previous.size:
            y -= carry * columns.previous
        y *= columns.seen
        found = self._smooth(transition, cov, start, y, design, noise)
        if found is None:
            return None
        loglik, smoothed, d_design, d_noise, precision = found  # and y now holds the offsets' scores
        d_offset, d_design = y.sum(axis=0), d_design.reshape(len(series), -1, k)
        d_own_coef, d_own_var = np.zeros((2, len(at.mean)))
        if columns.previous.size:
            d_carry = np.einsum("tc,tc->c", y, columns.previous) - at.mean[series] * d_offset
            d_carry -= np.einsum("cqk,cq,ck->c", d_design, columns.then, loadings)
            d_growth = d_noise * at.own_var[series] * 2 / (1 - rho**2)
            d_rho = (d_carry - d_growth * carry) * columns.gap * rho ** np.maximum(columns.gap - 1, 0)
            d_own_coef = columns.by_series(d_rho + d_growth * growth * rho)
            d_own_var = columns.by_series(d_noise * growth)
        # The start's covariance P = T P T' + Q passes its score G on to T and Q through X = T'X T + G.
        adjoint = _stationary_cov(transition.T, smoothed.start_cov)
        d_transition = smoothed.scores.transition[0] + 2 * adjoint @ transition @ start
        d_cov = smoothed.scores.cov[0] + adjoint
        d_own_coef[series[cut:]], d_own_var[series[cut:]] = (d.diagonal()[self._own] for d in (d_transition, d_cov))
        score = Parts(
            columns.by_series(np.einsum("cqk,cq->ck", d_design, lags)),
            columns.by_series(d_offset * (1 - carry)),
            d_transition[:k, : at.coef.shape[1]],
            d_cov[:k, :k],
            columns.by_series(d_noise),
            d_own_coef,
            d_own_var,
        )
        lagged = slice(self._n_lagged)
        mean, doubt = smoothed.mean[1:, lagged], smoothed.cov[1:, lagged, lagged].mean(axis=0)
        squares = mean.T @ mean / len(mean) + doubt
        return Evaluation(loglik, score, precision, carry, squares, doubt[:k, :k], start[lagged, lagged])

    def _move(self, at: Parts) -> tuple[Array, Array]:
        transition, cov, carried = self._shift.copy(), np.zeros(self._shift.shape), self.columns.carried
        transition[: self._n_lagged, : self._n_lagged] = companion(at.coef[..., None], self._n_lagged)[..., 0]
        cov[: self.k, : self.k] = at.var
        transition[self._own, self._own], cov[self._own, self._own] = at.own_coef[carried], at.own_var[carried]
        return transition, cov

    def _smooth(
        self, transition: Array, cov: Array, start: Array, y: Array, design: Array, noise: Array
    ) -> tuple[float, Smoothed, Array, Array, Array] | None:
        """The log-likelihood, the smoother's result, and each column's scores of design and noise and its precision.

        The columns y are less their offsets, and are replaced by those offsets' scores.
        """
        cut, (n, r), m = self.columns.n_collapsed, (len(y), design.shape[1]), self.size
        seen, counts, z, h = self.columns.seen[:, :cut], self.columns.counts[:cut], design[:cut], noise[:cut]
        root, collapsed = _collapse(y[:, :cut], seen, z, h)
        designs = np.empty((n, r + len(self._own), m))
        designs[:, :r] = (root.reshape(-1, r) @ self._reads).reshape(n, r, m)
        designs[:, r:] = design[cut:] @ self._reads + self._own_design
        values = np.empty(designs.shape[:2])
        values[:, :r], values[:, r:] = collapsed, np.where(self.columns.seen[:, cut:], y[:, cut:], np.nan)
        noises = np.append(np.ones(r), noise[cut:]).reshape(1, -1, 1)
        move = transition[None], cov[None], np.zeros((1, m)), np.zeros(1, int)
        work = Workspace(m, values.shape[1], independent=True)
        work.start(0.0, start, np.empty((0, m)), False)
        passed = record(work, Tables(*move, designs, np.zeros(values.shape), noises, NEVER), values)
        if passed.done < n:
            return None
        smoothed = smooth_back(passed, scores="tables", slopes=True)
        mean, scores = smoothed.mean[1:] @ self._reads.T, smoothed.scores
        spread = (seen.T @ (self._reads @ smoothed.cov[1:] @ self._reads.T).reshape(n, -1)).reshape(-1, r, r)
        pull = np.einsum("cij,cj->ci", spread, z)
        errors = y[:, :cut]
        errors -= (mean @ z.T) * seen
        squares = np.einsum("tc,tc->c", errors, errors) / h
        # p(y | x) / p(collapsed | x) is the same for all x. At the smoothed x, no large terms cancel in it.
        left = collapsed - np.einsum("tij,tj->ti", root, mean)
        loglik = passed.loglik + (np.square(left).sum() + LOG_2PI * (n * r - counts.sum())) / 2
        loglik -= (squares.sum() + counts @ np.log(h)) / 2
        errors /= h
        y[:, cut:], precision = scores.offset[:, r:], (counts - np.einsum("ci,ci->c", pull, z) / h) / h
        own_noise = scores.noise[0, r:, 0]
        return (
            float(loglik),
            smoothed,
            np.vstack([errors.T @ mean - pull / h[:, None], scores.design[:, r:].sum(axis=0) @ self._reads.T]),
            np.append((squares / h - precision) / 2, own_noise),
            np.append(precision, np.square(y[:, cut:]).sum(axis=0) - 2 * own_noise),
        )


def _collapse(y: Array, seen: Array, design: Array, noise: Array) -> tuple[Array, Array]:
    """For each row, U and u with U'U = Z'H⁻¹Z and U'u = Z'H⁻¹y. Then u = U x + N(0, I) says all that y says of x."""
    n, r, weighted = len(y), design.shape[1], design / noise[:, None]
    bordered = np.zeros((r + 1, r + 1, n))
    bordered[:r, :r] = ((weighted[:, :, None] * design[:, None]).reshape(-1, r * r).T @ seen.T).reshape(r, r, n)
    bordered[r, :r] = weighted.T @ y.T
    factor = noise_factor(bordered)
    return np.ascontiguousarray(factor[:r, :r].T), factor[r, :r].T


def _stationary_cov(transition: Array, cov: Array) -> Array:
    return stationary_law(Move(transition[..., None], cov[..., None]))[1][..., 0]
