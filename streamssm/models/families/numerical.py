"""What a family gets for free from its log density and its sampler."""

from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array, Batch
from streamssm.particles import Generator

LogDensity = Callable[[Array], Array]
_DRAWS = 2**18
_CHANGE = 1e-3
_GRID = np.linspace(-24, 24, 97)


def repeated_draws(sample: Callable[..., Array], signal: Array, p: Batch) -> Array:
    """Observations (obs_dim, repeats, n), from the same random numbers at every call, so that a cdf is monotone."""
    n = max(values.shape[-1] for values in (signal, *p.values()))
    repeats = max(_DRAWS // n, 64)
    tiled = {name: values if values.shape[-1] == 1 else np.tile(values, repeats) for name, values in p.items()}
    signals = np.tile(np.broadcast_to(signal, (len(signal), n)), repeats)
    return np.reshape(sample(signals, tiled, Generator(0)), (-1, repeats, n))


def _step(log_density: LogDensity, signal: Array, centre: Array, axis: Array) -> Array:
    """A step along `axis` that changes the log density slightly, whatever the signal's units."""
    target = _CHANGE * np.sqrt(np.maximum(abs(centre), 1))
    step = np.full(centre.shape, _CHANGE)
    for attempt in range(40):
        ahead, behind = log_density(signal + step * axis), log_density(signal - step * axis)
        excess = np.nan_to_num(np.maximum(abs(ahead - centre), abs(behind - centre)) / target, nan=np.inf)
        unsettled = np.isfinite(centre) & ((excess > 4) | ((excess < 0.1) & (attempt < 20)))
        if not unsettled.any():
            break
        step = np.where(unsettled, step * np.clip(excess**-0.5, 0.01, 30), step)
    position = (signal * axis).sum(axis=0)
    return (position + step) - position  # exactly what the sum can hold


def differences(log_density: LogDensity, signal: Array) -> tuple[Array, Array]:
    """The slope (dim, n) and the Hessian (dim, dim, n), by central differences with Richardson's extrapolation."""
    with np.errstate(all="ignore"):
        centre = log_density(signal)
        dim, axes = len(signal), np.eye(len(signal))[..., None]
        steps = [_step(log_density, signal, centre, axis) for axis in axes]

        def along(move: Array) -> tuple[Array, Array]:
            far, near = ([log_density(signal + sign * size * move) - centre for sign in (1, -1)] for size in (2, 1))
            first = (8 * (near[0] - near[1]) - (far[0] - far[1])) / 12
            second = (16 * (near[0] + near[1]) - (far[0] + far[1])) / 12
            return first, second

        slope, hessian = np.empty((dim, centre.size)), np.empty((dim, dim, centre.size))
        for j in range(dim):
            slope[j], hessian[j, j] = along(steps[j] * axes[j])
            for k in range(j):
                both = along(steps[j] * axes[j] + steps[k] * axes[k])[1]
                hessian[j, k] = hessian[k, j] = (both - hessian[j, j] - hessian[k, k]) / 2
        scale = np.array(steps)
        return slope / scale, hessian / scale / scale[:, None]


def safe_curvature(slope: Array, hessian: Array) -> Array:
    """`-hessian`, but along an axis that bends upwards, the larger of that bend and the slope squared."""
    if len(slope) == 1:
        return np.where(hessian < 0, -hessian, np.maximum(hessian, slope**2))
    bends, axes = np.linalg.eigh(np.moveaxis(np.nan_to_num(hessian), -1, 0))
    safe = np.where(bends < 0, -bends, np.maximum(bends, np.einsum("nja,jn->na", axes, slope) ** 2))
    return np.einsum("nja,na,nka->jkn", axes, safe, axes)


def search(log_density: LogDensity, y: Array, shape: tuple[int, int]) -> Array:
    """The best of a grid and of the usual links of y, entry by entry.

    Where the density only levels off towards an end of the grid, it is the point where that begins.
    """
    signal, columns = np.zeros(shape), np.arange(shape[1])
    with np.errstate(all="ignore"):
        for j in range(shape[0]):
            seen = np.broadcast_to(y[min(j, len(y) - 1)], shape[1:])
            logs = np.log(abs(seen))
            grid = np.broadcast_to(_GRID[:, None], (_GRID.size, shape[1]))
            candidates = np.nan_to_num(np.vstack([grid, seen, logs, -logs, 2 * logs]), posinf=0, neginf=0)
            values = np.empty(candidates.shape)
            for row, candidate in enumerate(candidates):
                signal[j] = candidate
                values[row] = log_density(signal)
            values[np.isnan(values)] = -np.inf
            best = values.max(axis=0)
            levels_off = np.maximum(values[0], values[_GRID.size - 1]) >= best - _CHANGE
            shoulder = np.where(values >= best - 0.5, abs(candidates), np.inf).argmin(axis=0)
            at_end = levels_off & (abs(values[[0, _GRID.size - 1]] - values[[1, _GRID.size - 2]]).min(axis=0) < _CHANGE)
            signal[j] = candidates[np.where(at_end, shoulder, values.argmax(axis=0)), columns]
    return np.where(np.isnan(y).all(axis=0), np.nan, signal)
