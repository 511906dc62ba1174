"""Maximum likelihood for a factor model: starts, the ascent from each, and the rotation of the best."""

import math

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.models.principal_components import VARIANTS, Variant, guess_factors
from streamssm.models.rotations import anchors_of, rotation_to, upright
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.vector_autoregression import in_new_basis
from streamssm.offline.fitting.factors.anchoring import can_rotate, factors_of, names_of
from streamssm.offline.fitting.factors.ascent import ascend
from streamssm.offline.fitting.factors.columns import Columns
from streamssm.offline.fitting.factors.coordinates import Coordinates
from streamssm.offline.fitting.factors.likelihood import FLOOR, FactorLikelihood, Parts
from streamssm.offline.fitting.factors.structure import Structure, Units, structure_of
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.information import Covariance, observed_covariance
from streamssm.offline.fitting.objective import Estimate
from streamssm.offline.fitting.search import MAX_ITERATIONS, TOLERANCE, Maximum
from streamssm.offline.fitting.space import Space, Values
from streamssm.offline.smoothing.gaussian import exact_loglik

_QUICK = 12  # iterations; if the first climb takes more, further starts are tried
_MOST_STATES = 50  # with more, further starts cost too much
_ROUGH, _ROUGH_ITERATIONS = 1e-3, 60  # the tolerance and the length of a trial climb from such a start
_PROBE = 1e-3  # of a standard error
_LEAST_START = 1e-4  # of a variance, in standard units: a search could not leave 0


Peak = tuple[Maximum, Parts]


class _OneSided(ObjectiveFunction):
    """The score is exact, so short steps to one side measure the curvature as well as twice as many to both."""

    def precise_curvature(self, z: Array, loglik: float, basis: Array) -> Array:
        return self.curvature(z, loglik, self.gradient(z, loglik, basis / 10), basis / 10) * 100


class FactorFit:
    """The quick fit of a system that has a `Structure`."""

    def __init__(self, system: ComponentSystem, series: Series, space: Space, structure: Structure) -> None:
        self._system, self._series, self._space, self._structure = system, series, space, structure
        self._units = units = Units(structure)
        self._free, factors = units.free, structure.factors
        self._guess = self._from_components(VARIANTS[0])
        self._first = units.values(self._guess)
        y, noiseless = (structure.y - units.centre) / units.scale, ~self._free.noise & (self._guess.noise == 0)
        own_weights = structure.own_weights
        if own_weights is not None:  # a term whose variance is fixed at 0 needs no state
            own_weights = own_weights * (self._free.own_var | (self._guess.own_var != 0))[:, None]
        columns = Columns(y, structure.weights, own_weights, noiseless)
        self._likelihood = FactorLikelihood(columns, factors.dim, factors.order)
        self._anchors = anchors_of(*factors.loading_pattern()) if can_rotate(factors) else None

    @classmethod
    def of(cls, system: System, series: Series, space: Space) -> "FactorFit | None":
        structure = structure_of(system, series) if space.size and factors_of(system) else None
        if structure is None or np.isnan(structure.y).all(axis=0).any():
            return None
        assert isinstance(system, ComponentSystem)
        return cls(system, series, space, structure)

    def _from_components(self, variant: Variant) -> Parts:
        structure, free, units = self._structure, self._free, self._units
        guess = guess_factors(
            structure.y, structure.factors.order, *structure.factors.loading_pattern(), structure.weights, variant
        )
        known = units.parts({name: p.transform.base for name, p in self._space.parameters.items()})
        noise = guess.noise / np.where(free.noise & free.own_var, 2, 1)
        own_var = noise * (1 - guess.persistence**2)
        if structure.own_weights is not None:
            gain = np.square(structure.own_weights).sum(axis=1)
            own_var /= np.where(gain > 0, gain, 1.0)
        mean = guess.mean / structure.weights.sum(axis=1)
        found = units.standardised(
            Parts(guess.loadings, mean, guess.coef, guess.var, noise, guess.persistence, own_var)
        )
        unknown = free._replace(var=free.var | free.var.T)
        return Parts(*map(np.where, unknown, found, known))

    def starts(self, restarts: int, seed: Seed) -> list[Values]:
        """The principal components; the model's own values, if it has any; and `restarts` random loadings."""
        guess, rng = self._guess, np.random.default_rng(seed)
        starts = [self._first]
        if given := {name: p.value for name, p in self._space.parameters.items() if p.value is not None}:
            starts.insert(0, starts[0] | given)
        for _ in range(restarts):
            loadings = rng.standard_normal(guess.loadings.shape) * np.sqrt(np.square(guess.loadings).mean(axis=0))
            starts.append(self._units.values(guess._replace(loadings=loadings, noise=(guess.noise + 1) / 2)))
        return starts

    def estimate(self, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        limits = TOLERANCE if tol is None else tol, 2 * MAX_ITERATIONS if max_iter is None else max_iter
        if not (found := [peak for start in starts if (peak := self._climb(self._units.parts(start), *limits))]):
            raise ModelError("the data have no likelihood at the starting values; give others with Free(value)")
        best, parts = max(found, key=lambda peak: peak[0].loglik)
        is_cold = any(start is self._first for start in starts) and max_iter is None and tol != 0
        if is_cold and best.iterations > _QUICK and self._likelihood.size <= _MOST_STATES:
            best, parts = self._highest((best, parts), *limits)
        values = self._units.values(self._on_limits(self._identified(parts)))
        loglik = exact_loglik(self._system.with_params(values), self._series)[0]
        return Estimate(values, loglik, best.iterations, best.failure)

    def _highest(self, best: Peak, tol: float, max_iter: int) -> Peak:
        """Clear factors are found in a few steps. Where that takes longer, there are often several maxima."""
        repeats = 0
        for variant in VARIANTS[1:]:
            if repeats == 2 or not (rough := self._climb(self._from_components(variant), _ROUGH, _ROUGH_ITERATIONS)):
                break
            gain = rough[0].loglik - best[0].loglik
            repeats = repeats + 1 if abs(gain) < 10 * _ROUGH else 0
            if gain > _ROUGH and (peak := self._climb(rough[1], tol, max_iter)):
                best = peak[0]._replace(iterations=peak[0].iterations + rough[0].iterations), peak[1]
        return best

    def _climb(self, start: Parts, tol: float, max_iter: int) -> Peak | None:
        coordinates = Coordinates(self._likelihood, self._inside(start), self._expanded())
        if (point := coordinates.point_at(coordinates.start)) is None:
            return None
        maximum = ascend(coordinates.point_at, point, tol, max_iter)
        return maximum, coordinates.values(maximum.z)

    def _inside(self, start: Parts) -> Parts:
        noise, own_var = (
            np.where(free, np.maximum(var, _LEAST_START), var)
            for free, var in ((self._free.noise, start.noise), (self._free.own_var, start.own_var))
        )
        return start._replace(noise=noise, own_var=own_var)

    def _expanded(self) -> Parts:
        """The unknown entries, and those more that change nothing but the factors' scale and rotation."""
        free, guess = self._free, self._guess
        if self._anchors is not None:
            return free._replace(loadings=np.ones(free.loadings.shape, bool), var=np.ones(free.var.shape, bool))
        return free._replace(var=np.eye(len(guess.var), dtype=bool) if self._can_scale() else free.var | free.var.T)

    def _can_scale(self) -> bool:
        """Whether factors of another scale or sign are a model of the same form, but for their variance."""
        free, guess = self._free, self._guess
        is_unit = not free.var.any() and np.array_equal(guess.var, np.eye(len(guess.var)))
        return is_unit and not (guess.loadings[~free.loadings].any() or guess.coef[~free.coef].any())

    def _identified(self, parts: Parts) -> Parts:
        """The same model with the variance and the zeros that it was given. Factors keep any signs that they had."""
        if self._anchors is None and not self._can_scale():
            return parts
        # A factor may have lost its innovations. Those of variance 1 then stand for very small ones.
        basis = np.linalg.cholesky(parts.var + 1e-12 * np.diag(parts.var.diagonal()))
        basis = basis @ rotation_to(parts.loadings @ basis, self._anchors or [])
        before = self._structure.parameters["loadings"].value
        if before is None:
            basis *= upright(parts.loadings @ basis)
        else:
            basis *= np.where((before / self._units.scale[:, None] * (parts.loadings @ basis)).sum(axis=0) < 0, -1, 1)
        loadings, coef = parts.loadings @ basis, in_new_basis(parts.coef, basis)
        return parts._replace(loadings=loadings, coef=coef, var=np.eye(len(basis)))

    def _on_limits(self, parts: Parts) -> Parts:
        """Puts a variance that has all but reached 0 on it. The likelihood must have a limit there."""
        found, free, columns = self._likelihood.evaluate(parts), self._free, self._likelihood.columns
        if found is None:
            return parts
        # A series that the others tell exactly has, given them, no more variance than the floor.
        is_exact = columns.by_series(found.precision) * FLOOR > 0.1 * columns.by_series(columns.counts)
        if len(exact := np.flatnonzero(is_exact & (free.noise | free.own_var))):
            raise DataError(
                f"series {names_of(self._series, exact)} of y: the factors fit them exactly, so the likelihood grows "
                "without limit as their noise goes to 0. Leave out a series that is a copy or a sum of others, use "
                "fewer factors, or give the noise a known variance"
            )
        noise = np.where(free.noise & (parts.noise < FLOOR) & (found.score.noise < 0), 0.0, parts.noise)
        own_var = np.where(free.own_var & (parts.own_var < FLOOR) & (found.score.own_var < 0), 0.0, parts.own_var)
        return parts._replace(noise=noise, own_var=own_var)

    def _with_gradient(self, z: Array) -> tuple[float, Array]:
        found = self._likelihood.evaluate(self._units.parts(self._space.values(z)))
        if found is None:
            return -math.inf, np.full(len(z), np.nan)
        return found.loglik, self._space.chain_rule(z, self._units.scores(found.score))

    def covariance(self, z: Array) -> Covariance:
        """From differences of the exact score, over steps that the approximate information sizes."""
        space, parts = self._space, self._units.parts(self._space.values(z))
        coordinates = Coordinates(self._likelihood, parts, self._free)
        moved = coordinates.values(coordinates.start + _PROBE * coordinates.scales(coordinates.start))
        scales = abs(space.coordinates(self._units.values(moved)) - z) / _PROBE
        function = _OneSided(
            lambda points: np.array([self._with_gradient(point)[0] for point in points.T]),
            self._with_gradient,
            space.max_step,
        )
        return observed_covariance(function, z, scales)
