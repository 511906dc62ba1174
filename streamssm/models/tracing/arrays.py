"""The arrays that a traced function is given in place of NumPy's.

They hold `Scalar`s in an array of objects, so NumPy's own code does all slicing, stacking, broadcasting and products.
What involves only constants is left to NumPy altogether.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from streamssm.core.types import Array
from streamssm.models.tracing.expressions import (
    BOOL,
    DTYPES,
    INT,
    Scalar,
    Untraceable,
    Untyped,
    kind_of,
    needs_a_value,
    scalar,
    where,
)
from streamssm.models.tracing.lookups import gathered
from streamssm.models.tracing.ufuncs import RULES

# Larger constant arrays stay NumPy's own, as a `LargeConstant`.
_MOST_CONSTANTS = 2_500
# NumPy's functions that need code of their own, by name. `functions` fills this.
FUNCTIONS: dict[str, Callable[..., object]] = {}
_SAME_METHODS = frozenset({
    "copy", "diagonal", "flatten", "item", "ravel", "repeat", "reshape", "squeeze", "swapaxes", "tolist", "transpose",
})  # fmt: skip
_FUNCTION_METHODS = frozenset({
    "all", "any", "argmax", "argmin", "choose", "cumprod", "cumsum", "dot", "max", "mean", "min", "prod", "round",
    "std", "sum", "take", "trace", "var",
})  # fmt: skip


def _augmented(ufunc: np.ufunc) -> Callable[["Traced", object], Untyped]:
    """An operator such as +=. It changes an array, but makes a new number, since other names may hold the old one."""
    return lambda self, other: ufunc(self, other, out=(self,)) if self.shape else ufunc(self, other)


class Traced(NDArrayOperatorsMixin):
    """An array of expressions, all of one kind. With no axes it stands for a number."""

    is_traced = True
    __iadd__, __isub__, __imul__, __itruediv__ = map(_augmented, (np.add, np.subtract, np.multiply, np.divide))
    __ifloordiv__, __imod__, __ipow__ = map(_augmented, (np.floor_divide, np.remainder, np.power))
    __iand__, __ior__, __ixor__ = map(_augmented, (np.bitwise_and, np.bitwise_or, np.bitwise_xor))

    def __init__(self, entries: Array) -> None:
        self.entries = entries

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def kind(self) -> int:
        return self.entries.flat[0].kind if self.entries.size else len(DTYPES) - 1

    @property
    def dtype(self) -> np.dtype:
        return DTYPES[self.kind]

    @property
    def is_constant(self) -> bool:
        return all(entry.value is not None for entry in self.entries.flat)

    def constant(self) -> Array:
        if not self.is_constant:
            needs_a_value()
        return np.array([entry.value for entry in self.entries.flat], self.dtype).reshape(self.shape)

    def astype(self, dtype: Untyped, copy: bool = True) -> "Traced":
        kind = kind_of(np.dtype(dtype))
        return self if kind == self.kind and not copy else each(lambda entry: entry.cast(kind), self)

    def clip(self, min: object = None, max: object = None, out: "Traced | None" = None) -> object:
        return FUNCTIONS["clip"](self, min, max, out=out)

    def fill(self, value: object) -> None:
        self[...] = value

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if name in ("ndim", "size"):
            return getattr(self.entries, name)
        if name in ("T", "mT", "real"):
            return Traced(getattr(self.entries, name))
        if name in _SAME_METHODS:
            return lambda *args, **named: wrapped(getattr(self.entries, name)(*_known(args), **named))
        if name in _FUNCTION_METHODS:
            return partial(getattr(np, name), self)
        if not self.is_constant or name in ("sort", "put", "partition", "resize", "flat"):
            _unsupported(f"the array's {name}")
        return getattr(self.constant(), name)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.constant())

    def __float__(self) -> float:
        return float(self.constant())

    def __int__(self) -> int:
        return int(self.constant())

    def __index__(self) -> int:
        return self.constant().__index__()

    def __hash__(self) -> int:
        return hash(self.constant()[()])

    def __round__(self, digits: int | None = None) -> object:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __array__(self, dtype: Untyped = None, copy: bool | None = None) -> Array:
        if self.is_constant:
            return np.asarray(self.constant(), dtype)
        if dtype is not None and np.dtype(dtype) != object:
            raise Untraceable(
                "it puts traced values into an ordinary array; make that array with np.empty_like or np.stack"
            )
        return self.entries.copy() if copy else self.entries

    def __getitem__(self, index: object) -> "Traced":
        return looked_up(self.entries, index)

    def __setitem__(self, index: object, value: object) -> None:
        items, new = _index(index), traced(value).astype(self.dtype, copy=False)
        masks = [k for k, item in enumerate(items) if isinstance(item, np.ndarray) and item.dtype == object]
        if not masks:
            self.entries[items] = new.entries if new.shape else new.entries.item()
            return
        mask = Traced(items[masks[0]])
        before, after = items[: masks[0]], items[masks[0] + 1 :]
        plain = all(isinstance(item, int | slice) or item is Ellipsis for item in before)
        if after or not plain or mask.kind != BOOL or new.entries.size > 1:
            raise Untraceable("it assigns to entries that are chosen when the filter runs; use np.where")
        view = self.entries[before if Ellipsis in before else (*before, ...)]
        chosen = mask.entries if Ellipsis in before else np.expand_dims(mask.entries, _after(before, mask, view))
        view[...] = each(where, chosen, new.entries.reshape(()), view).entries

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Untyped, **named: Untyped) -> object:
        out, mask = named.pop("out", (None,))[0], named.pop("where", True)
        if method == "at" or (mask is not True and (out is None or method != "__call__")):
            _unsupported(f"{ufunc.__name__}.{method} in this form")
        result = wrapped(_ufunc(ufunc, method, args, named))
        if out is None:
            return result
        result = result if mask is True else each(where, mask, result, out)
        if isinstance(out, Traced):
            out[...] = result
        elif out.dtype == object:
            out[...] = traced(result).entries
        else:
            out[...] = np.asarray(result, out.dtype)
        return out

    def __array_function__(self, function: Untyped, types: object, args: Untyped, named: Untyped) -> object:
        return call(function, *args, **named)


def _after(before: tuple[object, ...], mask: Traced, view: Array) -> tuple[int, ...]:
    """The axes that a mask lacks at its end, if it is to line up with the view."""
    kept = sum(isinstance(item, slice) for item in before)
    return tuple(range(mask.entries.ndim, view.ndim - kept))


class LargeConstant(np.ndarray):
    """A constant array that can be indexed by a traced value."""

    def __getitem__(self, index: Untyped) -> Untyped:
        items = index if isinstance(index, tuple) else (index,)
        if any(isinstance(item, Traced) for item in items):
            return looked_up(self.view(np.ndarray), index)
        return super().__getitem__(index)

    def take(self, *args: Untyped, **named: Untyped) -> Untyped:
        return FUNCTIONS["take"](self, *args, **named)


def _unsupported(what: str) -> NoReturn:
    raise Untraceable(f"it uses {what}, which cannot be traced")


def _index(index: object) -> tuple[Untyped, ...]:
    items = index if isinstance(index, tuple) else (index,)
    return tuple(_known(item) if _is_constant(item) else traced(item).entries for item in items)


def looked_up(array: Array, index: object) -> Traced:
    items = _index(index)
    if any(isinstance(item, np.ndarray) and item.dtype == object for item in items):
        return Traced(gathered(array, items))
    found = array[items]
    return Traced(found) if isinstance(found, np.ndarray) and found.dtype == object else traced(found)


def traced(value: Untyped) -> Traced:
    """Numbers, arrays, traced values or nested lists of them, as one traced array."""
    if isinstance(value, Traced):
        return value
    if isinstance(value, list | tuple) and not _is_constant(value):
        array = np.stack([traced(item).entries for item in value])
    else:
        array = np.asarray(_known(value) if isinstance(value, list | tuple) else value)
    entries = list(map(_entry, array.flat))
    kind = max((entry.kind for entry in entries), default=BOOL)
    if array.dtype == object and all(a is b and a.kind == kind for a, b in zip(entries, array.flat, strict=True)):
        return Traced(array)  # a view stays one
    return Traced(np.fromiter((entry.of_kind(kind) for entry in entries), object, array.size).reshape(array.shape))


def _entry(item: Untyped) -> Scalar:
    """NumPy leaves arrays with no axes whole, if it finds them in a list of objects."""
    item = item.entries if isinstance(item, Traced) else item
    return scalar(item.item() if isinstance(item, np.ndarray) else item)


def wrapped(result: Untyped) -> Untyped:
    """What NumPy returned, with its arrays ready to hold, or be indexed by, traced values."""
    if isinstance(result, list | tuple):
        items = [wrapped(item) for item in result]
        return type(result)(*items) if hasattr(result, "_fields") else type(result)(items)
    if isinstance(result, np.ndarray) and result.dtype.kind in "biuf":
        return traced(result) if result.size <= _MOST_CONSTANTS else result.view(LargeConstant)
    return traced(result) if isinstance(result, Scalar | np.ndarray) and not _is_constant(result) else result


def each(rule: Callable[..., Scalar], *args: object) -> Traced:
    """The rule applied entry by entry, with broadcasting."""
    return traced(np.frompyfunc(rule, len(args), 1)(*(traced(arg).entries for arg in args)))


def _is_constant(value: object) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, np.ndarray):
        return value.dtype != object or not any(isinstance(item, Scalar | Traced) for item in value.flat)
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    return value.is_constant if isinstance(value, Traced) else not isinstance(value, Scalar)


def _replaced(convert: Callable[[Traced], object], value: Untyped) -> Untyped:
    if type(value) is dict:
        return {key: _replaced(convert, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_replaced(convert, item) for item in value)
    return convert(value) if isinstance(value, Traced) else value


_known = partial(_replaced, lambda array: array.constant()[()])


def _ufunc(ufunc: np.ufunc, method: str, args: tuple[Untyped, ...], named: dict[str, Untyped]) -> object:
    if _is_constant(args):
        return getattr(ufunc, method)(*_known(args), **named)
    arrays, name = [traced(arg) for arg in args], ufunc.__name__
    entries = [array.entries for array in arrays]
    if name in ("matmul", "vecdot", "matvec", "vecmat"):
        return _logical_if_bool(traced(ufunc(*entries, **named)), arrays)
    if name not in RULES:
        _unsupported(name)
    # NumPy tells the result's type, and refuses what it would refuse.
    dtype = getattr(ufunc, method)(*(np.ones(1, array.dtype) for array in arrays), dtype=named.pop("dtype", None)).dtype
    kind = kind_of(dtype)
    if kind == BOOL and name == "add":
        name = "logical_or"
    elif kind == INT and name == "reciprocal":
        _unsupported("the reciprocal of integers")
    rule = np.frompyfunc(lambda *items: RULES[name](*map(scalar, items)).of_kind(kind), ufunc.nin, 1)
    return traced(getattr(rule, method)(*entries, **named)).astype(dtype)


def call(function: Untyped, /, *args: Untyped, **named: Untyped) -> object:
    """One of NumPy's functions, on arguments of which any may be traced."""
    name = function.__name__
    if name in _IN_PLACE:
        return FUNCTIONS[name](*args, **named)
    if name not in _VIEWS and "out" not in named and _is_constant((args, named)):
        return wrapped(function(*_known(args), **_known(named)))
    if name in FUNCTIONS:
        return FUNCTIONS[name](*args, **named)
    if name not in _VIEWS | _ON_OBJECTS:
        _unsupported(f"np.{name}")
    if (out := named.pop("out", None)) is not None:
        out[...] = call(function, *args, **named)
        return out
    # The first argument holds the data. Later ones, where they are constant, may be shifts, axes or counts.
    first = _replaced(lambda array: array.entries, args[:1])
    rest, named = _replaced(
        lambda array: array.constant()[()] if array.is_constant else array.entries, (args[1:], named)
    )
    dtype = named.pop("dtype", None)
    result = function(*first, *rest, **named)
    result = traced(result) if isinstance(result, np.ndarray) and result.dtype == object else wrapped(result)
    if dtype is None and name in _LOGICAL_ON_BOOLS:
        return _logical_if_bool(traced(result), args[_LOGICAL_ON_BOOLS[name]])
    return result if dtype is None else traced(result).astype(dtype)


def _logical_if_bool(result: Traced, operands: Sequence[object]) -> Traced:
    """NumPy's products and differences of booleans are booleans, where those of Scalars are counts."""
    return result.astype(bool) if all(traced(operand).kind == BOOL for operand in operands) else result


# With the places of their operands among the arguments.
_LOGICAL_ON_BOOLS = dict.fromkeys(("dot", "inner", "kron", "outer", "tensordot", "vdot"), slice(2)) | {
    "diff": slice(1),
    "einsum": slice(1, None),
}
_IN_PLACE = frozenset({"copyto", "fill_diagonal", "put", "place", "putmask", "put_along_axis", "asarray", "asanyarray"})
# These may return views, which must stay views of a traced array even while it holds only constants.
_VIEWS = frozenset({
    "array_split", "atleast_1d", "atleast_2d", "atleast_3d", "expand_dims", "flip", "fliplr", "flipud", "hsplit",
    "matrix_transpose", "moveaxis", "ravel", "reshape", "rollaxis", "split", "squeeze", "swapaxes",
    "transpose", "unstack", "vsplit",
})  # fmt: skip
# NumPy's own code for these works on arrays of objects.
_ON_OBJECTS = frozenset({
    "append", "block", "broadcast_arrays", "broadcast_to", "column_stack", "concatenate", "copy", "cross", "cumprod",
    "cumsum", "delete", "diag", "diagonal", "diff", "dot", "dstack", "einsum", "hstack", "inner", "insert", "kron",
    "multi_dot", "ndim", "outer", "pad", "polyval", "prod", "real", "repeat", "roll", "row_stack", "shape", "size",
    "stack", "sum", "tensordot", "tile", "trace", "trapezoid", "tril", "triu", "vdot", "vstack",
})  # fmt: skip
