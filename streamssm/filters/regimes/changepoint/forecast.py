"""Forecasts that allow for changes to come."""

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.forecasts.weighted import Mixture
from streamssm.filters.regimes.changepoint.segments import Segments
from streamssm.models.families.gaussian import GAUSSIAN
from streamssm.models.matrices import apply, noise_factor, sandwich

_NEGLIGIBLE = 1e-14
_POINTS = 20_000  # about how many signals stand for one step's law


def beliefs(segments: Segments, pool: Array, n_runs: int) -> tuple[Array, Array, Array, Array]:
    """The weight, noise scale, mean (m, k) and covariance (m, m, k) of the k lanes that count."""
    m, weights = segments.system.state_dim, np.exp(pool[0, : n_runs * segments.width])
    lanes = np.flatnonzero(weights > _NEGLIGIBLE)
    mean, cov = pool[1 : 1 + m, lanes], pool[1 + m :, lanes].reshape(m, m, len(lanes))
    return weights[lanes] / weights[lanes].sum(), segments.scales[lanes % segments.width], mean, cov


def mixture(segments: Segments, pool: Array, n_runs: int, row: Rows) -> Mixture:
    """The law of y at a row to which the pool has been moved."""
    weights, scales, mean, cov = beliefs(segments, pool, n_runs)
    system = segments.system
    design, offset = system.measure(segments.values, row)
    signal, signal_var = apply(design, mean) + offset, np.diagonal(sandwich(design, cov)).T.clip(0)
    if segments.density == GAUSSIAN:
        return Mixture(
            signal, weights, {"var": signal_var + np.diagonal(system.noise(segments.values, row)).T * scales}
        )
    nodes = np.linspace(-7, 7, np.clip(_POINTS // len(weights), 21, 601))
    masses = np.exp(-(nodes**2) / 2)
    signals = (signal.T + np.sqrt(signal_var.T) * nodes).reshape(1, -1)
    p = _scaled(segments, row, scales.repeat(len(nodes)))
    return Mixture(signals, np.outer(weights, masses / masses.sum()).ravel(), p)


def paths(segments: Segments, pool: Array, n_runs: int, rows: Rows, n: int, rng: np.random.Generator) -> Array:
    """Joint paths (n, horizon, obs_dim) from a pool that has been moved to the first of the rows."""
    system, values = segments.system, segments.values
    weights, scales, mean, cov = beliefs(segments, pool, n_runs)
    lanes = rng.choice(len(weights), n, p=weights)
    state, scales, drawn = _draw(mean[:, lanes], noise_factor(cov)[..., lanes], n, rng), scales[lanes], []
    for h in range(len(rows)):
        row = rows.part(h, h + 1)
        left = float(segments.stepped(row.dt)[0]) if h else 0.0
        while left > 0:
            dt, left = min(left, 1.0), left - 1
            transition, added, intercept = system.move(values, row.with_dt(np.array([dt])))
            state = _draw(apply(transition, state) + intercept, noise_factor(added), n, rng)
            changed = np.flatnonzero(rng.random(n) < -np.expm1(segments.log_stay * dt))
            mean, cov = segments.restart(row)
            state[:, changed] = _draw(mean, noise_factor(cov), len(changed), rng)
            scales[changed] = rng.choice(segments.scales, len(changed), p=np.exp(segments.log_prior))
        design, offset = system.measure(values, row)
        drawn.append(system.obs.sample(design[..., 0] @ state + offset, _scaled(segments, row, scales), rng))
    return np.array(drawn).transpose(2, 0, 1)


def _draw(mean: Array, factor: Array, n: int, rng: np.random.Generator) -> Array:
    return mean + (factor * rng.standard_normal((len(mean), n))).sum(axis=1)


def _scaled(segments: Segments, row: Rows, scales: Array) -> dict[str, Array]:
    p = segments.arguments(row)
    return p | {"var": p["var"] * scales} if segments.width > 1 else p
