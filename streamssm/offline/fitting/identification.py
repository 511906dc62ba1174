"""Unknowns to which a series gives no finite estimate, under any likelihood."""

from itertools import compress

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.models.components.aggregate import Aggregate
from streamssm.models.components.base import stacked_inputs
from streamssm.models.components.regression import FixedEffects, Regression
from streamssm.models.components.trends import Level, Trend
from streamssm.models.families import Binomial, Multinomial, NegativeBinomial, Poisson
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.glarma import GlarmaSystem
from streamssm.offline.fitting.registry import find_objective

_ROUNDING = 1e-11  # of the log-likelihood
_NULL = 1e-9  # of regressors scaled to at most 1
_SLACK, _ROWS_A_ROUND = 1e-7, 200


def check_empty_columns(system: System, series: Series, method: str) -> None:
    """A column of y may be wholly missing, unless some unknown bears on that column alone."""
    empty = np.flatnonzero(np.isnan(series.observations).all(axis=0))
    if not (len(empty) and system.free):
        return
    objective = find_objective(system, "auto", "mle")[1](system, series)
    space = objective.space
    z = space.coordinates(objective.starts()[0])
    z = z + 0.1 * (z == 0)  # a loading or coefficient of exactly 0 would hide the others
    loglik = objective.evaluate(z[:, None])[0]
    # A coordinate is a pure number or in the units of y, and is moved in both ways.
    steps = np.array([0.5, -0.5, np.nanstd(series.observations)])
    idle = []
    for name, p in space.parameters.items():
        if method == "map" and p.prior is not None:
            continue
        for axis in np.eye(len(z))[space.spans[name]]:
            changes = abs(objective.evaluate(z[:, None] + np.outer(axis, steps)) - loglik)
            finite = changes[np.isfinite(changes)]
            if len(finite) > 1 and finite.max() <= _ROUNDING * (abs(loglik) + objective.n_obs):
                idle.append(name)
                break
    if idle:
        columns = [series.names[j] if series.names else j for j in empty.tolist()]
        which = f"column {columns[0]!r} of y is" if len(empty) == 1 else f"columns {columns} of y are"
        raise DataError(
            f"{which} wholly missing, which leaves some or all of {', '.join(idle)} with nothing to be estimated "
            "from; leave out what is missing, or fix those values"
        )


def unseen_effects(system: System, series: Series) -> list[str]:
    """The unknowns that act only through a regressor that is 0 wherever y is observed, such as a future promotion."""
    system = system.regression if isinstance(system, GlarmaSystem) else system
    if not (system.inputs and isinstance(system, ComponentSystem)):
        return []
    seen, names = ~np.isnan(series.observations).all(axis=1), []
    for part in system.components:
        p = part.declared.get(part.effects_argument or ("var" if isinstance(part, Regression) else ""))
        if p is None or not (p.free and part.regressors):
            continue
        unseen = np.asarray(~stacked_inputs(part.regressors, series.rows)[:, seen].any(axis=1))
        by_input = bool(p.shape) and not (isinstance(part, Regression) and part.dim > 1)
        if by_input:
            unseen &= p.transform.entries.reshape(-1, len(unseen)).any(axis=0)
        if by_input or unseen.all():  # one variance for all coefficients is identified by any of them
            names += [f"{p.name} of {name!r}" for name in compress(part.regressors, unseen)]
    return names


def separation(system: System, series: Series, method: str) -> str:
    """Why the fixed effects of counts have no finite estimate (Albert and Anderson 1984); empty if they have one."""
    system = system.regression if isinstance(system, GlarmaSystem) else system
    if not (
        isinstance(system, ComponentSystem)
        and isinstance(system.obs, Poisson | NegativeBinomial | Binomial | Multinomial)
    ):
        return ""
    names, effects = _unbounded_effects(system, series, method)
    if not any(names):
        return ""
    direction = _endless_ascent(*_contrasts(system, series, effects))
    found = dict.fromkeys(name for name, size in zip(names, direction, strict=True) if name and abs(size) > 1e-6)
    if not found:
        return ""
    return (
        f"the counts are separated by {', '.join(map(repr, found))}: on one side all are 0 or at their largest, so the "
        "likelihood has no maximum; leave out such a regressor, or give bounds, or priors and method='map'"
    )


def _unbounded_effects(system: ComponentSystem, series: Series, method: str) -> tuple[list[str], Array]:
    """What each coefficient that may grow without limit adds to the signal, (n, signal_dim, k). A level has no name."""

    def unbounded(p: Parameter) -> Array:
        if not p.free or (method == "map" and p.prior is not None):
            return np.zeros(p.shape, bool)
        low, high = (getattr(p.transform, side, np.inf) for side in ("low", "high"))
        entries = np.array(p.transform.entries)
        entries[entries.copy()] = np.ravel(np.isinf(low) & np.isinf(high))
        return entries

    names, effects, axes = [], [], np.eye(system.signal_dim)
    for part in system.components:
        if "loadings" in part.declared or isinstance(part, Aggregate):  # its effects do not follow the axes
            continue
        if isinstance(part, FixedEffects):
            x = stacked_inputs(part.regressors, series.rows)
            for row, i in np.argwhere(unbounded(part.declared["coef"]).reshape(part.signal_dim, -1)):
                names.append(part.regressors[i])
                effects.append(np.outer(x[i], axes[row]))
        elif (isinstance(part, Level | Trend) and system.initial is None) or (
            part.mean_argument and unbounded(part.declared[part.mean_argument]).any()
        ):
            names.append("")
            effects.append(np.ones((len(series.observations), system.signal_dim)))
    return names, np.stack(effects, axis=-1) if effects else np.empty(0)


def _contrasts(system: ComponentSystem, series: Series, effects: Array) -> tuple[Array, Array]:
    """Sums of the coefficients that the likelihood holds in place, and sums that it would have rise for ever."""
    y = series.observations
    if isinstance(system.obs, Multinomial):
        effects = np.pad(effects, ((0, 0), (0, 1), (0, 0)))
        leading = effects[np.arange(len(y)), np.nan_to_num(y).argmax(axis=1), None] - effects
        return leading[y > 0], leading[(y == 0) & (y > 0).any(axis=1, keepdims=True)]
    known = system.known_obs(series.rows.inputs)
    largest = np.reshape(known.get("trials", np.inf), (-1, 1))
    informative = (largest > 0) & (np.reshape(known.get("exposure", 1.0), (-1, 1)) > 0)
    rising = np.vstack([-effects[(y == 0) & informative], effects[(y == largest) & informative]])
    return effects[(y > 0) & (y < largest)], rising


def _endless_ascent(held: Array, rising: Array) -> Array:
    """A unit direction d with held d = 0, and rising d at least 0 but not all 0. It is 0 if there is none."""
    none = np.zeros(held.shape[1])
    if not len(rising):
        return none
    sizes = np.maximum(abs(held).max(axis=0, initial=0), abs(rising).max(axis=0))
    sizes[sizes == 0] = 1.0
    _, singular_values, turn = np.linalg.svd(held / sizes, full_matrices=len(held) < len(sizes))
    free = turn[np.count_nonzero(singular_values > _NULL * singular_values.max(initial=0)) :]
    if not len(free):
        return none
    rows, singular_values, turn = np.linalg.svd(rising / sizes @ free.T, full_matrices=False)
    if not (moved := singular_values > _NULL * np.sqrt(len(rising))).any():
        return none
    if (best := _steepest(rows[:, moved] * np.sqrt(len(rising)))) is None:
        return none
    direction = best / singular_values[moved] @ turn[moved] @ free
    return direction / np.linalg.norm(direction)


def _steepest(rows: Array) -> Array | None:
    """A d with rows d at least 0 but not all 0, by a linear program that takes in only the rows that it violates."""
    from scipy.optimize import linprog

    total, taken = rows.sum(axis=0), np.zeros(len(rows), bool)
    while True:
        found = linprog(-total, -rows[taken], np.zeros(taken.sum()), bounds=(-1, 1))
        if not found.success or -found.fun < 0.5:  # the columns are orthogonal, so the optimum is 0 or at least 1
            return None
        rises = np.where(taken, 0.0, rows @ found.x)
        if rises.min() > -_SLACK:
            return found.x
        taken[np.argsort(rises)[:_ROWS_A_ROUND]] = True
