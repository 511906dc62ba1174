"""What components and families share: named parameters, and rebuilding from the constructor's arguments."""

from collections.abc import Mapping
from functools import cache
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import Described, remade, signature_of
from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.core.values import Free
from streamssm.models.constraints import COVARIANCE, REAL, VARIANCE, Constraint
from streamssm.models.parameter import Parameter, as_value, shape_of
from streamssm.models.starting import SignalSummary

MAX_STATES = 4_096
Names = tuple[str, ...]


class Part(Described):
    """A component or a family. Its constructor declares each parameter under the name of its argument.

    Its methods then get the values as `p[argument]`, each with an extra last axis: of length 1, or of length n where
    the value differs over n rows, particles or streams. Code that broadcasts along it serves every method.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name or "." in name:
            raise ModelError(f"a name must be text without a dot, not {name!r}")
        self.name = name
        self.declared: dict[str, Parameter] = {}

    def declare(
        self, argument: str, value: object, constraint: Constraint = REAL, shape: tuple[int, ...] | None = ()
    ) -> None:
        """Declares a parameter. A constructor calls this for each of its arguments that is one.

        Parameters
        ----------
        argument : str
            The name of the constructor's argument, and the parameter's key in `p`.
        value : number, array, prior, Free, Input or None
            What was given for it. None is unknown.
        constraint : POSITIVE, VARIANCE or PROBABILITY, optional
            The values that it may take. By default, any real number.
        shape : tuple of int or None, default ()
            None takes the value's own.
        """
        self.declared[argument] = Parameter(f"{self.name}.{argument}", value, constraint, shape)

    def declare_variance(self, argument: str, value: object, dim: int = 1) -> None:
        """Declares the variance of several noises: one for all, one each, or a matrix.

        Parameters
        ----------
        argument, value
            As for `declare`.
        dim : int, default 1
            The number of noises.
        """
        shape = shape_of(value, f"{self.name}.{argument}")
        given = as_value(value)
        if shape is not None:
            axes = min(len(shape), 2)
        elif dim <= 1:
            axes = 0
        else:  # a prior of one number serves each variance, and any other value that has no shape is a matrix
            axes = 1 if isinstance(given, Free) and given.prior is not None else 2
        self.declare(argument, value, COVARIANCE if axes == 2 else VARIANCE, (dim,) * axes)

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        """Where a fit starts an unknown that has no value and is not a variance.

        Parameters
        ----------
        argument : str
            The name under which it was declared.
        data : SignalSummary
            Its `signal` (n, signal_dim) is a rough estimate of the signal, with NaN where there is none.

        Returns
        -------
        number, array or None
            None stands for a typical value inside the constraint.
        """
        return None

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        """What summaries call the entries along a parameter's first axes. Those of the other axes are numbered.

        Parameters
        ----------
        argument : str
            The name under which it was declared.
        series : tuple of str
            The names of the model's series.
        """
        return []

    def with_arguments(self, changes: Mapping[str, object]) -> Self:
        """A copy that declares some parameters anew.

        Parameters
        ----------
        changes : mapping
            From the names under which they were declared to what the constructor is to take for them.
        """
        takes = signature_of(type(self).__init__).parameters
        if (lacking := changes.keys() - takes) and all(p.kind is not p.VAR_KEYWORD for p in takes.values()):
            raise ModelError(
                f"{type(self).__name__} declares the parameter {min(lacking)!r}, but its constructor has no argument "
                "of that name to take a new value; declare each parameter under the name of its argument"
            )
        return remade(self, changes)

    def with_params(self, values: Mapping[str, object]) -> Self:
        """A copy with new values.

        Parameters
        ----------
        values : mapping
            By their full names, such as "level.var". Those of other parts are passed over.
        """
        changes = {key: p.given_with(values[p.name]) for key, p in self.declared.items() if p.name in values}
        return self.with_arguments(changes) if changes else self


def check_state_count(count: float, what: str, remedy: str = "") -> None:
    if count > MAX_STATES:
        raise ModelError(f"{what} would have {count:,.0f} states, above the limit of {MAX_STATES:,}{remedy}")


@cache
def _acting_class(kind: type) -> type:
    parent = kind.__mro__[1]
    replaces = any(hasattr(parent, name) for name in vars(kind) if not name.startswith(("__", "_abc_")))
    return kind if replaces or kind.__module__.startswith("streamssm.") else _acting_class(parent)


def acting_class(part: Part) -> type:
    """The class whose exact and compiled methods hold for the part: a subclass that replaces nothing is its parent."""
    return _acting_class(cast(type, type(part)))


def as_matrix(variance: Array, dim: int) -> Array:
    """A declared variance, with its last axis, as a (dim, dim, n) matrix."""
    if variance.ndim == 3:
        return variance
    if dim == 1:
        return variance.reshape(1, 1, -1)
    matrix = np.zeros((dim, dim, variance.shape[-1]))
    matrix.reshape(dim * dim, -1)[:: dim + 1] = variance
    return matrix
