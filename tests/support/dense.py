"""Linear Gaussian models by dense algebra: the joint law of all states and observations, conditioned directly."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

import streamssm as ssm


@dataclass
class Dense:
    """state[t] = T[t] state[t-1] + c[t] + N(0, Q[t]) and y[t] = Z[t] state[t] + d[t] + N(0, H[t]), for t from 0.

    The state before the first move is N(mean, cov) plus `flat` (m, k) times a flat vector. `S` is Cov(η[t+1], ε[t]).
    """

    T: np.ndarray
    c: np.ndarray
    Q: np.ndarray
    Z: np.ndarray
    d: np.ndarray
    H: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    flat: np.ndarray
    S: np.ndarray | None = None

    def joint(self):
        """The mean, covariance and flat loadings of (the start, all states, all y)."""
        n, p, m = self.Z.shape
        noise = linalg.block_diag(self.cov, *self.Q, *self.H)
        for t in range(n - 1 if self.S is not None else 0):
            move, measure = slice((t + 2) * m, (t + 3) * m), slice((n + 1) * m + t * p, (n + 1) * m + (t + 1) * p)
            noise[move, measure], noise[measure, move] = self.S, self.S.T
        pick = np.eye(len(noise))
        rows, means = [pick[:m]], [self.mean]
        for t in range(n):
            rows.append(self.T[t] @ rows[-1] + pick[(t + 1) * m : (t + 2) * m])
            means.append(self.T[t] @ means[-1] + self.c[t])
        for t in range(n):
            rows.append(self.Z[t] @ rows[t + 1] + pick[(n + 1) * m + t * p :][:p])
            means.append(self.Z[t] @ means[t + 1] + self.d[t])
        loadings = np.vstack(rows)
        return np.concatenate(means), loadings @ noise @ loadings.T, loadings[:, :m] @ self.flat

    def condition(self, y):
        """Given y (n, p) with NaN for missing: the log-likelihood, and the mean and covariance of the joint vector."""
        mean, cov, flat = self.joint()
        seen = len(mean) - y.size + np.flatnonzero(~np.isnan(y.ravel()))
        error, k = y[~np.isnan(y)] - mean[seen], flat.shape[1]
        bordered = np.block([[cov[np.ix_(seen, seen)], flat[seen]], [flat[seen].T, np.zeros((k, k))]])
        shared, error = np.hstack([cov[:, seen], flat]), np.append(error, np.zeros(k))
        solved = np.linalg.solve(bordered, error)
        loglik = -0.5 * (len(seen) * np.log(2 * np.pi) + np.linalg.slogdet(bordered)[1] + error @ solved)
        return loglik, mean + shared @ solved, cov - shared @ np.linalg.solve(bordered, shared.T)

    def states(self, y):
        """The log-likelihood, the states' means (n + 1, m), and their covariances (n + 1, m, n + 1, m)."""
        loglik, mean, cov = self.condition(y)
        n, m = self.c.shape
        size = (n + 1) * m
        return loglik, mean[:size].reshape(n + 1, m), cov[:size, :size].reshape(n + 1, m, n + 1, m)


def random_cov(rng, size, rank=None):
    root = rng.normal(size=(size, size + 1 if rank is None else rank))
    return root @ root.T / size


def random_case(seed, n=12):
    """A random model, the same as a `Dense`, data with gaps, and inputs. The seed also picks its features."""
    rng = np.random.default_rng(seed)
    m, p = int(rng.choice([1, 2, 3, 4, 9])), int(rng.integers(1, 4))
    start, varying = rng.choice(["diffuse", "stated", "stationary"]), rng.random() < 0.4
    correlated, lag = not varying and rng.random() < 0.3, int(rng.integers(2))
    T = np.linalg.qr(rng.normal(size=(m, m)))[0] * (1.02 if start == "diffuse" else 0.8)
    Z, c, d = rng.normal(size=(n if varying else 1, p, m)), rng.normal(size=m), rng.normal(size=p)
    both = random_cov(rng, m + p)
    Q, S, H = both[:m, :m], both[:m, m:], both[None, m:, m:]
    if not correlated:
        Q = random_cov(rng, m, max(p, m - 1))
        H = np.array([random_cov(rng, p) for _ in Z])
        H = [H, H * np.eye(p), H * np.diag(np.arange(p) > 0)][rng.integers(3)]
    B, D, u = rng.normal(size=(m, 1)), rng.normal(size=(p, 1)), rng.normal(size=n)
    mean, cov, flat = np.zeros(m), np.zeros((m, m)), np.eye(m, m * (start == "diffuse"))
    if start == "stated":
        mean, cov = rng.normal(size=m), random_cov(rng, m) * 10
    elif start == "stationary":
        mean, cov = np.linalg.solve(np.eye(m) - T, c + B[:, 0] * u[0]), linalg.solve_discrete_lyapunov(T, Q)
    model = ssm.LinearGaussian(
        T,
        ssm.Input("Z") if varying else Z[0],
        Q,
        ssm.Input("H") if varying else H[0],
        initial=(mean, cov) if start == "stated" else None,
        initial_lag=lag,
        cross_cov=S if correlated else None,
        intercept=c,
        obs_intercept=d,
        inputs=["u"],
        input_coef=B,
        obs_input_coef=D,
        obs_dim=p,
    )
    each = [np.array(np.broadcast_to(a, (n, *a.shape[-2:]))) for a in (T, Q, Z, H)]
    dense = Dense(
        each[0],
        c + u[:, None] * B.T,
        each[1],
        each[2],
        d + u[:, None] * D.T,
        each[3],
        mean,
        cov,
        flat,
        S if correlated else None,
    )
    if not lag:
        dense.T[0], dense.c[0], dense.Q[0] = np.eye(m), 0, 0
    y = rng.normal(size=(n, p)) * 2
    y[rng.random((n, p)) < (0.25 if m < 9 else 0.05)] = np.nan
    return model, dense, y, {"u": u} | ({"Z": Z, "H": H} if varying else {})
