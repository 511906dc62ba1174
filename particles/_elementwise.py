"""NumPy's elementary functions, by the kernels that compute them in vector instructions."""

from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _maths, _trigonometry
from ._arrays import floats
from ._threads import share
from ._types import Floats

_Function = TypeVar("_Function", bound=Callable[..., Floats])
_SECTIONS = """
Parameters
----------
x : float or array
    Of any shape.

Returns
-------
array
    Of the same shape.

Examples"""


def _documented(function: _Function) -> _Function:
    """Puts the sections that all these functions share into the docstring."""
    function.__doc__ = cleandoc(function.__doc__ or "").replace("\nExamples", _SECTIONS)
    return function


def _apply(fill: Callable[[Floats, Floats], None], ufunc: np.ufunc, x: ArrayLike) -> Floats:
    if hasattr(x, "is_traced"):  # in a function that is being compiled
        return ufunc(x)
    values = floats(x)
    out = np.empty(values.shape)
    source, target = values.reshape(-1), out.reshape(-1)
    share(lambda start, stop: fill(source[start:stop], target[start:stop]), out.size)
    return out[()]


@_documented
def exp(x: ArrayLike) -> Floats:
    """`numpy.exp` in vector instructions, to 2 units in the last place, and without warnings.

    Examples
    --------
    >>> exp([0.0, -np.inf, 710.0])
    array([ 1.,  0., inf])
    """
    return _apply(_maths.fill_exp, np.exp, x)


@_documented
def log(x: ArrayLike) -> Floats:
    """`numpy.log` in vector instructions, to 2 units in the last place, and without warnings.

    Examples
    --------
    >>> log([1.0, 0.0])
    array([  0., -inf])
    """
    return _apply(_maths.fill_log, np.log, x)


@_documented
def log1p(x: ArrayLike) -> Floats:
    """`numpy.log1p` in vector instructions, to 2 units in the last place, and without warnings.

    Examples
    --------
    >>> log1p([1e-20])
    array([1.e-20])
    """
    return _apply(_maths.fill_log1p, np.log1p, x)


@_documented
def sin(x: ArrayLike) -> Floats:
    """`numpy.sin` in vector instructions, to 3e-16 where |x| < 3e9, and without warnings.

    Examples
    --------
    >>> sin([0.0, 1.0]).round(4)
    array([0.    , 0.8415])
    """
    return _apply(_trigonometry.fill_sin, np.sin, x)


@_documented
def cos(x: ArrayLike) -> Floats:
    """`numpy.cos` in vector instructions, to 3e-16 where |x| < 3e9, and without warnings.

    Examples
    --------
    >>> cos([0.0, 1.0]).round(4)
    array([1.    , 0.5403])
    """
    return _apply(_trigonometry.fill_cos, np.cos, x)


@_documented
def arctan(x: ArrayLike) -> Floats:
    """`numpy.arctan` in vector instructions, to 4 units in the last place, and without warnings.

    Examples
    --------
    >>> arctan([0.0, 1.0]).round(4)
    array([0.    , 0.7854])
    """
    return _apply(_trigonometry.fill_arctan, np.arctan, x)
