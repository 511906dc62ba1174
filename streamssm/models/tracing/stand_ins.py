"""What a function finds in place of NumPy, `math`, SciPy and some built-ins while it is traced.

Many of their functions, such as `np.array`, `np.zeros` and `math.cos`, ask nothing of their arguments' class.
"""

import builtins
import inspect
import math
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType

import numpy as np

from streamssm.models.tracing.arrays import Traced, call, each, traced, wrapped
from streamssm.models.tracing.expressions import Untraceable, Untyped
from streamssm.models.tracing.functions import logsumexp
from streamssm.models.tracing.ufuncs import RULES, gammaln

_LIBRARIES = "numpy", "scipy", "math"
_MATH_NAMES = {"atan2": "arctan2", "lgamma": "gammaln", "pow": "power"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}


def stand_in(value: Untyped) -> object:
    """For a value that the function reads by name, or from one of the libraries."""
    if isinstance(value, np.ndarray):
        return wrapped(value)
    if isinstance(value, ModuleType):
        return _Module(value) if value.__name__.partition(".")[0] in _LIBRARIES else value
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return _Refused()
    if value is np.float64 or value is np.int64:
        return _number_type(value)
    module, name = str(getattr(value, "__module__", "")), getattr(value, "__name__", "")
    if module.startswith("scipy.stats") and getattr(getattr(value, "dist", value), "name", None) in _LOG_DENSITIES:
        return _Distribution(value)
    if isinstance(value, type) or not callable(value):
        return value
    if module.startswith("scipy.special") and name in _SPECIAL:
        return _SPECIAL[name]
    if module == "math" and _MATH_NAMES.get(name, name) in RULES.keys() - {"remainder"}:
        return _unless_plain(value, partial(_math, _MATH_NAMES.get(name, name)))
    if module.startswith("numpy.random"):
        return _Refused()
    return partial(call, value) if module.partition(".")[0] == "numpy" and name else value


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        return (
            _Refused() if self._module is np.random and name != "Generator" else stand_in(getattr(self._module, name))
        )


class _Ufunc:
    """Also takes lists of traced values, which NumPy would not notice."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: object, **named: object) -> object:
        return self.__getattr__("__call__")(*args, **named)

    def __getattr__(self, name: str) -> Untyped:
        if not callable(method := getattr(self._ufunc, name)):
            return method
        return lambda *args, **named: method(*(traced(x) if isinstance(x, list | tuple) else x for x in args), **named)


class _Refused:
    def __getattr__(self, name: str) -> "_Refused":
        return self

    def __call__(self, *args: object, **named: object) -> None:
        raise Untraceable("it draws from a generator of its own; draw from the rng that the function is given")


def _unless_plain(plain: Callable[..., object], otherwise: Callable[..., object]) -> Callable[..., object]:
    def function(*args: object, **named: object) -> object:
        is_traced = any(isinstance(arg, Traced) and not arg.is_constant for arg in args)
        return (otherwise if is_traced else plain)(*args, **named)

    return function


def _math(name: str, *args: object) -> Untyped:
    if name == "log" and len(args) == 2:
        return _math(name, args[0]) / _math(name, args[1])
    found = each(RULES[name], *map(_one_number, args))
    return found.astype(int) if name in ("floor", "ceil", "trunc") else found


def _one_number(value: object) -> Untyped:
    if traced(value).entries.size != 1:
        raise Untraceable("it treats a whole array as one number; use NumPy's functions in place of Python's")
    return traced(value).reshape(())  # type: ignore[operator]


def _number_type(kind: type) -> type:
    """Like `float` or `int`, as a conversion, a dtype and in `isinstance`, but it converts traced values too."""
    is_python = kind in (int, float)
    convert = _unless_plain(kind, lambda x: (_one_number(x) if is_python else x).astype(kind))

    class Meta(type):
        dtype = np.dtype(kind)

        def __call__(cls, *args: object, **named: object) -> object:
            return convert(*args, **named)

        def __instancecheck__(cls, value: object) -> bool:
            return isinstance(value, kind)

        def __eq__(cls, other: object) -> bool:
            return other is cls or other == kind

        def __hash__(cls) -> int:
            return hash(kind)

    return Meta(kind.__name__, (), {})


def _extreme(plain: Callable[..., object], ufunc: np.ufunc) -> Callable[..., object]:
    def of_traced(*args: Untyped) -> object:
        return reduce(ufunc, map(_one_number, args if len(args) > 1 else args[0]))

    return _unless_plain(plain, of_traced)


def _isinstance(value: object, kinds: Untyped) -> bool:
    """A traced value answers as the array or the number that it stands for."""
    if not isinstance(value, Traced):
        return isinstance(value, kinds)
    example = np.zeros(value.shape, value.dtype)
    return (
        isinstance(example, kinds) if value.shape else any(isinstance(x, kinds) for x in (example[()], example.item()))
    )


BUILTINS = vars(builtins) | {
    "isinstance": _isinstance,
    "float": _number_type(float),
    "int": _number_type(int),
    "max": _extreme(max, np.maximum),
    "min": _extreme(min, np.minimum),
}
_SPECIAL: dict[str, Callable[..., object]] = {
    "logsumexp": logsumexp,
    "softmax": lambda x, axis=None: np.exp(traced(x) - logsumexp(x, axis, keepdims=True)),
    "log_softmax": lambda x, axis=None: traced(x) - logsumexp(x, axis, keepdims=True),
}
_lgamma, _xlogy, _xlog1py = (partial(each, rule) for rule in (gammaln, RULES["xlogy"], RULES["xlog1py"]))


def _within(x: Untyped, support: Untyped, value: Untyped, valid: Untyped = True) -> Untyped:
    """A missing x gives NaN, as in SciPy, so that `np.nansum` leaves it out."""
    return np.where(~np.isnan(x) & valid, np.where(support, value, -math.inf), math.nan)


def _count(k: Untyped) -> Untyped:
    return (k >= 0) & (k == np.floor(k))


# Of the standard form of each of these distributions of scipy.stats, with its shapes by name.
_LOG_DENSITIES: dict[str, Callable[..., Untyped]] = {
    "norm": lambda x: -0.5 * (x * x + math.log(2 * math.pi)),
    "t": lambda x, df: (
        _lgamma((df + 1) / 2) - _lgamma(df / 2) - 0.5 * np.log(math.pi * df) - (df + 1) / 2 * np.log1p(x * x / df)
    ),
    "cauchy": lambda x: -math.log(math.pi) - np.log1p(x * x),
    "laplace": lambda x: -abs(x) - math.log(2),
    "uniform": lambda x: _within(x, (x >= 0) & (x <= 1), 0.0),
    "expon": lambda x: _within(x, x >= 0, -x),
    "lognorm": lambda x, s: _within(
        x, x > 0, -0.5 * (np.log(x) / s) ** 2 - np.log(s * x * math.sqrt(2 * math.pi)), s > 0
    ),
    "gamma": lambda x, a: _within(x, x >= 0, _xlogy(a - 1, x) - x - _lgamma(a), a > 0),
    "beta": lambda x, a, b: _within(
        x, (x >= 0) & (x <= 1), _xlogy(a - 1, x) + _xlog1py(b - 1, -x) - each(RULES["betaln"], a, b), (a > 0) & (b > 0)
    ),
    "poisson": lambda k, mu: _within(k, _count(k), _xlogy(k, mu) - mu - _lgamma(k + 1), mu >= 0),
    "bernoulli": lambda k, p: _LOG_DENSITIES["binom"](k, traced(1), p),
    "binom": lambda k, n, p: _within(
        k,
        _count(k) & (k <= n),
        _lgamma(n + 1) - _lgamma(k + 1) - _lgamma(n - k + 1) + _xlogy(k, p) + _xlog1py(n - k, -p),
        _count(n) & (p >= 0) & (p <= 1),
    ),
    "nbinom": lambda k, n, p: _within(
        k,
        _count(k),
        _lgamma(n + k) - _lgamma(k + 1) - _lgamma(n) + n * np.log(p) + _xlog1py(k, -p),
        (n > 0) & (p > 0) & (p <= 1),
    ),
}


class _Distribution:
    """The density of one of SciPy's distributions, frozen or not."""

    def __init__(self, law: Untyped, *args: object, **named: object) -> None:
        frozen = hasattr(law, "dist")
        self._law = law.dist if frozen else law
        self._args: tuple[object, ...] = law.args if frozen else args
        self._named: dict[str, object] = law.kwds if frozen else named

    def __call__(self, *args: object, **named: object) -> "_Distribution":
        return _Distribution(self._law, *args, **named)

    def __getattr__(self, name: str) -> object:
        return getattr(self._law(*self._args, **self._named) if self._args or self._named else self._law, name)

    def logpdf(self, x: object, *args: object, **named: object) -> Untyped:
        density = _LOG_DENSITIES[self._law.name]
        names = [*list(inspect.signature(density).parameters)[1:], "loc", "scale"]
        given = dict(zip(names, (*self._args, *args), strict=False)) | self._named | named
        arguments = {name: traced(value) for name, value in given.items()}
        loc, scale = arguments.pop("loc", 0), arguments.pop("scale", 1)
        return density((traced(x) - loc) / scale, **arguments) - np.log(scale)

    def pdf(self, *args: object, **named: object) -> Untyped:
        return np.exp(self.logpdf(*args, **named))

    logpmf, pmf = logpdf, pdf
