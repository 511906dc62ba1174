"""Checks of arguments that several offline functions take."""

import math

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series


def check_observed(series: Series) -> None:
    if np.isnan(series.observations).all():
        raise DataError("every value of y is missing")


def check_tolerance(tol: float | None) -> None:
    if tol is not None and not (isinstance(tol, int | float | np.number) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a number of at least 0, not {tol!r}")
