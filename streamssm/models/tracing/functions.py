"""NumPy's functions that would look at the values in an array, written for traced ones."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from streamssm.models.tracing.arrays import FUNCTIONS, LargeConstant, Traced, each, looked_up, traced
from streamssm.models.tracing.expressions import Untraceable, Untyped, where

Axis = int | tuple[int, ...] | None


def _array(
    value: Untyped, dtype: Untyped = None, *, copy: bool | None = True, order: object = None, ndmin: int = 0
) -> Untyped:
    if isinstance(value, LargeConstant):
        return np.array(value, dtype, copy=copy, subok=True, ndmin=ndmin)
    array = traced(value)
    array = array.astype(array.dtype if dtype is None else dtype, copy=bool(copy))
    return Traced(array.entries.reshape((1,) * (ndmin - array.entries.ndim) + array.shape))


def _full(shape: Untyped, fill_value: object, dtype: Untyped = None) -> Traced:
    return _array(Traced(np.broadcast_to(traced(fill_value).entries, shape)), dtype)


def _full_like(like: object, fill_value: object, dtype: Untyped = None, *, shape: Untyped = None) -> Traced:
    return _full(traced(like).shape if shape is None else shape, fill_value, dtype or traced(like).dtype)


def _filled_like(value: float) -> Callable[..., Traced]:
    return lambda like, dtype=None, shape=None: _full_like(like, value, dtype, shape=shape)


def _clip(x: Untyped, a_min: Untyped = None, a_max: Untyped = None, out: Untyped = None, **limits: Untyped) -> Untyped:
    low, high = limits.get("min", a_min), limits.get("max", a_max)
    x = traced(x) if low is None else np.maximum(traced(x), low)
    return np.positive(x, out=out) if high is None else np.minimum(x, high, out=out)


def _reduce(ufunc: np.ufunc, x: Untyped, axis: Axis = None, *, keepdims: bool = False) -> Untyped:
    x = traced(x)
    axes = tuple(range(x.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, x.ndim)
    for one in axes:
        x = ufunc.reduce(x, axis=one, keepdims=True)
    return x if keepdims else x.squeeze(axes)


def _mean(x: Untyped, axis: Axis = None, *, keepdims: bool = False) -> Untyped:
    total = np.sum(traced(x), axis, keepdims=keepdims)
    return total / (traced(x).entries.size // total.size)


def _var(x: Untyped, axis: Axis = None, *, ddof: int = 0, keepdims: bool = False) -> Untyped:
    total = np.sum((x - _mean(x, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (x.size // total.size - ddof)


def _norm(x: Untyped, ord: float | None = None, axis: Axis = None, keepdims: bool = False) -> Untyped:
    x = traced(x)
    if ord is not None and (x.ndim if axis is None else np.size(axis)) > 1:
        raise Untraceable("it takes the norm of a matrix; for each particle's own norm give axis=0")
    if ord in (math.inf, -math.inf, 0):
        reduce = np.count_nonzero if ord == 0 else np.max if ord > 0 else np.min
        return reduce(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord if ord else x * x, axis, keepdims=keepdims) ** (1 / (ord or 2))


def _first_best(beats: np.ufunc, x: Untyped, axis: int | None = None) -> Untyped:
    best, *others = np.ravel(x) if axis is None else np.moveaxis(x, axis, 0)
    place = traced(np.zeros(best.shape, int))
    for k, row in enumerate(others, 1):
        wins = beats(row, best) | (np.isnan(row) & ~np.isnan(best))
        place, best = _where(wins, k, place), _where(wins, row, best)
    return place


def _where(condition: object, *choices: object) -> Untyped:
    if len(choices) != 2:
        raise Untraceable("it asks where a condition holds; use np.where(condition, one value, another)")
    return each(where, condition, *choices)


def _select(conditions: Sequence[object], choices: Sequence[object], default: object = 0) -> object:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _take(table: Untyped, indices: Untyped, axis: int | None = None, mode: str = "raise") -> Traced:
    entries = table.view(np.ndarray) if isinstance(table, np.ndarray) else traced(table).entries
    entries, axis = (entries.ravel(), 0) if axis is None else (entries, axis % entries.ndim)
    if mode != "raise":
        indices = np.clip(indices, 0, entries.shape[axis] - 1) if mode == "clip" else indices % entries.shape[axis]
    return looked_up(entries, (slice(None),) * axis + (indices,))


def _take_along_axis(x: Untyped, indices: Untyped, axis: int = -1) -> Traced:
    index: list[object] = list(np.indices(traced(x).shape, sparse=True))
    index[axis] = indices
    return traced(x)[tuple(index)]


def _searchsorted(table: Untyped, x: Untyped, side: str = "left") -> Untyped:
    """By halving, in a fixed number of steps."""
    count, x = traced(np.zeros(np.shape(x), int)), traced(x)
    for bit in reversed(range(len(table).bit_length())):
        trial = np.minimum(count + 2**bit, len(table))
        entry = _take(table, trial - 1)
        count = _where(x <= entry if side == "left" else x < entry, count, trial)
    return count


def _digitize(x: Untyped, bins: Untyped, right: bool = False) -> Untyped:
    if not bins[0] <= bins[-1]:
        return len(bins) - _digitize(x, bins[::-1], right)
    return _searchsorted(bins, x, "left" if right else "right")


def _interp(x: Untyped, xp: Untyped, fp: Untyped, left: Untyped = None, right: Untyped = None) -> Untyped:
    k = np.clip(_searchsorted(xp, x, "right"), 1, len(xp) - 1)
    x0, x1, y0, y1 = (_take(table, k - back) for table in (xp, fp) for back in (1, 0))
    inside = _where(x == x1, y1, y0 + (y1 - y0) / (x1 - x0) * (x - x0))
    ends = fp[0] if left is None else left, fp[-1] if right is None else right
    return _select([x < xp[0], x > xp[-1]], ends, inside)


def _round(x: Untyped, decimals: int = 0) -> Untyped:
    scale = 10.0 ** abs(decimals)
    return (np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale).astype(x.dtype)


def _nan_to_num(x: Untyped, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> object:
    largest = np.finfo(float).max
    ends = largest if posinf is None else posinf, -largest if neginf is None else neginf
    return _select([x != x, x == math.inf, x == -math.inf], [nan, *ends], x)


def _eliminated(matrix: Untyped, right: Untyped) -> tuple[Untyped, Untyped]:
    """The solution of matrix @ x = right and the determinant, by Gauss-Jordan elimination with pivoting."""
    if np.ndim(matrix) != 2:
        raise Untraceable("it inverts a stack of matrices, and only one at a time can be traced")
    rows, sides, determinant = list(traced(matrix) * 1.0), list(traced(right) * 1.0), traced(1.0)
    for k in range(len(rows)):
        for j in range(k + 1, len(rows)):
            swap = abs(rows[j][k]) > abs(rows[k][k])
            determinant = _where(swap, -determinant, determinant)
            for part in (rows, sides):
                part[k], part[j] = _where(swap, part[j], part[k]), _where(swap, part[k], part[j])
        determinant, sides[k], rows[k] = determinant * rows[k][k], sides[k] / rows[k][k], rows[k] / rows[k][k]
        for j in set(range(len(rows))) - {k}:
            sides[j], rows[j] = sides[j] - rows[j][k] * sides[k], rows[j] - rows[j][k] * rows[k]
    return traced(sides), determinant


def cholesky(matrix: Untyped) -> Traced:
    """The lower root. A column with no variance left is 0."""
    if np.ndim(matrix) != 2:
        raise Untraceable("it factors a stack of matrices, and only one at a time can be traced")
    left, columns = traced(matrix) * 1.0, []
    least = 1e-14 * np.diagonal(left)
    for k in range(len(left)):
        lower = np.arange(len(left)) >= k
        columns.append(_where(lower, _where(left[k, k] > least[k], left[:, k] / np.sqrt(left[k, k]), 0.0), 0.0))
        left = left - np.outer(columns[-1], columns[-1])
    return np.stack(columns, axis=1)  # type: ignore[return-value]


def _copyto(target: Untyped, source: object, where: object = True) -> None:
    target[...] = _where(where, source, target)


def _fill_diagonal(matrix: Untyped, value: object) -> None:
    matrix[np.diag_indices(min(matrix.shape), matrix.ndim)] = value


def _refuse(name: str, *args: object, **named: object) -> None:
    raise Untraceable(f"it uses np.{name}, which cannot be traced; assign to a slice, or use np.where")


def logsumexp(x: Untyped, axis: Axis = None, b: Untyped = 1, keepdims: bool = False) -> Untyped:
    peak = np.max(traced(x), axis, keepdims=True)
    peak = _where(np.isfinite(peak), peak, 0.0)
    found = peak + np.log(np.sum(b * np.exp(traced(x) - peak), axis, keepdims=True))
    return found if keepdims else found.squeeze(axis)


FUNCTIONS |= {
    "array": _array,
    **dict.fromkeys(("asarray", "asanyarray", "ascontiguousarray"), partial(_array, copy=None)),
    "astype": Traced.astype,
    "full": _full,
    "full_like": _full_like,
    "zeros_like": _filled_like(0),
    "ones_like": _filled_like(1),
    "empty_like": _filled_like(0),
    "where": _where,
    "select": _select,
    "choose": lambda index, choices: _select([index == k for k in range(len(choices))], choices, choices[-1]),
    "clip": _clip,
    **dict.fromkeys(("max", "amax"), partial(_reduce, np.maximum)),
    **dict.fromkeys(("min", "amin"), partial(_reduce, np.minimum)),
    "any": partial(_reduce, np.logical_or),
    "all": partial(_reduce, np.logical_and),
    "argmax": partial(_first_best, np.greater),
    "argmin": partial(_first_best, np.less),
    "count_nonzero": lambda x, axis=None, keepdims=False: np.sum(1 * (x != 0), axis, keepdims=keepdims),
    "nansum": lambda x, axis=None, keepdims=False: np.sum(_where(x != x, 0, x), axis, keepdims=keepdims),
    "mean": _mean,
    "var": _var,
    "std": lambda *args, **named: np.sqrt(_var(*args, **named)),
    **dict.fromkeys(("round", "around"), _round),
    "fix": np.trunc,
    "isscalar": lambda x: isinstance(x, Traced) and not x.shape,
    "sinc": lambda x: _where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    "nan_to_num": _nan_to_num,
    "take": _take,
    "take_along_axis": _take_along_axis,
    "searchsorted": _searchsorted,
    "digitize": _digitize,
    "interp": _interp,
    "norm": _norm,
    "solve": lambda matrix, right: _eliminated(matrix, right)[0],
    "inv": lambda matrix: _eliminated(matrix, np.eye(len(matrix)))[0],
    "det": lambda matrix: _eliminated(matrix, np.zeros(len(matrix)))[1],
    "cholesky": cholesky,
    "copyto": _copyto,
    "fill_diagonal": _fill_diagonal,
    **{name: partial(_refuse, name) for name in ("put", "place", "putmask", "put_along_axis")},
}
