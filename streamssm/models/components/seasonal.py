"""Patterns that repeat with a known period."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, numbers, whole_number
from streamssm.models.components.base import Component, Nonstationary
from streamssm.models.components.cycle import rotation
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import VARIANCE
from streamssm.models.matrices import Move, constant, kron
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix, check_state_count


class Seasonal(Panel, Nonstationary):
    """A pattern that repeats, sums to zero over its period, and may drift (Harvey 1989).

    Parameters
    ----------
    period : float
        Its length in steps, at least 2. It must be whole for the dummy form.
    var : number or array, optional
        The variance with which the pattern drifts; unknown by default. In the trigonometric form, one entry for
        each harmonic gives each its own.
    form : {"dummy", "trig"}, default "dummy"
        The dummy form has the last period - 1 effects as states. The trigonometric form has a rotating pair of
        states for each harmonic.
    harmonics : int or list of int, optional
        How many harmonics the trigonometric form has, or which; all by default.
    per_harmonic : bool, default False
        Whether each harmonic has its own variance.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, optional
        The prefix of its states and parameters, by default such as "seasonal_12".

    Examples
    --------
    >>> len(Seasonal(12).state_names), len(Seasonal(365.25, form="trig", harmonics=3).state_names)
    (11, 6)
    """

    noise_enters_signal = True

    def __init__(
        self,
        period: float,
        var: Value = None,
        form: str = "dummy",
        harmonics: int | Sequence[int] | None = None,
        *,
        per_harmonic: bool = False,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str | None = None,
    ) -> None:
        length = numbers(period, "the period of Seasonal")
        if length.ndim or length < 2:
            raise ModelError(f"the period of Seasonal must be one number of at least 2, not {period!r}")
        if form not in ("dummy", "trig"):
            raise ModelError(f"the form of Seasonal must be 'dummy' or 'trig', not {form!r}")
        self.period, self.form = float(length), form
        name = f"seasonal_{self.period:.10g}".replace(".", "_") if name is None else name
        shape = shape_of(var, f"{name}.var") or ()
        by_copy = form == "dummy" or (len(shape) == 2 and shape[0] == shape[1])  # a trig form's vector is by harmonic
        super().__init__(name, dim, loadings, var if by_copy else None)
        if form == "dummy" and (harmonics is not None or per_harmonic or not self.period.is_integer()):
            raise ModelError(f"{name}: harmonics, and a period that is not whole, need form='trig'")
        self.harmonics = self._read_harmonics(harmonics)
        listed = math.prod(shape) > 1
        self._per_harmonic = per_harmonic or (form == "trig" and self.dim == 1 and listed)
        if self._per_harmonic:
            self.declare("var", var, VARIANCE, (len(self.harmonics),))
        else:
            self._declare_noise("var", var)
        if form == "dummy":
            self._lay_out_dummy()
        else:
            self._lay_out_trig()

    def _read_harmonics(self, harmonics: int | Sequence[int] | None) -> tuple[int, ...]:
        most = int(self.period // 2)
        if not isinstance(harmonics, Iterable) or not np.iterable(harmonics):
            count = most if harmonics is None else whole_number(harmonics, f"harmonics of {self.name}", 1)
            check_state_count(2 * count - 1, f"{self.name} (use form='trig' with a few harmonics)")
            harmonics = range(1, count + 1)
        listed = tuple(whole_number(j, f"a harmonic of {self.name}", 1) for j in harmonics)
        if not listed or max(listed) > most or len(set(listed)) < len(listed):
            raise ModelError(f"the harmonics of {self.name} must be distinct and from 1 to {most}, not {list(listed)}")
        return listed

    def _lay_out_dummy(self) -> None:
        size = int(self.period) - 1
        self._set_states([self.name, *(f"{self.name}.lag{k}" for k in range(1, size))], np.eye(1, size)[0])
        self.held_lags = size - 1
        shift = np.eye(size, k=-1)
        shift[0] = -1
        self._transition = kron(constant(shift), self._identity)

    def _lay_out_trig(self) -> None:
        states = [(j, wave) for j in self.harmonics for wave in ("cos", "sin")[: 1 if 2 * j == self.period else 2]]
        self._set_states([f"{self.name}.{wave}{j}" for j, wave in states], [wave == "cos" for _, wave in states])
        self._harmonic_of = np.repeat([self.harmonics.index(j) for j, _ in states], self.dim)
        self.continuous = len(states) == 2 * len(self.harmonics)
        self._transition = self._turned(ONE)

    def _turned(self, dt: Array) -> Array:
        size = len(self.state_names) // self.dim
        transition, at = np.zeros((size, size, len(dt))), 0
        for j in self.harmonics:
            block = -np.ones((1, 1, 1)) if 2 * j == self.period else rotation(j * dt % self.period / self.period)
            transition[at : at + len(block), at : at + len(block)] = block
            at += len(block)
        return kron(transition, self._identity)

    def move(self, p: Batch, rows: Rows) -> Move:
        size = len(self.state_names)
        if self.form == "dummy":
            cov = np.zeros((size, size, p["var"].shape[-1]))
            cov[: self.dim, : self.dim] = as_matrix(p["var"], self.dim)
        elif self._per_harmonic:
            cov = as_matrix(p["var"][self._harmonic_of], size)
        else:
            cov = kron(constant(np.eye(size // self.dim)), as_matrix(p["var"], self.dim))
        if self.continuous and (rows.dt != 1).any():
            return Move(self._turned(rows.dt), cov * rows.dt)
        return Move(self._transition, cov)

    def variance_share(self, argument: str) -> float:
        return 0.01 / (len(self.harmonics) if self.form == "trig" else 1)

    def shared_with(self, other: "Seasonal") -> set[int]:
        """The harmonics whose frequency another seasonal has too.

        Parameters
        ----------
        other : Seasonal
        """
        as_others = np.array(self.harmonics) * other.period / self.period
        shared = (abs(as_others - as_others.round()) <= 1e-12 * as_others) & np.isin(as_others.round(), other.harmonics)
        return set(np.array(self.harmonics)[shared].tolist())


def without_overlaps(components: Sequence[Component]) -> list[Component]:
    """Two seasonals with one frequency could not be told apart: of two trig forms, the shorter period keeps it."""
    settled = list(components)
    seasonals = [(i, part) for i, part in enumerate(components) if isinstance(part, Seasonal)]
    shorter: list[Seasonal] = []
    for i, part in sorted(seasonals, key=lambda item: item[1].period):
        if "loadings" in part.declared:  # it may act on other series
            continue
        for other in shorter:
            if shared := part.shared_with(other):
                kept = [j for j in part.harmonics if j not in shared]
                if "dummy" in (part.form, other.form) or part.period == other.period or not kept:
                    raise ModelError(
                        f"{other.name} and {part.name} share a frequency, so no data could tell them apart; "
                        "give both form='trig' and different periods, and the shorter keeps it"
                    )
                try:
                    settled[i] = part = remade(part, {"harmonics": kept})
                except ModelError:  # its variances are listed by harmonic
                    raise ModelError(
                        f"{other.name} has the frequencies of the harmonics {sorted(shared)} of {part.name}; "
                        f"give that harmonics={kept}, and a variance for each of those"
                    ) from None
        shorter.append(part)
    return settled
