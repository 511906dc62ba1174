"""A damped stochastic cycle."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.components.base import Component
from streamssm.models.constraints import PROBABILITY, Constraint
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.moments import spectral_peaks
from streamssm.models.part import as_matrix
from streamssm.models.starting import SignalSummary, Trial

PERIOD = Constraint(low=2)
_FIRST = constant([[1, 0]])
DAMPING_TRIALS = [[Trial({"damping": 0.5})], [Trial({"damping": 0.99})]]


def rotation(turns: Array) -> Array:
    """The (2, 2, n) rotation by these fractions of a circle; quarter turns are exact."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    matrix = np.array([[cos, sin], [-sin, cos]])
    return np.where(4 * turns % 1 == 0, matrix.round(), matrix)


class Cycle(Component):
    """A damped stochastic cycle: a pair of states that rotates, shrinks and takes noise (Harvey 1989).

    It starts stationary, or diffuse if the damping is 1.

    Parameters
    ----------
    period : number, optional
        The steps that one turn takes, at least 2.
    damping : number from 0 to 1, optional
        The factor by which it shrinks in a step.
    var : number, optional
        The variance of each state's noise. All three are unknown by default.
    name : str, default "cycle"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Cycle(period=40, damping=0.9, var=1.0).state_names
    ('cycle', 'cycle.quadrature')
    """

    continuous = True
    noise_enters_signal = True

    def __init__(self, period: Value = None, damping: Value = None, var: Value = None, *, name: str = "cycle") -> None:
        super().__init__(name)
        self.declare("period", period, PERIOD)
        self.declare("damping", damping, PROBABILITY)
        self.declare_variance("var", var)
        self.state_names = (name, f"{name}.quadrature")

    def move(self, p: Batch, rows: Rows) -> Move:
        damping, dt = p["damping"], rows.dt
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = 2 * np.log(damping)
            span = np.where((damping == 1) | (dt == 0), dt, np.expm1(rate * dt) / np.expm1(rate))
        turns = dt % p["period"] / p["period"]
        return Move(damping**dt * rotation(turns), as_matrix((p["var"] * span).reshape(-1), 2))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(_FIRST)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.full(2, p["damping"].min() >= 1)

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        return (
            spectral_peaks(data.signal[:, 0], 1)[0] if argument == "period" else super().starting_value(argument, data)
        )

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # Nearly fixed waves at the spectrum's sharp peaks, and a loose one in each of three bands of periods.
        if not self.are_unknown("period"):
            return DAMPING_TRIALS if self.are_unknown("damping") else []
        peaks = spectral_peaks(data.signal[:, 0], 3)
        bands = np.geomspace(2.5, max(len(data.signal) / 3, 8), 12).reshape(3, -1)
        sharp = [[Trial({"period": period, "damping": 0.99}, {"var": 0.01})] for period in peaks]
        return sharp + [[Trial({"period": period}) for period in band] for band in bands]
