"""The values that a model can hold besides plain numbers."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.priors import Prior, describe_prior, frozen, is_prior, side_by_side
from streamssm.core.types import Array


def numbers(value: object, what: str) -> Array:
    """A read-only float copy of `value`, which must be finite."""
    if type(value) is float and math.isfinite(value):  # the usual case, and samplers build many models
        array = np.array(value)
        array.flags.writeable = False
        return array
    try:
        if (given := np.asarray(value)).dtype.kind not in "biuf":
            raise TypeError
        array = given.astype(np.float64)  # np.array would not copy an object of pandas 2.2
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be a number or an array of numbers, not {show(value)}") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{what} must be finite, not {array.tolist()}")
    array.flags.writeable = False
    return array


def whole_number(value: object, what: str, least: int = 0, error: type[ValueError] = ModelError) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        number = value.item() if isinstance(value, np.generic) else value
        if least <= number < 2**63 and number == int(number):
            return int(number)
    raise error(f"{what} must be a whole number of at least {least}, not {value!r}")


def show(value: object) -> str:
    """A value as it would be typed."""
    if isinstance(value, np.ndarray | np.generic):
        return repr(value.tolist())
    if is_prior(value):
        return describe_prior(value)
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))}{',' * (len(value) == 1)})"
    return f"[{', '.join(map(show, value))}]" if isinstance(value, list) else repr(value)


@dataclass(frozen=True, eq=False, repr=False)
class Free:
    """An unknown value, to be fitted or learnt.

    Parameters
    ----------
    value : number or array, optional
        The current estimate, from which a search starts.
    bounds : (low, high), optional
        None is an open end. On AR and MA coefficients, bounds replace the stationary region.
    prior : distribution of scipy.stats, optional
        A frozen distribution or a random variable, or a list with one for each entry. Probabilities that sum to 1
        take a `dirichlet`: one for all the rows of a matrix, or a list with one for each row.
    structure : "full" or "diagonal", default "full"
        Which entries of a covariance matrix are unknown.
    mask : array of bool, optional
        Marks the unknown entries of an array. The rest stay at `value`.

    Examples
    --------
    >>> Free(0.5, bounds=(0, 1))
    Free(0.5, bounds=(0, 1))
    """

    value: ArrayLike | None = None
    _: KW_ONLY
    bounds: Sequence[ArrayLike | None] | None = None
    prior: Prior | Sequence[Prior] | None = None
    structure: str = "full"
    mask: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.value is not None:
            value = numbers(self.value, "the value of Free")
            object.__setattr__(self, "value", value if value.ndim else float(value))
        if self.mask is not None:
            object.__setattr__(self, "mask", numbers(self.mask, "the mask of Free") != 0)
        if self.structure not in ("full", "diagonal"):
            raise ModelError(f"structure must be 'full' or 'diagonal', not {self.structure!r}")
        if type(self.prior) in (list, tuple):
            object.__setattr__(self, "prior", side_by_side(np.array(self.prior, object)))
        object.__setattr__(self, "prior", frozen(self.prior))
        if self.prior is not None and not is_prior(self.prior):
            raise ModelError(f"a prior must be a frozen scipy.stats distribution, not {self.prior!r}")
        if self.bounds is not None:
            try:
                low, high = self.limits()
                ordered = bool(np.all(low < high))
            except (TypeError, ValueError):
                ordered = False
            if not ordered:
                raise ModelError(f"bounds must be (low, high) with low < high, not {self.bounds!r}")
            object.__setattr__(self, "bounds", tuple(self.bounds))

    def limits(self) -> tuple[Array, Array]:
        """The bounds as arrays, with infinity for an open end."""
        low, high = (None, None) if self.bounds is None else self.bounds
        return np.asarray(-np.inf if low is None else low, float), np.asarray(np.inf if high is None else high, float)

    def __repr__(self) -> str:
        settings = [(field.name, getattr(self, field.name)) for field in fields(self)]
        given = [(name, value) for name, value in settings if value is not None and not _is_full(value)]
        shown = [show(value) if name == "value" else f"{name}={show(value)}" for name, value in given]
        return f"Free({', '.join(shown)})"


def _is_full(value: object) -> bool:
    return isinstance(value, str) and value == "full"


@dataclass(frozen=True, repr=False)
class Input:
    """A value that arrives with each observation.

    Parameters
    ----------
    name : str
        Its key in `inputs`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=ssm.Input("noise"))).input_names
    ['noise']
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ModelError(f"an Input needs a name, not {self.name!r}")

    def __repr__(self) -> str:
        return f"Input({self.name!r})"


# What a parameter may be given as. None is an unknown; a prior is a frozen scipy.stats distribution.
Value: TypeAlias = ArrayLike | Free | Input | Prior | Sequence["Value"] | None
