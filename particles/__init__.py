"""The sequential Monte Carlo engine: arrays in, arrays out. A cloud has shape (dim, n), one row for each state."""

from ._arrays import ess, moments, normalize, quantile, resample
from ._elementwise import arctan, cos, exp, log, log1p, sin
from ._generator import Generator
from ._threads import get_threads, set_threads

__all__ = [
    "Generator",
    "arctan",
    "cos",
    "ess",
    "exp",
    "get_threads",
    "log",
    "log1p",
    "moments",
    "normalize",
    "quantile",
    "resample",
    "set_threads",
    "sin",
]
