"""Scalar expressions. Equal ones are the same object, so nothing is computed twice."""

import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from typing import Any, NoReturn, Self, TypeAlias

import numpy as np

# What a user's code hands to NumPy: a number, an array, a traced array or a list of these. It has no static type.
Untyped: TypeAlias = Any
BOOL, INT, FLOAT = 0, 1, 2
DTYPES = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
# These differ from one particle to the next, as does all that is made from them.
_OWN_LEAVES = frozenset({"state", "own", "normal", "seed"})
_FOLDS: dict[str, Callable[..., float]] = {
    name: getattr(np, name)
    for name in (
        *("add", "subtract", "multiply", "divide", "negative", "absolute", "power", "remainder", "copysign", "sqrt"),
        *("exp", "expm1", "log", "log1p", "sin", "cos", "arctan2", "floor", "ceil", "rint", "trunc"),
        *("maximum", "minimum", "less", "less_equal", "equal", "not_equal"),
    )
}
PRIMITIVES = frozenset(_FOLDS)


class Untraceable(TypeError):
    """The function does something that a kernel for one particle cannot do. The message says what."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        RAISED.get([]).append(self)


# Those of the trace in progress, which its function may have caught.
RAISED: ContextVar[list[Untraceable]] = ContextVar("RAISED")


class Node:
    """An operation on other nodes. `detail` is a constant's value, or says which leaf, draw or table is meant."""

    __slots__ = ("__weakref__", "args", "detail", "op", "varies")

    def __init__(self, op: str, args: tuple["Node", ...], detail: Hashable) -> None:
        self.op, self.args, self.detail = op, args, detail
        self.varies: bool = op in _OWN_LEAVES or any(arg.varies for arg in args)


_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def node(op: str, args: tuple[Node, ...] = (), detail: Hashable = None) -> Node:
    key = op, args, detail.hex() if isinstance(detail, float) else detail
    if (found := _nodes.get(key)) is None:
        found = _nodes.setdefault(key, Node(op, args, detail))
    return found


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """All that the outputs are made from, each after its arguments."""
    done: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        if missing := [arg for arg in pending[-1].args if arg not in done]:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def needs_a_value(*unused: object) -> NoReturn:
    raise Untraceable(
        "it needs the value of something that is known only when the filter runs; use np.where in place of if, and, "
        "or and masks, and give loops a fixed length"
    )


def _binary(op: str, least: int = INT, swap: bool = False) -> Callable[["Scalar", object], "Scalar"]:
    def method(self: "Scalar", other: object) -> "Scalar":
        if not isinstance(other, Scalar | int | float | np.integer | np.floating | np.bool_):
            return NotImplemented
        other = scalar(other)
        kind = max(self.kind, other.kind, least) if least else BOOL
        return (apply(op, other, self) if swap else apply(op, self, other)).of_kind(kind)

    return method


class Scalar:
    """One entry of a traced array: a node, its kind of number, and the particle that it belongs to, if any.

    A kernel holds every kind as a float. NumPy's own functions reach the operators through arrays of objects.
    """

    __slots__ = ("kind", "node", "owner")

    def __init__(self, node: Node, owner: int | None = None, kind: int = FLOAT) -> None:
        self.node, self.owner, self.kind = node, owner, kind

    @property
    def value(self) -> float | None:
        """Its value, if it is a constant."""
        return self.node.detail if self.node.op == "constant" else None  # type: ignore[return-value]

    def of_kind(self, kind: int) -> "Scalar":
        return self if kind == self.kind else Scalar(self.node, self.owner, kind)

    def cast(self, kind: int) -> "Scalar":
        """As NumPy's `astype`."""
        if kind >= self.kind:
            return self.of_kind(kind)
        return (apply("trunc", self) if kind == INT else apply("not_equal", self, 0)).of_kind(kind)

    __add__, __radd__ = _binary("add"), _binary("add", swap=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", swap=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", swap=True)
    __truediv__, __rtruediv__ = _binary("divide", FLOAT), _binary("divide", FLOAT, swap=True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", swap=True)
    __pow__, __rpow__ = _binary("power"), _binary("power", swap=True)
    __lt__, __gt__ = _binary("less", BOOL), _binary("less", BOOL, swap=True)
    __le__, __ge__ = _binary("less_equal", BOOL), _binary("less_equal", BOOL, swap=True)
    __eq__, __ne__ = _binary("equal", BOOL), _binary("not_equal", BOOL)  # type: ignore[assignment]
    __float__ = __index__ = needs_a_value

    def __bool__(self) -> bool:
        return needs_a_value() if self.value is None else bool(self.value)

    def __neg__(self) -> "Scalar":
        return apply("negative", self).of_kind(self.kind)

    def __abs__(self) -> "Scalar":
        return apply("absolute", self).of_kind(self.kind)

    def conjugate(self) -> Self:
        return self


Operand = Scalar | float


def kind_of(dtype: np.dtype) -> int:
    if dtype.kind not in "biuf":
        raise Untraceable(f"it uses values of type {dtype}, and only real numbers can be traced")
    return BOOL if dtype.kind == "b" else FLOAT if dtype.kind == "f" else INT


def scalar(value: Operand | np.generic) -> Scalar:
    if isinstance(value, Scalar):
        return value
    kind = FLOAT if type(value) is float else kind_of(np.asarray(value).dtype)
    return Scalar(node("constant", (), float(value)), None, kind)


def apply(op: str, *operands: Operand, detail: Hashable = None) -> Scalar:
    """The operation's result, as a float. Constants are folded, and the zeros and ones of matrices cost nothing."""
    args = [scalar(operand) for operand in operands]
    owners, values = {arg.owner for arg in args} - {None}, [arg.value for arg in args]
    if len(owners) > 1:
        raise Untraceable(
            "it mixes particles. The last axis of state runs over particles, which must not depend on one another; "
            "give sums, norms and the like axis=0"
        )
    if op in _FOLDS and None not in values:
        return scalar(float(_FOLDS[op](*values)))
    if (simpler := _simplified(op, args, values)) is not None:
        return simpler.of_kind(FLOAT)
    return Scalar(node(op, tuple(map(operator.attrgetter("node"), args)), detail), owners.pop() if owners else None)


def _simplified(op: str, args: list[Scalar], values: list[float | None]) -> Scalar | None:
    first, last = values[0], values[-1]
    if (op, last) in (("add", 0), ("subtract", 0), ("multiply", 1), ("divide", 1)) or (op, first) == ("multiply", 0):
        return args[0]
    if (op, first) in (("add", 0), ("multiply", 1)) or (op, last) == ("multiply", 0):
        return args[1]
    if op == "select" and first is not None:
        return args[1] if first else args[2]
    if op == "power" and last is not None and abs(last) <= 16 and 2 * last % 1 == 0:
        return _small_power(args[0], last)
    return None


def _small_power(x: Scalar, exponent: float) -> Scalar:
    """By products and a square root, for a whole or half exponent."""
    if exponent < 0:
        return 1 / _small_power(x, -exponent)
    if exponent % 1:
        return _small_power(x, math.floor(exponent)) * apply("sqrt", x)
    if exponent < 2:
        return x if exponent else scalar(1.0)
    half = _small_power(x, exponent // 2)
    return half * half * _small_power(x, exponent % 2)


def where(condition: Operand, yes: Operand, no: Operand) -> Scalar:
    return apply("select", condition, yes, no).of_kind(max(scalar(yes).kind, scalar(no).kind))
