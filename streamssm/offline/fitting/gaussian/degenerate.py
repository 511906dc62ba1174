"""Series and inputs for which a Gaussian likelihood has no single maximum."""

from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import noise_variances
from streamssm.kernels.smoothing.record import Record, record
from streamssm.models.components.base import stacked_inputs
from streamssm.models.components.regression import FixedEffects
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.starts import is_variance

if TYPE_CHECKING:
    from streamssm.offline.fitting.gaussian.objective import GaussianObjective

_ROUNDING = 1e-13  # of y: innovations below this are no noise
_COLLINEAR, _LARGEST = 1e-9, 1e150
_ADVICE = "so the likelihood grows without limit as the variances go to 0; fix one, or give it a prior for MAP"


def check_size(y: Array) -> None:
    if (size := np.fmax.reduce(abs(y), axis=None)) > _LARGEST or 0 < size < 1 / _LARGEST:
        raise DataError(
            f"y reaches {size:.3g}, so its variance is beyond the range of floating point; change its units"
        )


def check_constant(system: LinearSystem, series: Series) -> None:
    """For a family that is not Gaussian, but has an unknown variance like it."""
    y, variances = series.observations, [p for p in system.parameters.values() if is_variance(p)]
    has_unknown_noise = any(p.free and is_variance(p) for p in system.obs.declared.values())
    if not has_unknown_noise or (np.fmin.reduce(y) != np.fmax.reduce(y)).any():
        return
    if all(p.free.bounds is None if p.free else not p.typical().any() for p in variances):
        raise DataError(f"y is constant, {_ADVICE}")


def check_noise(objective: "GaussianObjective", filtered: Record | None) -> None:
    """Where the model can shed all noise and still fit, its likelihood grows without limit."""
    y = objective.series.observations
    lowest, highest = np.fmin.reduce(y), np.fmax.reduce(y)
    constant, exact = lowest == highest, False
    if filtered is not None:
        errors = filtered.kept.innovation[filtered.kept.precision > 0]
        size = np.fmin.reduce(np.maximum(highest, -lowest))
        exact = abs(errors[len(errors) // 2 :]).max(initial=0) <= _ROUNDING * size
    if not (exact or constant.any()):
        return
    z = objective.space.coordinates(objective.first)
    nearest_limits = objective.space.nearest_limits(z)
    shed = nearest_limits == 0 if objective.system.is_built else objective.variances
    at = objective.guarded(objective.matrices, objective.space.batch(np.where(shed, 0.0, z)[:, None]), None)
    if at is None or not shed.any():
        return
    moved = np.einsum("tpi,ij,tpj->p", at.design, at.cov.max(axis=0), at.design)
    silent = (noise_variances(at.noise).max(axis=0) == 0) & (moved == 0)
    if (silent & constant).any():
        name = (objective.series.names or range(y.shape[1]))[(silent & constant).argmax()]
        which = "y" if y.shape[1] == 1 else f"column {name!r} of y"
        raise DataError(f"{which} is constant, {_ADVICE}")
    if exact and silent.all() and not at.cov.any():
        raise DataError(f"the model fits y exactly, {_ADVICE}")


def check_regressors(objective: "GaussianObjective") -> None:
    """Fixed effects must differ from each other, and from what the diffuse states can explain."""
    system, series, filtered = objective.system, objective.series, objective.first_record
    if system.is_built or filtered is None:
        return
    names, effects = [], []
    for part in system.components:
        if "loadings" in part.declared and part.are_unknown("loadings"):
            continue
        if isinstance(part, FixedEffects) and (p := part.declared["coef"]).free and p.prior is None:
            x = stacked_inputs(part.regressors, series.rows)
            loadings = part.declared["loadings"].typical() if "loadings" in part.declared else np.eye(part.dim)
            for row, i in np.argwhere(p.transform.entries.reshape(part.dim, -1)):
                effect = np.where(np.isnan(series.observations), np.nan, np.outer(x[i], loadings[:, row]))
                if not np.nan_to_num(effect).any():
                    continue  # it has no effect, and `unseen_effects` names it
                names.append(repr(part.regressors[i]))
                effects.append(effect)
    if not names:
        return
    seen = ~np.isnan(series.observations)
    if found := _dependent(names, np.array([effect[seen] for effect in effects]), None):
        raise DataError(f"the regressors {', '.join(found)} are collinear; leave one out")
    if objective.n_diffuse:
        sizes = np.array([np.linalg.norm(effect[seen]) for effect in effects])
        if found := _dependent(names, np.array([_diffuse_residuals(objective, effect) for effect in effects]), sizes):
            raise DataError(
                f"the regressor{'s' * (len(found) > 1)} {', '.join(found)} and the model's diffuse states are "
                "collinear: a level holds an intercept already, a trend a line, and a seasonal its harmonics"
            )


def _diffuse_residuals(objective: "GaussianObjective", y: Array) -> Array:
    """What the diffuse states leave unexplained of y."""
    at = objective.matrices(objective.batch(objective.first))
    blank = {
        name: np.zeros(getattr(at, name).shape) for name in ("cov", "intercept", "offset", "start_mean", "start_cov")
    }
    at = at._replace(noise=np.ones((1, y.shape[1], 1)), **blank)
    kept = record(objective.kalman.workspace(at), objective.kalman.tables(at), y, False).kept
    return (kept.innovation * np.sqrt(kept.precision))[kept.precision > 0]


def _dependent(names: list[str], rows: Array, sizes: Array | None) -> list[str]:
    """The names of rows of which some sum is 0."""
    sizes = np.linalg.norm(rows, axis=1) if sizes is None else sizes
    scaled = rows / np.where(sizes > 0, sizes, 1)[:, None]
    directions, singular_values, _ = np.linalg.svd(scaled, full_matrices=scaled.shape[1] < len(names))
    if len(singular_values) == len(names) and singular_values[-1] > _COLLINEAR:
        return []
    return [name for name, weight in zip(names, directions[:, -1], strict=True) if abs(weight) > 1e-6]
