"""A NumPy generator on the counter-based streams."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._random import fill_gamma, fill_normal, fill_student_t, fill_uniform, stream_key
from ._threads import share
from ._types import Floats, Seed

_PCG_SPREAD = 0x9E3779B97F4A7C15F39CC0605CEDC835
Size = int | Sequence[int] | None


class Generator(np.random.Generator):
    """A `numpy.random.Generator` whose uniform, normal, gamma and Student t draws use vector instructions.

    Each `(seed, step, purpose)` names a stream of its own, so a simulation can return to any step with no state kept.
    All other distributions are NumPy's, on a bit generator that the same three numbers set.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
        By default it is fresh entropy.
    step : int, default 0
        Below 2 ** 54.
    purpose : int, default 0
        Below 256.

    Examples
    --------
    >>> first = Generator(seed=7, step=3).normal(size=4)
    >>> bool((first == Generator(seed=7, step=3).normal(size=4)).all())
    True
    """

    def __init__(self, seed: Seed = None, step: int = 0, purpose: int = 0) -> None:
        super().__init__(np.random.PCG64DXSM(0))
        self._open(stream_key(seed, step, purpose))

    def _open(self, key: int) -> None:
        self._key, self._position = key, 0
        words = {"state": pow(key, 3) * _PCG_SPREAD % 2**128, "inc": (key * _PCG_SPREAD << 1 | 1) % 2**128}
        self.bit_generator.state = {"bit_generator": "PCG64DXSM", "state": words, "has_uint32": 0, "uinteger": 0}

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [Generator(self) for _ in range(n_children)]

    def _draw(self, fill: Callable[..., None], size: Size, *parameters: Floats) -> Floats:
        """Fills a new array from the next positions of the stream; a kernel takes at most one parameter."""
        out = np.empty(_shape(size, *parameters))
        flat, key, first = out.reshape(-1), self._key, self._position
        values = [p.item() if p.size == 1 else np.broadcast_to(p, out.shape).flatten() for p in parameters]

        def work(start: int, stop: int) -> None:
            own = [value if isinstance(value, float) else value[start:stop] for value in values]
            fill(flat[start:stop], key, first + start, *own)

        share(work, flat.size)
        self._position += flat.size + flat.size % 2  # normals come in pairs
        return out

    if not TYPE_CHECKING:  # type checkers keep NumPy's signatures, which tell a float from an array by the arguments

        def __reduce__(self) -> tuple[object, ...]:
            return type(self), (0,), (self._key, self._position, self.bit_generator.state)

        def __setstate__(self, state: tuple[int, int, Mapping[str, object]]) -> None:
            self._key, self._position, self.bit_generator.state = state

        def random(self, size: Size = None, dtype: DTypeLike = np.float64, out: Floats | None = None) -> Floats | float:
            if out is not None or dtype is not np.float64:
                return super().random(size, dtype, out)
            return _result(self._draw(fill_uniform, size), size)

        def standard_normal(
            self, size: Size = None, dtype: DTypeLike = np.float64, out: Floats | None = None
        ) -> Floats | float:
            if out is not None or dtype is not np.float64:
                return super().standard_normal(size, dtype, out)
            return _result(self._draw(fill_normal, size), size)

        def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Floats | float:
            loc, scale = np.asarray(loc, float), _scale(scale)
            draws = self._draw(fill_normal, _shape(size, loc, scale))
            draws *= scale
            draws += loc
            return _result(draws, size)

        def standard_gamma(
            self, shape: ArrayLike, size: Size = None, dtype: DTypeLike = np.float64, out: Floats | None = None
        ) -> Floats | float:
            shape = np.asarray(shape, float)
            if out is not None or dtype is not np.float64 or not _positive(shape):
                return super().standard_gamma(shape, size, dtype, out)
            return _result(self._draw(fill_gamma, size, shape), size)

        def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> Floats | float:
            shape, scale = np.asarray(shape, float), _scale(scale)
            return _result(np.asarray(self.standard_gamma(shape, _shape(size, shape, scale)) * scale), size)

        def standard_t(self, df: ArrayLike, size: Size = None) -> Floats | float:
            df = np.asarray(df, float)
            if not _positive(df):
                return super().standard_t(df, size)
            return _result(self._draw(fill_student_t, size, df), size)

        def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Floats | int:
            return super().binomial(_counts(n, "binomial"), p, size)

        def multinomial(self, n: ArrayLike, pvals: ArrayLike, size: Size = None) -> Floats:
            return super().multinomial(_counts(n, "multinomial"), pvals, size)


class KeyedGenerator(Generator):
    """The generator that the filters keep, and point at each step's stream."""

    def rekey(self, key: int) -> Self:
        """Moves to the start of the stream with this key, far more cheaply than making a generator."""
        self._open(key)
        return self


def _shape(size: Size, *parameters: Floats) -> int | Sequence[int]:
    if size is not None:
        return size
    return np.broadcast(*parameters).shape if parameters else ()


def _result(draws: Floats, size: Size) -> Floats | float:
    return draws.item() if size is None and draws.ndim == 0 else draws


def _counts(given: ArrayLike, draw: str) -> ArrayLike:
    """States are held as floats, and NumPy refuses an array of those as counts even if they are whole."""
    if not (isinstance(given, np.ndarray) and given.ndim and given.dtype.kind == "f"):
        return given
    with np.errstate(invalid="ignore"):
        counts = given.astype(np.int64)
    if (counts != given).any():
        raise ValueError(f"rng.{draw} needs whole numbers of trials, not {given[counts != given][0]}")
    return counts


def _positive(values: Floats) -> bool:
    """Other values are left to NumPy, which has its own answers and errors for them."""
    return bool(((values > 0) & (values < np.inf)).all())


def _scale(scale: ArrayLike) -> Floats:
    scale = np.asarray(scale, float)
    if scale.item() < 0 if scale.size == 1 else (scale < 0).any():
        raise ValueError("scale < 0")
    return scale
