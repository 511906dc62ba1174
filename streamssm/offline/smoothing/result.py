"""What `smooth` returns."""

from functools import cached_property
from typing import Any

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.gaussian.moments import Moments
from streamssm.filters.output import state_columns
from streamssm.models.systems.tables import is_linear


class SmoothResult:
    """The states given the whole series: `mean` and `var` are (n, state_dim), and `cov` (n, state_dim, state_dim).

    `initial` is the state at the time that the model's `initial` describes, or None where a method does not find it.
    For a model made of components there are also `signal`, shaped like y, and each component's share of it.
    """

    method = ""

    def __init__(
        self, model: Any, series: Series, mean: Array, cov: Array, initial: Moments | None = None, loglik: Any = None
    ) -> None:
        self.model, self.state_names = model, model.state_names
        self.mean, self.cov, self.loglik = mean, cov, loglik
        self.initial = Moments(mean[0], cov[0]) if initial is None and not model.initial_lag else initial
        self._series = series

    @cached_property
    def var(self) -> Array:
        return np.diagonal(self.cov, axis1=1, axis2=2).copy()

    @property
    def y(self) -> Array:
        return self._series.y

    @property
    def time(self) -> Array:
        return self._series.time

    @property
    def signal(self) -> Array:
        """The smoothed signal, (n,) or (n, signal_dim)."""
        return self._shares[None][0]

    @property
    def signal_var(self) -> Array:
        return self._shares[None][1]

    @property
    def components(self) -> dict[str, Array]:
        """Each component's share of the signal, by name."""
        return {name: share[0] for name, share in self._shares.items() if name}

    @property
    def components_var(self) -> dict[str, Array]:
        return {name: share[1] for name, share in self._shares.items() if name}

    @cached_property
    def _shares(self) -> dict[str | None, tuple[Array, Array]]:
        """The mean and variance of each component's share, and under None those of their sum."""
        model, rows = self.model, self._series.rows
        if not is_linear(model):
            raise AttributeError(f"a {type(model).__name__} model has no signal or components; read mean and var")
        values, shares = model._values(), dict[str | None, tuple[Array, Array]]()
        whole = model._measure(values, rows)
        shares[None] = self._share(whole.design[:, : model.state_dim], whole.offset, slice(None))
        for part, span in zip(model.components, model._spans, strict=True):
            design, offset = part.measure(model._arguments_of(part, values, rows), rows)
            shares[part.name] = self._share(design, offset, span)
        return shares

    def _share(self, design: Array, offset: Array | None, span: slice) -> tuple[Array, Array]:
        design = design.transpose(2, 0, 1)
        mean = (design * self.mean[:, None, span]).sum(axis=2) + (0 if offset is None else offset.T)
        return user_shape(mean), user_shape(self._variance(design, span))

    def _variance(self, design: Array, span: slice) -> Array:
        return quadratic(design, self.cov[:, span, span])

    def to_pandas(self) -> Any:
        """A data frame indexed by time: y, the signal, and each state's mean, with its variance as `<state>.var`."""
        columns = {"y": self.y}
        if is_linear(self.model):
            columns |= {"signal": self.signal, "signal.var": self.signal_var}
        return self._series.frame(columns | state_columns(self.state_names, self.mean, self.var) | self._details())

    def _details(self) -> dict[str, Array]:
        """Further columns of a subclass."""
        return {}

    def __repr__(self) -> str:
        return f"<SmoothResult of {len(self.mean)} rows and {len(self.state_names)} states, method {self.method!r}>"


def quadratic(design: Array, cov: Array) -> Array:
    """The diagonal (n, p) of design @ cov @ design.T."""
    return np.maximum((design @ cov * design).sum(axis=2), 0)
