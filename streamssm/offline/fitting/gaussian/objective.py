"""The exact likelihood of a linear Gaussian model, diffuse where its start is, and its exact score."""

import math
from functools import cached_property

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.core.values import whole_number
from streamssm.kernels.smoothing.record import Record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.parameter import Parameter
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.factors.estimation import FactorFit
from streamssm.offline.fitting.function import ObjectiveFunction, small_steps, stencil
from streamssm.offline.fitting.gaussian.candidates import candidates
from streamssm.offline.fitting.gaussian.degenerate import check_noise, check_regressors, check_size
from streamssm.offline.fitting.gaussian.em import expectation_maximisation
from streamssm.offline.fitting.gaussian.innovations import Innovations
from streamssm.offline.fitting.gaussian.matrices import Matrices, SeriesFilter, chained, scores_of
from streamssm.offline.fitting.gaussian.reduced import MANY_STATES, ReducedForm, Structural, reduced_form
from streamssm.offline.fitting.gaussian.variances import LinearVariances
from streamssm.offline.fitting.information import Covariance, observed_covariance
from streamssm.offline.fitting.objective import Details, Estimate, Objective
from streamssm.offline.fitting.space import Values, column
from streamssm.offline.fitting.starts import Guesses, is_variance, rough_values

# The scores of T and Z need a covariance for each row. Beyond this many numbers, differences take their place.
_MOST_COVARIANCES = 30_000_000
_SHRINK = 1e-3  # a start on a unit root, such as a damping of 1, counts as just inside it


class GaussianObjective(Objective[LinearSystem]):
    """`restarts` is the number of further searches from random starts, beyond those that the model's form suggests."""

    methods: tuple[str, ...] = ("mle", "map", "em")
    resamplings = ("innovations", "parametric")

    def __init__(self, system: LinearSystem, series: Series, *, restarts: int = 0, seed: Seed = 0) -> None:
        self.restarts, self.seed = whole_number(restarts, "restarts", 0, ValueError), seed
        super().__init__(system, series, restarts=self.restarts, seed=seed)
        self._scales = np.zeros(self.space.size)

    @cached_property
    def reduced(self) -> ReducedForm | None:
        """A fit by it needs none of the members below, so those are made when first used."""
        return reduced_form(self.system, self.series, self.space)

    @cached_property
    def factors(self) -> FactorFit | None:
        """Nor does the quick fit of a factor model."""
        return FactorFit.of(self.system, self.series, self.space)

    def compiled_estimate(self, tol: float) -> Estimate | None:
        return self.reduced.estimate(tol) if self.reduced and not self.restarts else None

    @cached_property
    def guesses(self) -> Guesses | None:
        """From the data alone, if no unknown has a value."""
        free, system = self.space.parameters.values(), self.system
        cold = bool(free) and all(p.value is None for p in free)
        return Guesses(system, self.series, None, {}) if cold and isinstance(system, ComponentSystem) else None

    @cached_property
    def _rough_and_inside(self) -> tuple[Values, Values]:
        free = self.space.parameters
        rough = self.guesses.values if self.guesses else rough_values(self.system, self.series)
        return rough, {name: v if is_variance(free[name]) else _shrunk(free[name], v) for name, v in rough.items()}

    @cached_property
    def first(self) -> Values:
        """The values at which the model's structure is read, and at which EM starts."""
        rough, inside = self._rough_and_inside
        return rough if self.linear or np.isfinite(self.matrices(self.batch(rough)).start_cov).all() else inside

    @cached_property
    def kalman(self) -> SeriesFilter:
        return SeriesFilter(self.system, self.series, self.batch(self._rough_and_inside[1]))

    @cached_property
    def linear(self) -> LinearVariances | None:
        return LinearVariances.of(self.kalman, self.space) if self.space.size and self.variances.all() else None

    @cached_property
    def variances(self) -> Array:
        """Which coordinates are those of variances."""
        return np.array([is_variance(p) for p in self.space.parameters.values() for _ in range(p.transform.size)], bool)

    def matrices(self, values: Batch) -> Matrices:
        return self.kalman.stack(values, 1).pick(0)

    def loglik(self, values: Batch) -> float:
        self.kalman.check_start(values)
        return self.kalman.loglik(self.matrices(values))

    def logliks(self, values: Batch, n: int) -> Array:
        if self.system.is_built or n == 1 or self._is_large:
            return super().logliks(values, n)
        stack = self.guarded(lambda values: self.kalman.stack(values, n), values, None)
        if stack is None:
            return super().logliks(values, n)

        def one(i: int) -> float:
            self.kalman.check_start(column(values, i))
            return self.kalman.loglik(stack.pick(i))

        return np.array([self.guarded(one, i, -math.inf) for i in range(n)])

    @cached_property
    def _is_large(self) -> bool:
        """Whether matrices for each row are too many to hold for many sets of values."""
        system = self.system
        numbers = system.size**2 * system.move_varies + (system.size + 1) * system.signal_dim * system.measure_varies
        return numbers * len(self.series) * self.space.size > 5_000_000

    def evaluate(self, z: Array) -> Array:
        if self.linear is None:
            return super().evaluate(z)
        logliks = np.array([self.guarded(self.linear.loglik, point, -math.inf) for point in z.T])
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def with_gradient(self, z: Array) -> tuple[float, Array]:
        loglik, gradient = self.guarded(self.linear.with_gradient if self.linear else self._chained, z, (-math.inf, z))
        return (loglik, gradient) if math.isfinite(loglik + gradient.sum()) else (-math.inf, np.full(len(z), np.nan))

    def _chained(self, z: Array) -> tuple[float, Array]:
        """The smoother's score of the matrices, times their derivatives (Koopman and Shephard 1992)."""
        steps = small_steps(z, self._scales)
        values = self.space.batch(stencil(z, steps))
        self.kalman.check_start(column(values, 0))
        stack = self.kalman.stack(values, 2 * len(z) + 1)
        slopes = any((table != table[0]).any() for table in (stack.transition, stack.design) if len(table) > 1)
        if not slopes or len(self.series) * self.system.size**2 <= _MOST_COVARIANCES:
            filtered = self.kalman.record(stack.pick(0), slopes)
            gradient = chained(stack, scores_of(smooth_back(filtered, scores="tables", slopes=slopes)), steps)
            if np.isfinite(gradient).all():  # the design has no such score where y has no noise
                return filtered.loglik, gradient
        logliks = self.evaluate(stencil(z, steps))
        up, down = logliks[1:].reshape(2, -1)
        return logliks[0], (up - down) / (2 * steps)

    def _likelihood_function(self) -> ObjectiveFunction:
        return ObjectiveFunction(
            self.evaluate,
            None if self._is_large and not self.linear else self.with_gradient,
            self.space.max_step,
            self._scales,
        )

    def filtered(self, z: Array) -> Record:
        return self.linear.record(z) if self.linear else self.kalman.record(self.matrices(self.space.batch(z[:, None])))

    @cached_property
    def first_record(self) -> Record | None:
        """The filter's run at the first values, if they allow one."""
        return self.guarded(self.filtered, self.space.coordinates(self.first), None)

    @cached_property
    def n_diffuse(self) -> int:
        if self.reduced:
            return self.reduced.n_diffuse
        if self.factors or not self.kalman.diffuse.any():
            return 0
        filtered = self.first_record
        if filtered is None:  # which observations are diffuse does not depend on the noises
            at = self.matrices(self.batch(self.first))
            noisy = at._replace(noise=np.ones((*at.noise[:1].shape[:2], 1)), start_cov=np.zeros(at.start_cov.shape))
            filtered = self.guarded(self.kalman.record, noisy._replace(start_mean=np.zeros(at.start_mean.shape)), None)
        return 0 if filtered is None else filtered.n_diffuse

    @cached_property
    def is_scale_free(self) -> bool:
        """Whether the unknown variances make up all of the noise, so that one factor scales it."""
        free = self.space.parameters.values()
        if not self.variances.any() or any(is_variance(p) and p.free and p.free.bounds is not None for p in free):
            return False
        if not all(
            self.space.mappings[p.name].is_square or p.constraint.kind == "covariance" for p in free if is_variance(p)
        ):
            return False
        if self.linear:
            return not self.linear.base.any()
        at = self.matrices(self.space.batch((self.space.coordinates(self.first) * ~self.variances)[:, None]))
        return not (at.cov.any() or at.noise.any() or at.start_cov.any())

    def concentrated(self, z: Array) -> tuple[float, Array]:
        """The highest log-likelihood over a common factor of the variances, and the point at which it lies."""
        if (filtered := self.guarded(self.filtered, z, None)) is None:
            return -math.inf, z
        error, precision = filtered.kept.innovation.ravel(), filtered.precision.ravel()
        counted = (precision > 0) & (precision < math.inf)
        error = error[counted]
        squares, count = float(error * error @ precision[counted]), len(error)
        if not 0 < squares < math.inf:
            return -math.inf, z
        loglik = filtered.loglik + (squares - count - count * math.log(squares / count)) / 2
        return loglik, np.where(self.variances, z * math.sqrt(squares / count), z)

    def starts_for(self, method: str) -> list[Values]:
        check_size(self.series.observations)
        if method == "mle" and self.factors:
            return self.factors.starts(self.restarts, self.seed)
        check_regressors(self)
        if method != "map":
            check_noise(self, self.first_record)
        return [self.first] if method == "em" else [self.space.values(z) for z in candidates(self, method)]

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        if method == "em":
            return expectation_maximisation(self, starts[0], max_iter, tol)
        if method == "mle" and self.factors:
            return self.factors.estimate(max_iter, tol, starts)
        estimate = super().estimate(method, max_iter, tol, starts)
        if method == "mle" and not self.linear:
            check_noise(self, self.guarded(self.filtered, self.space.coordinates(estimate.values), None))
        return estimate

    def covariance(self, z: Array, method: str) -> Covariance:
        if method != "map" and self.factors:
            return self.factors.covariance(z)
        reduced = self.reduced if method == "mle" else None
        if not (isinstance(reduced, Structural) and reduced.is_accurate_at(z)):
            return super().covariance(z, method)
        # With few states the exact gradient is cheap, and its differences are more precise than those of values.
        with_gradient = self.with_gradient if self.system.size < MANY_STATES else None
        function = ObjectiveFunction(reduced.logliks, with_gradient, self.space.max_step, self._scales)
        return observed_covariance(function, z)

    def details(self, values: Batch) -> Details:
        if self.reduced or self.factors or self.n_diffuse == self.kalman.diffuse.sum():
            return {}
        filtered = self.kalman.record(self.matrices(values))
        sizes = abs(filtered.tables.design).max(axis=(0, 1))
        shares = abs(filtered.work.factors()[1]) * np.where(sizes > 0, sizes, 1.0)
        flat = (shares > 1e-6 * shares.max(axis=1, keepdims=True)).any(axis=0)
        names = [name for name, unknown in zip(self.system.state_names, flat, strict=False) if unknown]
        return {"unidentified_states": ", ".join(names)} if names else {}

    @cached_property
    def _at_values(self) -> Matrices:
        return self.matrices(self.system.values())

    @cached_property
    def _innovations(self) -> Innovations:
        return Innovations(self.kalman.record(self._at_values))

    def resample(self, kind: str, rng: np.random.Generator, hold: int = 0) -> Array:
        if (hold := whole_number(hold, "hold", 0, ValueError)) >= len(self.series) - 1:
            raise ValueError(f"hold={hold} leaves nothing of {len(self.series)} rows to resample")
        source = self._innovations
        drawn = source.shuffled(rng, hold) if kind == "innovations" else rng.standard_normal(source.standardised.shape)
        drawn[:hold] = source.standardised[:hold]
        return source.series_from(drawn)


def _shrunk(p: Parameter, value: Array) -> Array:
    return np.where(p.transform.entries, value * (1 - _SHRINK), value)
