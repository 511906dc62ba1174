"""A damped stochastic cycle."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import PROBABILITY, Constraint
from streamssm.models.matrices import Move, constant, kron
from streamssm.models.moments import spectral_peaks
from streamssm.models.part import as_matrix
from streamssm.models.starting import SignalSummary, Trial

PERIOD = Constraint(low=2)
_PAIR = constant(np.eye(2))
DAMPING_TRIALS = [[Trial({"damping": 0.5})], [Trial({"damping": 0.99})]]


def rotation(turns: Array) -> Array:
    """The (2, 2, n) rotation by these fractions of a circle; quarter turns are exact."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    matrix = np.array([[cos, sin], [-sin, cos]])
    return np.where(4 * turns % 1 == 0, matrix.round(), matrix)


class Cycle(Panel):
    """A damped stochastic cycle: a pair of states that rotates, shrinks and takes noise (Harvey 1989).

    It starts stationary, or diffuse if the damping is 1. Copies share one period and one damping, unless an array gives
    each its own; such a cycle moves by whole steps only.

    Parameters
    ----------
    period : number or array of shape (dim,), optional
        The steps that one turn takes, at least 2.
    damping : number from 0 to 1, or array of shape (dim,), optional
        The factor by which it shrinks in a step.
    var : number, or array of shape (dim,) or (dim, dim), optional
        The variance of each state's noise. All three are unknown by default.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "cycle"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Cycle(period=40, damping=0.9, var=1.0).state_names
    ('cycle', 'cycle.quadrature')
    """

    noise_enters_signal = True

    def __init__(
        self,
        period: Value = None,
        damping: Value = None,
        var: Value = None,
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "cycle",
    ) -> None:
        super().__init__(name, dim, loadings, var)
        self._declare_each("period", period, PERIOD, shared=True)
        self._declare_each("damping", damping, PROBABILITY, shared=True)
        self._declare_noise("var", var)
        self._set_states([name, f"{name}.quadrature"], [1, 0])
        self.continuous = not (self.declared["period"].shape or self.declared["damping"].shape)

    def move(self, p: Batch, rows: Rows) -> Move:
        period, damping, dt = self._each(p, "period"), self._each(p, "damping"), rows.dt
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = 2 * np.log(damping[0])
            span = np.where((damping[0] == 1) | (dt == 0), dt, np.expm1(rate * dt) / np.expm1(rate))
        blocks = (damping**dt * rotation(dt % period / period)).transpose(2, 0, 1, 3)
        return Move(self._interleaved(blocks), kron(_PAIR, as_matrix(p["var"], self.dim) * span))

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.resize(self._each(p, "damping").min(axis=1) >= 1, 2 * self.dim)

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        if argument != "period":
            return super().starting_value(argument, data)
        return self._for_all(argument, [spectral_peaks(y, 1)[0] for y in self._rough_copies(data).T])

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # Nearly fixed waves at the spectrum's sharp peaks, and a loose one in each of three bands of periods.
        if not self.are_unknown("period"):
            return DAMPING_TRIALS if self.are_unknown("damping") else []
        peaks = spectral_peaks(self._rough_copies(data)[:, 0], 3)
        bands = np.geomspace(2.5, max(len(data.signal) / 3, 8), 12).reshape(3, -1)
        sharp = [[Trial({"period": period, "damping": 0.99}, {"var": 0.01})] for period in peaks]
        return sharp + [[Trial({"period": period}) for period in band] for band in bands]
