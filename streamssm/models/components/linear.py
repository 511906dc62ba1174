"""A component given as raw matrices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.components.base import VARIANCE_SHARE, input_names, stacked_inputs
from streamssm.models.components.loadings import Loaded, Loadings
from streamssm.models.matrices import Measure, Move, apply, sandwich
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix, check_state_count
from streamssm.models.starting import SignalSummary


class Linear(Loaded):
    """A component given by its matrices. With u the inputs of step t:

        state[t] = transition @ state[t-1] + intercept + input_coef @ u + selection @ N(0, cov)
        signal[t] = design @ state[t] + obs_intercept + obs_input_coef @ u

    Any matrix may be unknown, or an `Input` that changes with time. States that a unit or explosive root reaches start
    diffuse, and the others stationary.

    Parameters
    ----------
    transition : array of shape (m, m)
    design : array of shape (signal_dim, m), or (m,) for a scalar signal
    cov : number, or array of shape (r,) or (r, r), optional
        The covariance of the r noises; unknown by default.
    intercept, obs_intercept : arrays of shape (m,) and (signal_dim,), optional
    inputs : list of str, optional
        The names of the k entries of u.
    input_coef, obs_input_coef : arrays of shape (m, k) and (signal_dim, k), optional
    selection : array of shape (m, r), optional
        By default each state has its own noise.
    state_dim, signal_dim : int, optional
        Needed only where no shape tells m or the signal's size.
    loadings : array of shape (series,) or (series, signal_dim), or names of series, optional
        The weights with which several series share the entries of the signal above, as for `Level`.
    name : str, default "linear"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Linear([[1, 1], [0, 1]], [1, 0], [0.1, 0.01]).state_names
    ('linear[0]', 'linear[1]')
    """

    effects_argument = "obs_input_coef"

    def __init__(
        self,
        transition: Value,
        design: Value,
        cov: Value = None,
        *,
        intercept: Value = None,
        obs_intercept: Value = None,
        inputs: Sequence[str] | None = None,
        input_coef: Value = None,
        obs_input_coef: Value = None,
        selection: Value = None,
        state_dim: int | None = None,
        signal_dim: int | None = None,
        loadings: Loadings = None,
        name: str = "linear",
    ) -> None:
        m, q, r = self._sizes(name, transition, design, cov, selection, state_dim, signal_dim)
        super().__init__(name, q, loadings)
        self._name_states([(name if m == 1 else f"{name}[{i}]", None) for i in range(m)])
        self.noises, self._copy_axes = r, dict.fromkeys(["design", "obs_intercept", "obs_input_coef"], 1)
        self.declare("transition", transition, shape=(m, m))
        self.declare("design", design, shape=(q, m))
        self.declare_variance("cov", cov, r)
        names = () if inputs is None else input_names(inputs, f"the inputs of {name}")
        if bool(names) != (input_coef is not None or obs_input_coef is not None):
            raise ModelError(f"{name} needs inputs=[names] together with input_coef or obs_input_coef")
        self.drivers = () if input_coef is None else names
        self.regressors = () if obs_input_coef is None else names
        for argument, value, shape in [
            ("intercept", intercept, (m,)),
            ("obs_intercept", obs_intercept, (q,)),
            ("input_coef", input_coef, (m, len(names))),
            ("obs_input_coef", obs_input_coef, (q, len(names))),
            ("selection", selection, (m, r)),
        ]:
            if value is not None:
                self.declare(argument, value, shape=shape)

    @staticmethod
    def _sizes(
        name: str, transition: Value, design: Value, cov: Value, selection: Value, m: int | None, q: int | None
    ) -> tuple[int, int, int]:
        """The numbers of states, signals and noises."""
        given = {"transition": transition, "design": design, "cov": cov, "selection": selection}
        moves, measures, noises, selects = (shape_of(value, f"{name}.{key}") for key, value in given.items())
        if m is None and moves is not None:
            m = (*moves, 1)[0]
        elif m is None:
            m = measures[-1] if measures else (selects or noises or (1,))[0]
        m = whole_number(m, f"state_dim of {name}", 1)
        if q is None:
            q = measures[0] if measures and (len(measures) == 2 or m == 1) else 1
        q = whole_number(q, f"signal_dim of {name}", 1)
        check_state_count(max(m, q), name)
        if selection is None:
            return m, q, m
        return m, q, (*selects, 1)[1] if selects else (noises or (1,))[0]

    def move(self, p: Batch, rows: Rows) -> Move:
        cov = as_matrix(p["cov"], self.noises)
        if "selection" in p:
            cov = sandwich(p["selection"], cov)
        return Move(p["transition"], cov, _shift(p.get("intercept"), p.get("input_coef"), self.drivers, rows))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        offset = _shift(p.get("obs_intercept"), p.get("obs_input_coef"), self.regressors, rows)
        return self._loaded(p, Measure(p["design"], offset))

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        if argument == "loadings":
            return super().starting_value(argument, data)
        shape = self.declared[argument].shape
        if argument in ("design", "selection"):
            return 0.5 + 0.5 * np.eye(shape[0], shape[1])
        if argument == "obs_intercept":
            return np.nanmean(self._rough_copies(data), axis=0)
        return np.diag(np.linspace(0.7, 0.3, shape[0])) if argument == "transition" else 0.0

    def variance_share(self, argument: str) -> float:
        return VARIANCE_SHARE


def _shift(intercept: Array | None, coef: Array | None, names: tuple[str, ...], rows: Rows) -> Array | None:
    if coef is None:
        return intercept
    effect = apply(coef, stacked_inputs(names, rows))
    return effect if intercept is None else effect + intercept
