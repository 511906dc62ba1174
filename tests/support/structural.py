"""Structural models and their exact answers by dense generalised least squares over all rows at once."""

import numpy as np
from scipy import linalg

import streamssm as ssm
from streamssm.core.rows import Rows
from streamssm.models.systems.base import bind


class LeastSquares:
    """For a scalar series whose states all start diffuse: y = X δ + u, where δ is the first state and u ~ N(0, V)."""

    def __init__(self, model, y, inputs=None):
        system, n = bind(model), len(y)
        rows = Rows(np.arange(float(n)), np.ones(n), {k: np.asarray(v, float) for k, v in (inputs or {}).items()})
        T, Q, _ = (matrix[..., 0] for matrix in system.move(system.values(), rows.part(0, 1)))
        self.Z = np.broadcast_to(system.measure(system.values(), rows).design[0].T, (n, len(T)))
        self.powers, self.covs = np.empty((2, n, *T.shape))
        self.powers[0], self.covs[0] = np.eye(len(T)), 0
        for t in range(1, n):
            self.powers[t], self.covs[t] = T @ self.powers[t - 1], T @ self.covs[t - 1] @ T.T + Q
        self.seen = seen = np.flatnonzero(~np.isnan(y))
        V, spread = np.zeros((n, n)), np.einsum("tij,tj->ti", self.covs, self.Z)
        for lag in range(n):
            V[np.arange(lag, n), np.arange(n - lag)] = (self.Z[lag:] @ self.powers[lag] * spread[: n - lag]).sum(axis=1)
        V = V + np.tril(V, -1).T + system.noise(system.values(), rows).item() * np.eye(n)
        self.root, self.spread = linalg.cholesky(V[np.ix_(seen, seen)], lower=True), spread
        self.X = self.whitened(np.einsum("ti,tij->tj", self.Z, self.powers)[seen])
        sizes = np.linalg.norm(self.X, axis=0)
        sizes[sizes == 0] = 1
        left, singular, right = np.linalg.svd(self.X / sizes, full_matrices=False)
        self.rank = rank = np.count_nonzero(singular > 1e-11)
        self.condition = singular[0] / singular[rank - 1]
        self.inverse_root, white = right[:rank].T / singular[:rank] / sizes[:, None], self.whitened(y[seen])
        self.estimate = self.inverse_root @ (left[:, :rank].T @ white)
        self.residual = white - self.X @ self.estimate
        volume = np.log(abs(np.linalg.qr((singular[:rank, None] * right[:rank] * sizes).T, mode="r").diagonal())).sum()
        squares = self.residual @ self.residual
        self.loglik = -0.5 * (len(seen) * np.log(2 * np.pi) + squares) - np.log(self.root.diagonal()).sum() - volume

    def whitened(self, values):
        return linalg.solve_triangular(self.root, values, lower=True)

    def state(self, t):
        """The smoothed mean and covariance at a row. They mean something only in directions that the data determine."""
        n = len(self.Z)
        before = np.einsum("sij,sj->si", self.powers[t:0:-1], self.spread[:t])
        after = np.einsum("si,sij->sj", self.Z[t:], self.powers[: n - t]) @ self.covs[t]
        shared = self.whitened(np.vstack([before, after])[self.seen]).T
        loads = (self.powers[t] - shared @ self.X) @ self.inverse_root
        return self.powers[t] @ self.estimate + shared @ self.residual, self.covs[
            t
        ] - shared @ shared.T + loads @ loads.T

    def signal(self, t):
        mean, cov = self.state(t)
        return self.Z[t] @ mean, self.Z[t] @ cov @ self.Z[t]


def long_season(harmonics=20, var=0.0, family=None):
    season = ssm.Seasonal(365.25, var / 100, form="trig", harmonics=harmonics)
    return ssm.Model(ssm.Level(var) + season, family or ssm.Gaussian(1.0))


def seasonal_data(n=1095, seed=0, period=365.25):
    rng, t = np.random.default_rng(seed), np.arange(n)
    return 50 + 10 * np.sin(2 * np.pi * t / period) + np.cumsum(0.1 * rng.normal(size=n)) + rng.normal(size=n)


def random_structural(seed):
    """A model, a series with gaps, and inputs. Most have a long season; some have states that no data determine."""
    rng = np.random.default_rng(seed)

    def var():
        return float(rng.choice([0.0, 10 ** rng.uniform(-6, -1)]))

    period = float(rng.choice([12, 52.18, 168, 365.25]))
    n, unit = int(period * rng.uniform(1.2, 1.6)) + 40, 10.0 ** rng.integers(-4, 5)
    parts = ssm.Level(var() * unit**2) if rng.random() < 0.6 else ssm.Trend(var() * unit**2, var() * unit**2 / 1e4)
    harmonics = int(rng.integers(1, min(period / 2, 26)))
    parts += ssm.Seasonal(period, var() * unit**2 / 10, form="trig", harmonics=harmonics)
    if rng.random() < 0.4:  # it shares harmonics with a period of 168
        form = {"form": "trig", "harmonics": 3} if rng.random() < 0.5 else {}
        parts += ssm.Seasonal(24 if form else 7, var() * unit**2, name="short", **form)
    inputs = {}
    if rng.random() < 0.5:
        inputs = {"price": 10.0 ** rng.integers(-6, 7) * (3 + rng.normal(size=n))}
        inputs["promotion"] = 1.0 * (np.arange(n) > n * rng.choice([0.1, 0.8, 2]))
        parts += ssm.Regression(list(inputs))
    y = unit * seasonal_data(n, seed, period)
    y[rng.random(n) < rng.choice([0, 0.1])] = np.nan
    return ssm.Model(parts, ssm.Gaussian(unit**2 * 10 ** rng.uniform(-2, 1))), y, inputs
