"""Random sums of components for several series, and their exact answers by dense algebra.

Each component is written here a second time, from its equations, and without the library's matrices.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

import streamssm as ssm

NAMES = ["west", "east", "mid"]
CONTINUOUS = ["Level", "Cycle", "Kinematic", "Regression", "FixedEffects", "Intervention", "trig"]
STATIONARY = ["AR", "Cycle", "Factors", "SurveyErrors", "ARMA", "Linear", "FixedEffects"]
ALL = sorted({*CONTINUOUS, *STATIONARY, "Trend", "dummy", "ARIMA"})
WITH_INPUTS = ["Regression", "FixedEffects", "SurveyErrors", "Linear"]
PAST = 3  # the steps before the first row that a sum over time can reach


@dataclass
class Term:
    """`move(dt, inputs)` gives T, c and Q. `measure(time, inputs)` gives the design and the offset of the copies."""

    kind: str
    arguments: dict
    move: Callable
    measure: Callable
    diffuse: np.ndarray
    loadings: np.ndarray | None = None
    mean: np.ndarray | float = 0.0
    weights: np.ndarray | None = None  # (series, lags)
    aggregate: dict | None = None


def random_variance(rng, size, size_shown=False):
    """As the library is given it, and as a matrix."""
    form = rng.integers(3) if size > 1 else 0
    if form == 0 and not size_shown:
        var = rng.uniform(0.2, 1)
        return var, var * np.eye(size)
    if form < 2:
        var = rng.uniform(0.2, 1, size)
        return var.tolist(), np.diag(var)
    root = rng.normal(size=(size, size + 2))
    return (cov := root @ root.T / (2 * size + 4)).tolist(), cov


def turn(angle):
    return np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


def copies(kind, arguments, transitions, noises, design, cov, diffuse, intercepts=None):
    """Copies of a process that moves by whole steps. Each has one noise, which enters by its entry of `noises`."""
    k, T = len(cov), linalg.block_diag(*transitions)
    R = linalg.block_diag(*[np.reshape(noise, (-1, 1)) for noise in noises])
    c = np.zeros(len(T)) if intercepts is None else np.concatenate(intercepts)
    Z = np.kron(np.eye(k), design)
    return Term(kind, arguments, lambda dt, u: (T, c, R @ cov @ R.T), lambda t, u: (Z, 0), np.tile(diffuse, k))


def random_term(rng, kind, k):
    """A component with k copies."""
    var, V = random_variance(rng, k)
    one, dim = np.eye(k), {"dim": k}

    def term(kind, arguments, move, design, diffuse):
        def moved(dt, u):
            T, Q = move(dt, u)
            return np.kron(one, T), np.zeros(len(Q)), Q

        def measured(t, u):
            return np.kron(one, design(t, u) if callable(design) else design), 0

        return Term(kind, arguments | dim, moved, measured, np.tile(diffuse, k))

    if kind == "Level":
        if k == 1 and rng.random() < 0.3:
            return term(kind, {"var": ssm.Input("q")}, lambda dt, u: (1, one * u["q"] * dt), [1], [True])
        return term(kind, {"var": var}, lambda dt, u: (1, V * dt), [1], [True])
    if kind == "Trend":
        (slope_var, W), damping = random_variance(rng, k), float(rng.choice([1, 0.8]))
        Q = np.kron(V, np.diag([1, 0])) + np.kron(W, np.diag([0, 1]))
        arguments = {"level_var": var, "slope_var": slope_var, "damping": damping}
        return term(kind, arguments, lambda dt, u: ([[1, 1], [0, damping]], Q), [1, 0], [True, damping == 1])
    if kind == "dummy":
        arguments = {"period": 3, "var": var} | dim
        return copies("Seasonal", arguments, [[[-1, -1], [1, 0]]] * k, [[1, 0]] * k, [1, 0], V, [True] * 2)
    if kind == "trig":
        var, V = (var, V) if np.ndim(var) != 1 else (0.3, 0.3 * one)
        arguments = {"period": 4.6, "var": var, "form": "trig", "harmonics": 1}
        move = lambda dt, u: (turn(2 * np.pi * dt / 4.6), np.kron(V, np.eye(2)) * dt)  # noqa: E731
        return term("Seasonal", arguments, move, [1, 0], [True] * 2)
    if kind == "Cycle":
        period, r = rng.uniform(3, 9), rng.uniform(0.5, 0.9)
        Q = np.kron(V, np.eye(2)) / (1 - r**2)
        move = lambda dt, u: (r**dt * turn(2 * np.pi * dt / period), Q * (1 - r ** (2 * dt)))  # noqa: E731
        return term(kind, {"period": period, "damping": r, "var": var}, move, [1, 0], [False] * 2)
    if kind == "Kinematic":
        move = lambda dt, u: ([[1, dt], [0, 1]], np.kron(V, [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))  # noqa: E731
        return term(kind, {"order": 1, "var": var}, move, [1, 0], [True] * 2)
    if kind == "Regression":
        var, V = (var, V) if rng.random() < 0.5 else (0.0, 0 * V)
        return term(kind, {"names": ["x"], "var": var}, lambda dt, u: (1, V * dt), lambda t, u: [u["x"]], [True])
    if kind == "Intervention":
        at, shape = int(rng.integers(2, 8)), str(rng.choice(["step", "slope"]))
        design = lambda t, u: [(t >= at) * (1 if shape == "step" else t - at + 1)]  # noqa: E731
        return term(kind, {"at": at, "kind": shape}, lambda dt, u: (1, 0 * V), design, [True])
    if kind == "FixedEffects":
        coef, nothing = rng.normal(size=(k, 2)), np.zeros((0, 0))
        arguments = {"names": ["z", "w"], "coef": (coef if k > 1 else coef[0]).tolist()} | dim
        measure = lambda t, u: (np.zeros((k, 0)), coef @ [u["z"], u["w"]])  # noqa: E731
        return Term(kind, arguments, lambda dt, u: (nothing, np.zeros(0), nothing), measure, np.zeros(0, bool))
    if kind == "AR":
        order = int(rng.integers(1, 3))
        coef, mean = rng.uniform(-0.45, 0.45, (k, order)) * (3 - order), rng.normal(size=k)
        arguments = {"order": order, "coef": coef.squeeze(0).tolist() if k == 1 else coef.tolist(), "var": var}
        arguments |= {"mean": mean.item() if k == 1 else mean.tolist()} | dim
        first = np.eye(order)[0]
        transitions = [np.vstack([row, np.eye(order)[:-1]]) for row in coef]
        intercepts = [first * level * (1 - row.sum()) for row, level in zip(coef, mean, strict=True)]
        return copies(kind, arguments, transitions, [first] * k, first, V, [False] * order, intercepts)
    if kind in ("ARIMA", "ARMA"):  # the states are x, its change and the noise
        d, (ar, ma) = int(kind == "ARIMA"), rng.uniform(-0.7, 0.7, (2, k))
        drift = rng.normal(size=k) * d
        shaped = (lambda a: a.tolist()) if k == 1 else (lambda a: a[:, None].tolist())
        arguments = {"order": (1, d, 1), "ar": shaped(ar), "ma": shaped(ma), "var": var} | dim
        arguments |= {"drift": drift.item() if k == 1 else drift.tolist()} if d else {}
        transitions = [[[d, a, b], [0, a, b], [0, 0, 0]] for a, b in zip(ar, ma, strict=True)]
        intercepts = [np.array([1, 1, 0]) * mu * (1 - a) for mu, a in zip(drift, ar, strict=True)]
        return copies(
            "ARIMA", arguments, transitions, [[1, 1, 1]] * k, [1, 0, 0], V, [d == 1, False, False], intercepts
        )
    if kind == "Factors":
        order = int(rng.integers(1, 3))
        coef = rng.uniform(-0.9, 0.9, (k, k * order)) / (k * order)
        T, Z = np.vstack([coef, np.eye(k * order)[:-k]]), np.eye(k, k * order)
        arguments = {"k": k, "order": order, "coef": coef.tolist(), "var": var}
        move = lambda dt, u: (T, np.zeros(len(T)), Z.T @ V @ Z)  # noqa: E731
        return Term(kind, arguments, move, lambda t, u: (Z, 0), np.zeros(len(T), bool))
    if kind == "SurveyErrors":
        lag, corr, scale = int(rng.integers(1, 3)), rng.uniform(0.2, 0.7), rng.uniform(0.5, 2)
        names, T = [f"se{j}" for j in range(k)], np.eye(k * lag, k=-k)
        T[:k, -k:] = corr * np.eye(k, k=-1)
        Q = np.diag([1] + [1 - corr**2] * (k - 1) + [0] * (k * lag - k))
        arguments = {"standard_errors": names, "lag": lag, "scale": scale} | ({"corr": corr} if k > 1 else {})
        measure = lambda t, u: (scale * np.diag([u[name] for name in names]) @ np.eye(k, k * lag), 0)  # noqa: E731
        return Term(kind, arguments, lambda dt, u: (T, np.zeros(len(T)), Q), measure, np.zeros(len(T), bool))
    T, Z, B, D = rng.uniform(-0.45, 0.45, (2, 2)), rng.normal(size=(k, 2)), rng.normal(size=2), rng.normal(size=k)
    var, V = random_variance(rng, 2, size_shown=True)
    arguments = {"transition": T.tolist(), "design": Z.tolist(), "cov": var, "inputs": ["v"]}
    arguments |= {"input_coef": B[:, None].tolist(), "obs_input_coef": D[:, None].tolist()}
    return Term(kind, arguments, lambda dt, u: (T, B * u["v"], V), lambda t, u: (Z, D * u["v"]), np.zeros(2, bool))


def placed_term(rng, kind, p, named, may_sum):
    """A component that reaches p series: by a copy for each, by loadings or by names, and perhaps summed over time."""
    way = "matrix" if kind == "Factors" else rng.choice(["copies", "matrix", "names" if named else "matrix"])
    k = p if way == "copies" else int(rng.integers(1, min(p, 2) + 1))
    term = random_term(rng, kind, k)
    term.loadings = np.eye(p)
    if way == "matrix":
        term.loadings = rng.uniform(0.5, 1.5, (p, k)) * rng.choice([-1, 1], (p, k)) * np.tri(p, k)
        term.arguments["loadings"] = term.loadings.tolist()
    elif way == "names":
        groups = np.array_split(rng.permutation(p)[: rng.integers(k, p + 1)], k)
        term.loadings = np.array([np.isin(range(p), group) for group in groups], float).T
        term.arguments["loadings"] = [[NAMES[j] for j in group] for group in groups]
    if kind == "Factors":
        term.mean = rng.normal(size=p)
        term.arguments |= {"dim": p, "mean": term.mean.tolist()}
    term.weights = np.ones((p, 1))
    if may_sum and kind not in WITH_INPUTS and rng.random() < 0.35:
        weights, j = rng.uniform(0.3, 1, rng.integers(2, PAST + 2)), int(rng.integers(p))
        term.aggregate = {"weights": weights.tolist()}
        term.weights = np.tile(weights, (p, 1))
        if rng.random() < 0.7:
            term.aggregate["series"] = [NAMES[j] if named else j]
            term.weights[np.arange(p) != j] = np.eye(len(weights))[0]
    return term


def root_of(cov):
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-13
    return vectors[:, kept] * np.sqrt(values[kept])


@dataclass
class Affine:
    """mean + noise @ N(0, I) + flat @ (a vector of which nothing is known). Rows and series are the first two axes."""

    mean: np.ndarray
    noise: np.ndarray
    flat: np.ndarray


class Case:
    """A model, `n` rows with gaps and repeated times, and `ahead` further rows that are not observed."""

    def __init__(self, seed, n=14, ahead=3, kinds=None, regular=False, noises=("given", "given", "zero", "input")):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.p = n, int(rng.choice([1, 2, 2, 3]))
        p, self.named = self.p, self.p > 1 and rng.random() < 0.6
        fractions = kinds is None and not regular and rng.random() < 0.15
        kinds = CONTINUOUS if fractions else kinds or (ALL if rng.random() < 0.7 else STATIONARY)
        chosen = rng.choice(kinds, rng.integers(1, 4), replace=False).tolist()
        chosen += ["Cycle"] if set(chosen) <= {"FixedEffects", "Intervention", "Regression"} else []
        self.terms = [placed_term(rng, kind, p, self.named, not fractions) for kind in chosen]
        self.noise = str(rng.choice(noises))
        self.var, self.H = random_variance(rng, p)
        if self.noise == "zero":
            self.var = (np.diag(self.H) * (rng.permutation(p) > 0)).tolist()
            self.H = np.diag(self.var)
        elif self.noise == "input":
            self.var = ssm.Input("h")
        steps = [1, 1, 1, 2, 3] + [0] * (self.noise != "zero") + [0.5, 0.25] * fractions
        steps = np.ones(n - 1) if regular or rng.random() < 0.3 else rng.choice(steps, n - 1)
        self.times = np.cumsum([0.0, *steps, *[1] * ahead])
        size = len(self.times)
        inputs = {name: rng.normal(size=size) for name in "xzwv"}
        inputs |= {name: rng.uniform(0.5, 1.5, size) for name in ["q", "se0", "se1", "se2"]}
        inputs["h"] = rng.uniform(0.5, 1.5, size)[:, None, None] * self.H if p > 1 else rng.uniform(0.5, 1.5, size)
        self.all_inputs, self.model = inputs, self.build()
        self._lay_out()
        law = self.observed
        self.y = (law.mean + law.noise @ rng.normal(size=law.noise.shape[2]))[:n]
        self.y += (law.flat @ rng.normal(size=law.flat.shape[2]))[:n]
        self.y[rng.random((n, p)) < rng.choice([0, 0.2])] = np.nan
        self.order = rng.permutation(p)

    def build(self, wrap=lambda name, value: value, family=None, **options):
        """The model. `wrap(name, value)` may replace any argument, as by `Free(value)`."""
        parts = []
        for i, term in enumerate(self.terms):
            arguments = {key: wrap(f"c{i}.{key}", value) for key, value in term.arguments.items()}
            part = getattr(ssm, term.kind)(**arguments, name=f"c{i}")
            parts.append(ssm.Aggregate(part, **term.aggregate) if term.aggregate else part)
        family = family or ssm.Gaussian(wrap("obs.var", self.var))
        return ssm.Model(sum(parts), family, series=NAMES[: self.p] if self.named else None, **options)

    def inputs(self, rows):
        return {name: self.all_inputs[name][rows] for name in self.model.input_names}

    def data(self, rows=slice(None), y=None):
        """For named series, a mapping in another order than the model's."""
        y = (self.y if y is None else y)[rows]
        if self.named:
            return {NAMES[j]: y[..., j] if y.ndim > 1 else float(y[j]) for j in self.order}
        return y if self.p > 1 else y[..., 0]

    def given(self, rows=None):
        """The keywords that go with those rows."""
        rows = slice(self.n) if rows is None else rows
        return {"inputs": self.inputs(rows), "time": self.times[rows]}

    def _row(self, i):
        return {name: values[i] for name, values in self.all_inputs.items()}

    def _path(self, term):
        """The state at each time, as a matrix that multiplies (1, the flat vector, the noises)."""
        whole = not (self.times % 1).any()
        grid = np.arange(-PAST, self.times[-1] + 1) if whole else np.unique(self.times)
        T, c, Q = term.move(1.0, self._row(0))
        fixed, m = ~term.diffuse, len(T)
        block, mean, cov = np.ix_(fixed, fixed), np.zeros(m), np.zeros((m, m))
        if fixed.any():
            mean[fixed] = np.linalg.solve(np.eye(fixed.sum()) - T[block], c[fixed])
            cov[block] = linalg.solve_discrete_lyapunov(T[block], Q[block])
        path = {grid[0]: np.column_stack([mean, np.eye(m)[:, term.diffuse], root_of(cov)])}
        for before, t in pairwise(grid):
            T, c, Q = term.move(t - before, self._row(np.searchsorted(self.times, t)))
            path[t] = np.column_stack([T @ path[before], root_of(Q)])
            path[t][:, 0] += c
        return path

    def _share(self, term):
        path, flats = self._path(term), term.diffuse.sum()
        share = np.zeros((len(self.times), self.p, path[self.times[-1]].shape[1]))
        for i, t in enumerate(self.times):
            for lag, weights in enumerate(term.weights.T):
                Z, offset = term.measure(t - lag, self._row(i))
                value = term.loadings @ Z @ path[t - lag]
                value[:, 0] += term.loadings @ (offset + np.zeros(len(Z))) + term.mean
                share[i, :, : value.shape[1]] += weights[:, None] * value
        return Affine(share[..., 0], share[..., 1 + flats :], share[..., 1 : 1 + flats])

    def _lay_out(self):
        size, p = len(self.times), self.p
        covs = self.all_inputs["h"].reshape(size, p, p) if self.noise == "input" else [self.H] * size
        errors = linalg.block_diag(*map(root_of, covs))
        errors = Affine(np.zeros((size, p)), errors.reshape(size, p, -1), np.zeros((size, p, 0)))
        parts = [*map(self._share, self.terms), errors]

        def total(chosen):
            noise, flat = (
                np.concatenate([getattr(part, field) * (i in chosen) for i, part in enumerate(parts)], axis=2)
                for field in ("noise", "flat")
            )
            return Affine(sum(parts[i].mean for i in chosen), noise, flat)

        self.shares = {f"c{i}": total([i]) for i in range(len(self.terms))}
        self.errors = total([len(self.terms)])
        self.signal, self.observed = total(range(len(self.terms))), total(range(len(parts)))

    def posterior(self, rows=None, y=None):
        """Given the first rows."""
        return Posterior(self.observed, (self.y if y is None else y)[:rows])


class Posterior:
    def __init__(self, law, y):
        seen = np.nonzero(~np.isnan(y))
        noise, flat, error = law.noise[seen], law.flat[seen], y[seen] - law.mean[seen]
        _, sizes, axes = np.linalg.svd(flat) if flat.size else (None, np.zeros(0), np.eye(flat.shape[1]))
        self.rank = rank = np.count_nonzero(sizes > 1e-9)
        self.known, self.unknown, self.noise = axes[:rank].T, axes[rank:].T, noise
        flat = flat @ self.known
        self.bordered = np.block([[noise @ noise.T, flat], [flat.T, np.zeros((rank, rank))]])
        self.condition = np.linalg.cond(self.bordered) if len(error) else 1.0
        if self.condition < 1e12:
            error = np.append(error, np.zeros(rank))
            self.solved = np.linalg.solve(self.bordered, error)
            volume = np.linalg.slogdet(self.bordered)[1]
            self.loglik = -0.5 * (len(noise) * np.log(2 * np.pi) + volume + error @ self.solved)

    def of(self, law, rows=slice(None)):
        """The means (rows, p), NaN where they are not determined, and the covariance of all of them."""
        mean = law.mean[rows]
        noise, flat = (array[rows].reshape(mean.size, array.shape[2]) for array in (law.noise, law.flat))
        shared = np.hstack([noise @ self.noise.T, flat @ self.known])
        cov = noise @ noise.T - shared @ np.linalg.solve(self.bordered, shared.T)
        open_ = (abs(flat @ self.unknown) > 1e-7).any(axis=1)
        cov[open_], cov[:, open_] = np.nan, np.nan
        return mean + np.where(open_, np.nan, shared @ self.solved).reshape(mean.shape), cov
