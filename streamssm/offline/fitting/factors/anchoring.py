"""Fixes the rotation of common factors before a fit, by the series that tell them apart best in these data."""

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.core.values import Free
from streamssm.models.components.aggregate import unwrapped
from streamssm.models.components.factors import Factors
from streamssm.models.matrices import stationary_law
from streamssm.models.parameter import Parameter
from streamssm.models.part import as_matrix
from streamssm.models.principal_components import guess_factors, standard_units
from streamssm.models.rotations import anchored_mask, anchors_of, best_anchors, rotation_to, upright
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.vector_autoregression import in_new_basis
from streamssm.offline.fitting.gaussian.degenerate import check_size
from streamssm.offline.fitting.space import Values
from streamssm.offline.fitting.starts import rough_signal

_LEAST_NOISE = 0.05  # of a series' variance: a first estimate below this says little
_LEAST_INNOVATION = 1e-7  # of a factor's variance


def factors_of(system: System) -> list[Factors]:
    parts = map(unwrapped, system.components) if isinstance(system, ComponentSystem) else ()
    return [part for part in parts if isinstance(part, Factors)]


def is_plain(p: Parameter) -> bool:
    """Whether nothing but the model limits its values."""
    return not p.input and (p.free is None or (p.free.bounds is None and p.prior is None))


def can_rotate(part: Factors) -> bool:
    """Whether every rotation of the factors is a model of the same form, but for the zeros of any anchors."""
    loadings, coef, var = (part.declared[key] for key in ("loadings", "coef", "var"))
    if not (loadings.free and coef.free and coef.transform.entries.all()) or var.free:
        return False
    is_round = np.array_equal(var.typical(), np.eye(part.dim)) if len(var.shape) == 2 else (var.typical() == 1).all()
    return all(map(is_plain, (loadings, coef, var))) and is_round and anchors_of(*part.loading_pattern()) is not None


def names_of(series: Series, places: Array | list[int], most: int = 6) -> str:
    """For a message."""
    names = series.rows.timeline.names.columns
    return ", ".join(repr(names[i]) if names else str(i) for i in places[:most]) + ", ..." * (len(places) > most)


def anchored(system: System, series: Series) -> System:
    """The system with anchors for any factors that are free to rotate."""
    for part in factors_of(system):
        assert isinstance(system, ComponentSystem)
        _check(system, part, series)
        if part.dim > 1 and can_rotate(part) and not anchors_of(*part.loading_pattern()):
            system = system.with_params(_anchored_values(part, rough_signal(system, series)))
    return system


def anchor_details(system: System, series: Series) -> dict[str, str]:
    """The anchors, for a fit's details."""
    found = [anchors_of(*part.loading_pattern()) or [] for part in factors_of(system) if can_rotate(part)]
    return {"anchors": "; ".join(names_of(series, each, len(each)) for each in found)} if any(found) else {}


def lost_innovations(system: System, values: Values) -> dict[str, str]:
    """A note for a fit's details, if the estimates leave some factors a function of the others' past."""
    for part in factors_of(system):
        p = {key: np.asarray(values.get(each.name, each.typical()))[..., None] for key, each in part.declared.items()}
        if not part.declared["coef"].free or part.declared["var"].free or part.declared["var"].input:
            continue
        var = as_matrix(p["var"], part.dim)[..., 0]
        cov = stationary_law(part.move(p, Step(0, 1.0, {}).rows()))[1][: part.dim, : part.dim, 0]
        if (cov.diagonal() * _LEAST_INNOVATION > var.diagonal()).any():
            return {
                "note": f"one of the {part.name} has next to no innovations of its own, so its loadings are tiny and "
                "its coefficients huge. Forecasts are unaffected, but fewer factors or lags may suit the data"
            }
    return {}


def _check(system: ComponentSystem, part: Factors, series: Series) -> None:
    y, (mask, base) = series.observations, part.loading_pattern()
    if part.declared["var"].free and is_plain(part.declared["loadings"]) and not base[~mask].any():
        raise ModelError(
            f"{part.name}.var and {part.name}.loadings are both unknown, so the factors have no scale; "
            "leave var at 1, or fix one loading of each factor"
        )
    if not (system.is_gaussian and mask.any() and is_plain(part.declared["loadings"])):
        return
    check_size(y)
    needed, counts = mask.sum(axis=1) + 2, (~np.isnan(y)).sum(axis=0)
    if len(few := np.flatnonzero((counts < needed) & mask.any(axis=1))):
        raise DataError(
            f"series {names_of(series, few)} of y: too few values to estimate loadings, a mean and a variance from "
            f"({counts[few[0]]}, where {needed[few[0]]} are needed); leave it out"
        )
    if len(constant := np.flatnonzero((np.fmin.reduce(y) == np.fmax.reduce(y)) & mask.any(axis=1))):
        raise DataError(
            f"series {names_of(series, constant)} of y: constant, so nothing can be estimated; leave it out"
        )


def _anchored_values(part: Factors, signal: Array) -> dict[str, Free]:
    loadings, coef = part.declared["loadings"], part.declared["coef"]
    guess, scale = guess_factors(signal, part.order, *part.loading_pattern()), standard_units(signal)[1]
    errors = np.sqrt(np.maximum(guess.noise, _LEAST_NOISE * scale**2) / (~np.isnan(signal)).sum(axis=0))
    anchors = best_anchors(guess.loadings / errors[:, None])
    mask = anchored_mask(loadings.shape, anchors)
    if loadings.value is None:
        return {loadings.name: Free(mask=mask)}
    turn = rotation_to(loadings.value, anchors)
    turn = turn * upright(loadings.value @ turn / scale[:, None])
    values = {loadings.name: Free(np.where(mask, loadings.value @ turn, 0.0), mask=mask)}
    return values if coef.value is None else values | {coef.name: Free(in_new_basis(coef.value, turn))}
