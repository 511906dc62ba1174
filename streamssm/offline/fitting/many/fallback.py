"""Values for a series that cannot be fitted, such as a constant or a very short one.

It borrows the variances and the dynamics of another fit, and takes its location from its own mean.
"""

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.base import Filter
from streamssm.filters.handle import catch_up
from streamssm.models.constraints import REAL
from streamssm.models.methods import choose
from streamssm.models.systems.linear import LinearSystem

_STILL = 1e-6  # of a borrowed variance; a refit could not start from 0


def fallback(system: LinearSystem, series: Series) -> tuple[LinearSystem, Array] | None:
    """The system at values of the series' own, and a shift of its initial mean; None if it cannot take the series.

    Unknown means and coefficients, and the states that start diffuse or as stated, are chosen by least squares so that
    the expected signal stays at the series' mean level. A constant series is then forecast as that constant.
    """
    shift = np.zeros(system.size)
    try:
        with np.errstate(all="ignore"):
            if not np.isnan(series.observations).all():
                system, shift = _located(system, series)
            catch_up(choose("filter", system).load(Filter)(system.model), series)
    except (DataError, ModelError, np.linalg.LinAlgError):
        return None
    return system, shift


def _located(system: LinearSystem, series: Series) -> tuple[LinearSystem, Array]:
    rows, values = _with_neutral_row(system, series.rows), system.values()
    rough = system.obs.rough_signal(series.observations.T, system.obs_arguments(values, series.rows))
    level = np.nansum(rough, axis=1) / np.maximum(np.isfinite(rough).sum(axis=1), 1)
    names = [name for name in system.free if _is_location(system, name, rows)]
    entries = {name: system.parameters[name].transform.entries for name in names}
    start = system.initial_law(values, rows.part(0, 1))
    open_states = np.eye(system.size)[:, start.diffuse | (system.initial is not None)]

    def unpacked(x: Array) -> tuple[Batch, Array]:
        own, at = {name: values[name].copy() for name in names}, 0
        for name, unknown in entries.items():
            own[name][unknown, 0], at = x[at : at + unknown.sum()], at + unknown.sum()
        return own, open_states @ x[at:]

    def residuals(x: Array) -> Array:
        """The expected signal less the level at each row, and how far one step moves the initial mean."""
        own, shift = unpacked(x)
        mean = system.initial_law(values | own, rows.part(0, 1)).mean[:, 0] + shift
        move, (design, offset) = system.move(values | own, rows.part(0, 1)), system.measure(values | own, rows)
        signal = np.einsum("pmn,m->pn", design, mean) + offset - level[:, None] + np.zeros(len(rows))
        return np.nan_to_num(np.append(signal, move.transition[..., 0] @ mean + move.intercept[:, 0] - mean))

    size = sum(int(unknown.sum()) for unknown in entries.values()) + open_states.shape[1]
    base, scale = residuals(np.zeros(size)), abs(level).max() or 1.0
    slopes = np.array([residuals(scale * unit) - base for unit in np.eye(size)]).reshape(size, len(base)) / scale
    own, shift = unpacked(np.linalg.lstsq(slopes.T, -base)[0])
    if not system.is_gaussian and not np.nanstd(series.observations, axis=0).any():
        # Zero counts bound the signal only from above, so that state noise would spread it, and its mean, without end.
        noises = [p for p in system.parameters.values() if p.free and p.constraint.kind == "variance"]
        family = {p.name for p in system.obs.declared.values()}
        own |= {p.name: _STILL * values[p.name] for p in noises if p.name not in family}
    try:
        return system.with_params({name: value[..., 0] for name, value in own.items()}), shift
    except ModelError:  # outside its bounds
        return system, shift


def _with_neutral_row(system: LinearSystem, rows: Rows) -> Rows:
    """A first row with neutral inputs makes an intercept carry the level, rather than a regressor that never varied."""
    inputs = {
        name: np.concatenate([np.asarray(spec.neutral())[..., None], rows.inputs[name]], axis=-1)
        for name, spec in system.inputs.items()
    }
    inputs |= {
        name: values[..., np.r_[1, 1 : len(rows) + 1]] for name, values in inputs.items() if system.inputs[name].moves
    }
    return Rows(np.append(rows.index[0], rows.index), ONE.repeat(len(rows) + 1), inputs, 0, rows.timeline)


def _is_location(system: LinearSystem, name: str, rows: Rows) -> bool:
    """Whether the parameter changes only the intercepts of the state or of the signal."""

    def matrices(values: Batch) -> list[Array]:
        move, first = system.move(values, rows.part(0, 1)), rows.part(0, 1)
        family = system.obs_arguments(values, first).values()
        return [move.transition, move.cov, system.measure(values, first).design, *family]

    values = system.values()
    if system.parameters[name].constraint != REAL:
        return False
    try:
        return all(map(np.array_equal, matrices(values), matrices(values | {name: 2 * abs(values[name]) + 1})))
    except ModelError:
        return False
