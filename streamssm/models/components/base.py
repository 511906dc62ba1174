"""The base of every component, and their sum."""

from collections.abc import Iterable, Iterator
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import Described
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.models.constraints import REAL
from streamssm.models.matrices import Measure, Move, nonstationary_states
from streamssm.models.part import Names, Part
from streamssm.models.starting import SignalSummary, Trial

VARIANCE_SHARE, _DRIFT_SHARE = 0.3, 0.03


class Addable:
    @property
    def terms(self) -> tuple["Component", ...]:
        raise NotImplementedError

    def __add__(self, other: "Addable") -> "Sum":
        if not isinstance(other, Addable):
            hint = "; a family is the second argument of Model" if isinstance(other, Part) else ""
            raise ModelError(f"only components can be added to a component, not {other!r}{hint}")
        return Sum(self.terms + other.terms)

    def __radd__(self, other: object) -> "Addable":
        return self if isinstance(other, int) and other == 0 else self + cast(Addable, other)  # sum() starts at 0


class Component(Part, Addable):
    """A linear Gaussian process that adds to the signal.

    A subclass sets `state_names`, declares its parameters, and defines `move` and `measure`. All arrays, in and out,
    have a last axis of length 1 or n (see `Part`). To guide fits, it may also replace `starting_value`,
    `variance_share` and `further_trials`.

    Parameters
    ----------
    name : str
        The prefix of its parameters.

    Examples
    --------
    >>> class Walk(Component):
    ...     def __init__(self, var=None):
    ...         super().__init__("walk")
    ...         self.declare_variance("var", var)
    ...         self.state_names = ("walk",)
    ...     def move(self, p, rows):
    ...         return Move(np.ones((1, 1, 1)), p["var"].reshape(1, 1, -1))
    ...     def measure(self, p, rows):
    ...         return Measure(np.ones((1, 1, 1)))
    >>> import streamssm as ssm
    >>> round(ssm.offline.fit(ssm.Model(Walk()), ssm.datasets.nile().y).params["walk.var"])
    1469
    """

    state_names: tuple[str, ...] = ()
    signal_dim = 1
    continuous = False  # whether `move` reads `rows.dt`; otherwise it makes one step, and gaps repeat it
    timed = False  # whether `measure` reads `rows.index`
    regressors: tuple[str, ...] = ()  # the inputs that `measure` reads
    regressor_range = REAL  # the values that those may take
    drivers: tuple[str, ...] = ()  # the inputs that `move` reads
    # What a fit needs to know to guess starting values.
    integrated = False  # whether the signal is a random walk, or a sum of one
    noise_enters_signal = False  # whether each variance is in the units of the signal, squared
    effects_argument: str | None = None  # the parameter that multiplies `regressors` and adds to the signal
    mean_argument: str | None = None  # the parameter that is the signal's constant mean
    independent_noise = False  # whether Gaussian noise of unknown variance beside it is independent between series

    @property
    def terms(self) -> tuple["Component", ...]:
        """The components of the sum, which for one component is itself."""
        return (self,)

    def move(self, p: Batch, rows: Rows) -> Move:
        """The step of its m states into each row.

        Parameters
        ----------
        p : dict of arrays
            The declared parameters by argument, each with a last axis of length 1 or n.
        rows : Rows
            The n rows, with their `.index`, `.dt` and `.inputs`.

        Returns
        -------
        Move
            The transition and the noise's covariance, both (m, m, 1 or n), and any intercept (m, 1 or n).
        """
        raise NotImplementedError

    def measure(self, p: Batch, rows: Rows) -> Measure:
        """This component's share of the signal.

        Parameters
        ----------
        p : dict of arrays
            The declared parameters by argument, each with a last axis of length 1 or n.
        rows : Rows
            The n rows, with their `.index`, `.dt` and `.inputs`.

        Returns
        -------
        Measure
            The design (signal_dim, m, 1 or n), and any offset (signal_dim, 1 or n).
        """
        raise NotImplementedError

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        """Which states start diffuse. The others start stationary, and must not depend on those that do.

        Parameters
        ----------
        p : dict of arrays
            The declared parameters by argument, each with a last axis of length 1 or n.
        rows : Rows
            The n rows, with their `.index`, `.dt` and `.inputs`.

        Returns
        -------
        boolean array of shape (m,)
        """
        return nonstationary_states(self.move(p, rows).transition)

    def placed(self, series: Names | None, stated_start: bool) -> Self:
        """The component as it stands in a model: any series that it names are found among the model's.

        Parameters
        ----------
        series : tuple of str or None
            The names of the model's series, if it has any.
        stated_start : bool
            Whether the model has `initial`.
        """
        return self

    def named_states(self, series: Names | None) -> Names:
        """The `state_names`, in which a state that belongs to one series has that series' name.

        Parameters
        ----------
        series : tuple of str or None
            The names of the series, if they have any.
        """
        return self.state_names

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        return 0.9 if argument == "damping" else None

    def variance_share(self, argument: str) -> float:
        """The share of the variance of the signal's steps at which a fit starts an unknown variance.

        Parameters
        ----------
        argument : str
            The name under which the variance was declared.
        """
        return _DRIFT_SHARE if self.regressors else VARIANCE_SHARE

    def variance_trials(self) -> list[list[Trial]]:
        """Groups of ways to split the component's noise. A fit starts from each group's best, in place of its guess."""
        return []

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        """Groups of values near which the likelihood may have other maxima. A fit also starts from each group's best.

        Parameters
        ----------
        data : SignalSummary
            As for `starting_value`.
        """
        return []

    def are_unknown(self, *arguments: str) -> bool:
        """Whether all of these parameters are unknown.

        Parameters
        ----------
        *arguments : str
            The names under which they were declared.
        """
        return all(self.declared[argument].free for argument in arguments)


class Nonstationary(Component):
    """A component whose states all start diffuse."""

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.ones(len(self.state_names), bool)


class Sum(Described, Addable):
    """Components added together."""

    def __init__(self, terms: tuple[Component, ...]) -> None:
        self._components = tuple(terms)

    @property
    def terms(self) -> tuple[Component, ...]:
        return self._components

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._components))


def input_names(names: str | Iterable[str], what: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    # A set has no order for the states to follow, and an iterator could not be read again for a copy.
    is_list = np.iterable(names) and not isinstance(names, set | frozenset | Iterator)
    listed = (names,) if isinstance(names, str) else tuple(names) if is_list else ()
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise ModelError(f"{what} must be a list of input names, not {names!r}")
    if len(set(listed)) < len(listed):
        raise ModelError(f"{what} names an input twice: {list(listed)}")
    return tuple(map(str, listed))


def stacked_inputs(names: tuple[str, ...], rows: Rows) -> Array:
    """The named inputs as (len(names), n)."""
    return np.array([rows.inputs[name] for name in names])
