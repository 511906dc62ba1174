"""A few common factors behind many series."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Input, Value, whole_number
from streamssm.models.components.base import Component
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import COVARIANCE
from streamssm.models.matrices import Measure, Move
from streamssm.models.parameter import shape_of, with_shape
from streamssm.models.part import Names, as_matrix, check_state_count
from streamssm.models.principal_components import guess_factors
from streamssm.models.starting import SignalSummary
from streamssm.models.transforms import Box
from streamssm.models.vector_autoregression import StationaryVector, companion, spectral_radius

_MOST_LOADINGS = 10_000_000


class Factors(Panel):
    """Common factors: the series see mean + loadings @ f[t], and f[t] = A1 f[t-1] + ... + Ap f[t-p] + N(0, var).

    The states are the factors and their lags, and start stationary. Beside `Factors`, any other variance of the series
    that is left unknown is one for each series and not a full matrix, since the factors stand for what they share.

    Parameters
    ----------
    k : int
        The number of factors.
    dim : int
        The number of series.
    order : int, default 1
        The number of lags, p.
    loadings : array of shape (dim, k) or mapping, optional
        Unknown by default. Fix some entries at 0 for factors that only some series see, by `Free(mask=)`. A
        mapping gives the rows of the series that it names, and the others are 0.
    coef : array of shape (k, k * order), optional
        The matrices A1 to Ap side by side. Unknown by default, and then held to be stationary.
    var : number or array, default 1
        The variance of the factors' innovations: one for all, one each, or a matrix. Leave it unknown only if fixed
        loadings give the factors their scale.
    mean : number or array of shape (dim,), optional
        Each series' mean; unknown by default. Give 0 if another component, such as a `Level`, holds the means.
    name : str, default "factors"
        The prefix of its states and parameters.

    Notes
    -----
    Any rotation of the factors fits equally well. Where `loadings` and `coef` are wholly unknown, `offline.fit` settles
    on one by *anchors*: the j-th anchor is a series whose loadings on the factors after the j-th are 0. It chooses the
    k - 1 series that tell the factors apart best, wherever they stand, and the fitted model keeps those zeros.

    Examples
    --------
    >>> import streamssm as ssm
    >>> truth = Factors(1, 3, loadings=[1.0, 2.0, -1.0], coef=0.8, mean=[0.0, 10.0, 0.0])
    >>> y = ssm.Model(truth, ssm.Gaussian(var=0.1)).simulate(2_000, seed=1).y
    >>> ssm.offline.fit(ssm.Model(Factors(1, 3)), y).params["factors.loadings"].round(1).ravel()
    array([ 1.,  2., -1.])
    """

    independent_noise = True
    mean_argument = "mean"

    def __init__(
        self,
        k: int,
        dim: int,
        order: int = 1,
        *,
        loadings: Loadings = None,
        coef: Value = None,
        var: Value = 1.0,
        mean: Value = None,
        name: str = "factors",
    ) -> None:
        k, dim = whole_number(k, f"the number of {name}, k,", 1), whole_number(dim, f"dim of {name}", 1)
        self.order = order = whole_number(order, f"the order of {name}", 1)
        if k > dim:
            raise ModelError(f"{k} factors are more than the {dim} series; the arguments are Factors(k, dim)")
        check_state_count(k * order, name)
        if k * dim > _MOST_LOADINGS:
            raise ModelError(f"{name} would have {k * dim:,} loadings, above the limit of {_MOST_LOADINGS:,}")
        if isinstance(loadings, Input):
            raise ModelError(f"{name}.loadings cannot be an Input; use Linear, with an Input for its design")
        is_named = isinstance(loadings, Mapping | list | tuple | str) or hasattr(loadings, "iloc")
        super().__init__(name, k, loadings if is_named else with_shape(loadings, (dim, k)) or loadings)
        if self.signal_dim != dim and (self._by_name is None or self.signal_dim > dim):
            raise ModelError(f"{name}.loadings has {self.signal_dim} rows, but dim is {dim}")
        self.held_lags = order - 1
        self._set_states([name, *(f"{name}.lag{lag}" for lag in range(1, order))], np.eye(1, order)[0])
        self._declare_coef(coef)
        self._declare_noise("var", var)
        is_shared = shape_of(mean, f"{name}.mean") == () and dim > 1
        self.declare("mean", mean, shape=() if is_shared else (dim,))

    def _declare_coef(self, coef: Value) -> None:
        self.declare("coef", coef, shape=(self.dim, self.dim * self.order))
        if not (p := self.declared["coef"]).free or not isinstance(box := p.transform, Box):
            return
        # Limits, or entries that are fixed away from 0, leave it to the stationary start to refuse other values.
        if np.isinf(box.low).all() and np.isinf(box.high).all() and not box.base[~box.entries].any():
            p.transform = StationaryVector(box.entries, box.base)

    def move(self, p: Batch, rows: Rows) -> Move:
        var, size = as_matrix(p["var"], self.dim), self.dim * self.order
        cov = np.zeros((size, size, var.shape[-1]))
        cov[: self.dim, : self.dim] = var
        return Move(companion(p["coef"]), cov)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        mean = np.broadcast_to(p["mean"], (self.signal_dim, p["mean"].shape[-1]))
        return Measure(super().measure(p, rows).design, mean)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        is_diffuse = not self.declared["coef"].free and (spectral_radius(p["coef"]) > 1 - 1e-10).any()
        return np.full(len(self.state_names), is_diffuse)

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        return [series] if argument == "mean" else super().axis_labels(argument, series)

    def loading_pattern(self) -> tuple[Array, Array]:
        """Which loadings are unknown, and the values of the others."""
        p = self.declared["loadings"]
        return (p.transform.entries, p.transform.base) if p.free else (np.zeros(p.shape, bool), p.typical())

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike:
        if self.name not in data.estimates:
            y = np.diff(data.signal, axis=0) if data.integrated and len(data.signal) > 2 else data.signal
            data.estimates[self.name] = guess_factors(y, self.order, *self.loading_pattern())._asdict()
        guess = data.estimates[self.name][argument]
        return guess if self.declared[argument].shape else guess.mean()


def with_independent_noise(part: Component) -> Component:
    """A component with a copy for each series, whose unknown variances are one a series if they leave that open."""
    if part.independent_noise or "loadings" in part.declared:
        return part
    count = part.signal_dim
    matrices = {key: p for key, p in part.declared.items() if p.constraint is COVARIANCE and p.shape[0] == count}
    changes = {key: each for key, p in matrices.items() if p.free and (each := with_shape(p.free, (count,)))}
    return part.with_arguments(changes) if changes else part
