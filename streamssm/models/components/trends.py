"""Levels and trends."""

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.components.base import Nonstationary
from streamssm.models.components.cycle import DAMPING_TRIALS
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import PROBABILITY
from streamssm.models.matrices import Move, constant, kron
from streamssm.models.part import as_matrix
from streamssm.models.starting import SignalSummary, Trial


class Level(Panel, Nonstationary):
    """A random walk, which is exact at any fraction of a step.

    Parameters
    ----------
    var : number, or array of shape (dim,) or (dim, dim), optional
        The variance of a step. A number is known; None, a prior or `Free` is unknown; an `Input` comes with each
        row.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "level"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Level(var=0.5, loadings=[1, 1]).signal_dim
    2
    """

    continuous = True
    integrated = True
    noise_enters_signal = True

    def __init__(
        self, var: Value = None, *, dim: int | None = None, loadings: Loadings = None, name: str = "level"
    ) -> None:
        super().__init__(name, dim, loadings, var)
        self._declare_noise("var", var)
        self._set_states([name], [1])

    def move(self, p: Batch, rows: Rows) -> Move:
        return Move(self._identity, as_matrix(p["var"], self.dim) * rows.dt)


class Trend(Panel):
    """The local linear trend (Harvey 1989): level += slope + noise, and slope = damping * slope + noise.

    Parameters
    ----------
    level_var, slope_var : number, or array of shape (dim,) or (dim, dim), optional
        The variances of the two noises; unknown by default. `level_var=0` gives the smooth trend.
    damping : number from 0 to 1, default 1
        None is unknown. A damped slope starts stationary.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "trend"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Trend().state_names
    ('trend.level', 'trend.slope')
    """

    integrated = True
    noise_enters_signal = True

    def __init__(
        self,
        level_var: Value = None,
        slope_var: Value = None,
        damping: Value = 1.0,
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "trend",
    ) -> None:
        super().__init__(name, dim, loadings, level_var, slope_var)
        self._declare_noise("level_var", level_var)
        self._declare_noise("slope_var", slope_var)
        self.declare("damping", damping, PROBABILITY)
        self._set_states([f"{name}.level", f"{name}.slope"], [1, 0])
        self._level_rows = kron(constant([[1, 1], [0, 0]]), self._identity)
        self._slope_rows = kron(constant([[0, 0], [0, 1]]), self._identity)

    def move(self, p: Batch, rows: Rows) -> Move:
        dim = self.dim
        cov = np.zeros((2 * dim, 2 * dim, max(p["level_var"].shape[-1], p["slope_var"].shape[-1])))
        cov[:dim, :dim] = as_matrix(p["level_var"], dim)
        cov[dim:, dim:] = as_matrix(p["slope_var"], dim)
        return Move(self._level_rows + self._slope_rows * p["damping"], cov)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.array([True] * self.dim + [p["damping"].min() >= 1] * self.dim)

    def variance_share(self, argument: str) -> float:
        return 0.1 if argument == "level_var" else 0.003

    def variance_trials(self) -> list[list[Trial]]:
        """The likelihood often has one maximum at which the level wanders, and another at which the slope does."""
        groups = [(0.2, 0.005), (1, 0.03), (4, 0.1)], [(0.02, 0.1), (0.1, 1), (0.3, 8)]  # on the standard deviations
        trials = [[Trial(factors={"level_var": a**2, "slope_var": b**2}) for a, b in group] for group in groups]
        return trials if self.are_unknown("level_var", "slope_var") else []

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        return DAMPING_TRIALS if self.are_unknown("damping") else []
