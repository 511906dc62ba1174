"""Which models the quick fit takes, and their values in the standard units in which it works."""

from typing import NamedTuple

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.models.components.aggregate import Aggregate, unwrapped
from streamssm.models.components.autoregression import AR
from streamssm.models.components.base import Component
from streamssm.models.components.factors import Factors
from streamssm.models.parameter import Parameter
from streamssm.models.part import acting_class
from streamssm.models.principal_components import standard_units
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.offline.fitting.factors.anchoring import is_plain
from streamssm.offline.fitting.factors.likelihood import FLOOR, Parts
from streamssm.offline.fitting.space import Values

_SPARSEST = 20  # steps for each row, up to which gaps in time are filled with missing rows
_DIAGONAL = "noise", "own_var"


class Structure(NamedTuple):
    """One `Factors`, at most one `AR(1, dim=)` and independent noise. Each component may be aggregated."""

    factors: Factors
    parameters: dict[str, Parameter]  # by the fields of `Parts`
    weights: Array
    own_weights: Array | None
    y: Array  # a row for each step


def structure_of(system: System, series: Series) -> Structure | None:
    """None if the model, or the spacing of the rows, needs the general search."""
    if not isinstance(system, ComponentSystem) or not system.independent_noise or system.initial or system.inputs:
        return None
    inner = [part.component if isinstance(part, Aggregate) else part for part in system.components]
    parts = dict(zip(map(acting_class, inner), system.components, strict=True))
    if len(parts) < len(inner) or set(parts) - {AR} != {Factors} or not all(map(is_plain, system.parameters.values())):
        return None
    factors, own, count = unwrapped(parts[Factors]), parts.get(AR), system.signal_dim
    assert isinstance(factors, Factors)
    parameters = {key: factors.declared[key] for key in ("loadings", "mean", "coef", "var")}
    parameters["noise"] = system.obs.declared["var"]
    if own is not None:
        coef, var, mean = (own.declared[key] for key in ("coef", "var", "mean"))
        if "loadings" in own.declared or len(unwrapped(own).state_names) != count or mean.free or mean.typical().any():
            return None
        if not _is_diagonal(var) or not (coef.free or (abs(coef.typical()) < 1).all()):
            return None
        parameters |= {"own_coef": coef, "own_var": var}
    each = [parameters[key] for key in ("mean", "noise", "own_coef", "own_var") if key in parameters]
    is_shared = any(p.free and p.shape[:1] != (count,) for p in each)
    is_shared |= bool(parameters["var"].free and factors.dim > 1 and not parameters["var"].shape)
    steps, weights = np.round(series.rows.index - series.rows.index[0]).astype(int), _weights(parts[Factors])
    is_diffuse = factors.diffuse({"coef": parameters["coef"].typical()[..., None]}, series.rows).any()
    if is_shared or is_diffuse or not weights.sum(axis=1).all() or (np.diff(steps) < 1).any():
        return None
    if steps[-1] > _SPARSEST * len(steps):
        return None
    y = np.full((steps[-1] + 1, count), np.nan)
    y[steps] = series.observations
    return Structure(factors, parameters, weights, None if own is None else _weights(own), y)


def _weights(part: Component) -> Array:
    return part.weights if isinstance(part, Aggregate) else np.ones((part.signal_dim, 1))


def _is_diagonal(p: Parameter) -> bool:
    used = p.transform.entries | (p.transform.base != 0) if p.free else p.typical()
    return used.ndim < 2 or np.count_nonzero(used) == np.count_nonzero(used.diagonal())


class Units:
    """Maps the model's values to `Parts` for the standardised series, and back. `free` marks the unknown entries."""

    def __init__(self, structure: Structure) -> None:
        self._parameters, count, k = structure.parameters, len(structure.weights), structure.factors.dim
        self.centre, self.scale = standard_units(structure.y)
        each, coef = np.zeros(count), np.zeros((k, k * structure.factors.order))
        self._zeros = Parts(np.zeros((count, k)), each, coef, np.zeros((k, k)), each, each, each)
        totals, one = structure.weights.sum(axis=1), np.ones(1)
        # A value is its part's unit times the part, plus its origin.
        self._units = Parts(self.scale[:, None], self.scale / totals, one, one, self.scale**2, one, self.scale**2)
        self._origins = self._zeros._replace(mean=self.centre / totals)
        masks = {key: p.transform.entries for key, p in self._parameters.items() if p.free}
        self.free = Parts(*(self._spread(key, masks.get(key, np.zeros(()))) != 0 for key in Parts._fields))

    def _spread(self, key: str, value: Array) -> Array:
        """A value of the parameter's own shape, in the shape of its part."""
        shape = getattr(self._zeros, key).shape
        if key == "var" and value.ndim < 2:
            return np.eye(shape[0]) * value
        value = value.diagonal() if key in _DIAGONAL and value.ndim == 2 else value
        return np.broadcast_to(value.ravel() if len(shape) == 1 else value, shape)

    def _gathered(self, key: str, part: Array) -> Array:
        """The reverse, for an unknown."""
        shape = self._parameters[key].shape
        if key == "var" and len(shape) < 2:
            return part.diagonal().reshape(shape)
        return np.diag(part) if key in _DIAGONAL and len(shape) == 2 else part.reshape(shape)

    def parts(self, values: Values) -> Parts:
        """From the values of the unknowns."""
        given = {key: np.asarray(values[p.name]) if p.free else p.typical() for key, p in self._parameters.items()}
        found = self.standardised(Parts(*(self._spread(key, given.get(key, np.zeros(()))) for key in Parts._fields)))
        return found._replace(noise=np.maximum(found.noise - FLOOR, 0.0))

    def standardised(self, parts: Parts) -> Parts:
        return Parts(*((a - origin) / unit for a, origin, unit in zip(parts, self._origins, self._units, strict=True)))

    def values(self, parts: Parts) -> Values:
        """Those of the unknowns. Their known entries are exactly as they were given."""
        parts, found = parts._replace(noise=np.where(parts.noise > 0, parts.noise + FLOOR, 0.0)), Values()
        for key, part, origin, unit in zip(Parts._fields, parts, self._origins, self._units, strict=True):
            if (p := self._parameters.get(key)) and p.free:
                unknown = p.transform.entries | p.transform.entries.T if key == "var" else p.transform.entries
                found[p.name] = np.where(unknown, self._gathered(key, part * unit + origin), p.transform.base)
        return found

    def scores(self, score: Parts) -> Values:
        """The derivatives in the unknowns."""
        found = Values()
        for key, derivative, unit in zip(Parts._fields, score, self._units, strict=True):
            if (p := self._parameters.get(key)) and p.free:
                found[p.name] = self._gathered(key, derivative / unit)
        return found
