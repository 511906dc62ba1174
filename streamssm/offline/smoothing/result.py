"""What `smooth` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.gaussian.moments import Moments
from streamssm.filters.output import state_columns
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem

if TYPE_CHECKING:
    import pandas as pd

Shares = dict[str | None, tuple[Array, Array]]


class SmoothResult:
    """The states given the whole series, as `offline.smooth` returns them.

    Attributes
    ----------
    mean, var : arrays of shape (n, state_dim)
        The smoothed moments of the states. A state that the data do not determine has infinite variance.
    cov : array of shape (n, state_dim, state_dim)
        Their covariances. For a long series the exact smoother makes them when they are read; see `cov_at`.
    initial : Moments or None
        The state at the time that the model's `initial` describes, if the method finds it.
    loglik : float or None
        The log-likelihood, if the method finds it.
    model : model
        The model that was smoothed.
    state_names : tuple of str
        The names of the states.
    series : Series
        The observations, with their inputs and times.
    method : str
        The smoother that was used.
    unidentified : tuple of str
        The states that the data do not determine.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0))
    >>> smoothed = ssm.offline.smooth(model, [1.0, None, 5.0])
    >>> smoothed.signal, smoothed.signal_var
    (array([2., 3., 4.]), array([0.75, 1.  , 0.75]))
    """

    method: str = ""
    unidentified: tuple[str, ...] = ()

    def __init__(
        self,
        system: System,
        series: Series,
        mean: Array,
        cov: Array | None,
        initial: Moments | None = None,
        loglik: float | None = None,
    ) -> None:
        self._system, self.series = system, series
        self.model: BaseModel = system.model
        self.state_names: tuple[str, ...] = system.shown_states(series.names)
        self.mean, self.loglik = mean, loglik
        if cov is not None:  # otherwise a subclass makes it when it is read
            self.cov = cov
        self.initial = Moments(mean[0], self.cov[0]) if initial is None and not system.initial_lag else initial

    @cached_property
    def var(self) -> Array:
        """The states' variances, (n, state_dim)."""
        return np.diagonal(self.cov, axis1=1, axis2=2).copy()

    def cov_at(self, rows: int | slice | ArrayLike) -> Array:
        """The same as `cov[rows]`, but the exact smoother holds no other row's covariance for it.

        Parameters
        ----------
        rows : int, slice or array of int or bool
            Positions in the series.

        Returns
        -------
        array of shape (..., state_dim, state_dim)
        """
        return self._cov_at(np.arange(len(self.mean))[rows if isinstance(rows, slice) else np.asarray(rows)])

    def _cov_at(self, rows: Array) -> Array:
        return self.cov[rows]

    @property
    def y(self) -> Array:
        """The observations, (n,) or (n, obs_dim)."""
        return self.series.y

    @property
    def time(self) -> Array:
        """The time of each row."""
        return self.series.time

    @property
    def signal(self) -> Array:
        """The smoothed signal, (n,) or (n, signal_dim)."""
        return self._shares[None][0]

    @property
    def signal_var(self) -> Array:
        """Its variance, of the same shape."""
        return self._shares[None][1]

    @property
    def components(self) -> dict[str, Array]:
        """Each component's share of the signal, by name."""
        return {name: share[0] for name, share in self._shares.items() if name}

    @property
    def components_var(self) -> dict[str, Array]:
        """The variance of each share."""
        return {name: share[1] for name, share in self._shares.items() if name}

    @cached_property
    def _shares(self) -> Shares:
        """The mean and variance of each component's share, and under None those of their sum."""
        if not isinstance(self._system, LinearSystem):
            raise AttributeError(f"a {type(self.model).__name__} model has no signal or components; read mean and var")
        return shares_of(self._system, self.series.rows, self.mean, self._variance)

    def _variance(self, design: Array, span: slice) -> Array:
        return quadratic(design, self.cov[:, span, span])

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: y, the signal, and each state's mean, with its variance as `<state>.var`."""
        columns = {"y": self.y}
        if isinstance(self._system, LinearSystem):
            columns |= {"signal": self.signal, "signal.var": self.signal_var}
        return self.series.frame(
            columns | state_columns(self.state_names, self.mean, self.var) | self._details(), self.state_names
        )

    def _details(self) -> dict[str, Array]:
        """Further columns of a subclass."""
        return {}

    def __repr__(self) -> str:
        return f"<SmoothResult of {len(self.mean)} rows and {len(self.state_names)} states, method {self.method!r}>"


def first_few(states: Sequence[str]) -> str:
    """For a message."""
    return ", ".join(states[:6]) + ", ..." * (len(states) > 6)


def quadratic(design: Array, cov: Array) -> Array:
    """The diagonal (n, p) of design @ cov @ design.T."""
    return np.maximum((design @ cov * design).sum(axis=2), 0)


def shares_of(system: LinearSystem, rows: Rows, mean: Array, variance: Callable[[Array, slice], Array]) -> Shares:
    """`variance(design, span)` gives that of design @ state[span], for a design (1 or n, p, length of the span)."""

    def share(design: Array, offset: Array | None, span: slice) -> tuple[Array, Array]:
        design = design.transpose(2, 0, 1)
        centre = (design * mean[:, None, span]).sum(axis=2) + (0 if offset is None else offset.T)
        return user_shape(centre), user_shape(variance(design, span))

    values = system.values()
    whole = system.measure(values, rows)
    shares: Shares = {None: share(whole.design[:, : system.state_dim], whole.offset, slice(None))}
    for part, span in zip(system.components, system.spans, strict=True):
        shares[part.name] = share(*part.measure(system.template.arguments_of(part, values, rows), rows), span)
    return shares
