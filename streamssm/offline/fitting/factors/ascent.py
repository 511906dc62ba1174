"""Limited-memory BFGS (Liu and Nocedal 1989), on top of an approximate inverse information that each point brings."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from streamssm.core.types import Array
from streamssm.offline.fitting.search import Maximum

_MEMORY, _TRIALS, _ARMIJO = 40, 20, 1e-4
_ROUNDING = 1e-14  # of the log-likelihood: no smaller gain can be seen
_STALLED_GAIN = 1e-4  # a search that can go no further has converged if a step promises less than this


class Point(NamedTuple):
    """`step_for` turns a gradient into a step, as the inverse of the information would."""

    x: Array
    loglik: float
    gradient: Array
    step_for: Callable[[Array], Array]


Memory = deque[tuple[Array, Array, float]]  # each step, the fall of the gradient along it, and their product


def ascend(point_at: Callable[[Array], Point | None], point: Point, tol: float, max_iter: int) -> Maximum:
    """Climbs until two steps in a row promise less than `tol`. `point_at` gives None outside the model."""
    memory, small = Memory(maxlen=_MEMORY), 0
    for iteration in range(max_iter + 1):
        direction = _direction(point, memory)
        rise = float(point.gradient @ direction)
        small = small + 1 if rise < 2 * tol else 0
        if small == 2 or iteration == max_iter:
            break
        if (higher := _line_search(point_at, point, direction, rise)) is None:
            if rise < 2 * max(tol, _STALLED_GAIN):
                return Maximum(point.x, point.loglik, iteration if tol else max_iter, "")
            if not memory:
                failure = "no step leads higher, yet the likelihood is not level: it may be unbounded or at an edge"
                return Maximum(point.x, point.loglik, iteration, failure)
            memory.clear()
            continue
        step, fall = higher.x - point.x, point.gradient - higher.gradient
        if (curvature := float(step @ fall)) > 1e-8 * float(step @ point.gradient):
            memory.append((step, fall, curvature))
        point = higher
    return Maximum(point.x, point.loglik, iteration, "" if small else f"it was still climbing at max_iter={max_iter}")


def _direction(point: Point, memory: Memory) -> Array:
    left, weights = point.gradient.copy(), []
    for step, fall, curvature in reversed(memory):
        weights.append(step @ left / curvature)
        left -= weights[-1] * fall
    direction = point.step_for(left)
    for (step, fall, curvature), weight in zip(memory, reversed(weights), strict=True):
        direction += (weight - fall @ direction / curvature) * step
    return direction


def _line_search(
    point_at: Callable[[Array], Point | None], point: Point, direction: Array, rise: float
) -> Point | None:
    length = 1.0
    for _ in range(_TRIALS):
        if not length * rise > _ROUNDING * abs(point.loglik):
            return None
        trial = point_at(point.x + length * direction)
        if trial is not None and trial.loglik - point.loglik > _ARMIJO * length * rise:
            break
        length *= 0.3 if trial is None else max(0.1, 0.5 / (1 - (trial.loglik - point.loglik) / (length * rise)))
    else:
        return None
    while length >= 1 and trial.gradient @ direction > 0.9 * rise and length < 1e3:  # as beside a saddle
        further = point_at(point.x + 3 * length * direction)
        if further is None or not further.loglik > trial.loglik:
            break
        trial, length = further, 3 * length
    return trial
