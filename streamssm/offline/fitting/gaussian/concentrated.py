"""The concentrated likelihood: a common factor of all variances is solved for, not searched for (Harvey 1989)."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from streamssm.offline.fitting.objective import Estimate
from streamssm.offline.fitting.search import MAX_ITERATIONS, TOLERANCE, maximise
from streamssm.offline.fitting.space import Values


class ConcentratedObjective(GaussianObjective):
    """It has the exact likelihood's maximum.

    Any variance may turn out to be 0, so none is held at 1. A penalty holds the length of all of them instead.
    """

    methods = ("mle",)

    def compiled_estimate(self, tol: float) -> None:
        return None

    def starts_for(self, method: str) -> list[Values]:
        if not self.is_scale_free:
            raise ModelError(
                "likelihood='concentrated' needs a Model in which every variance is 0, or unknown and without bounds, "
                "the start's included; use likelihood='exact'"
            )
        return super().starts_for(method)

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        points = [self.space.coordinates(start) for start in starts]
        sizes = np.max(np.abs(points), axis=0)
        weights = np.where(self.variances & (sizes > 0), sizes**-2.0, 0.0)
        points = [np.where(self.variances, z / np.sqrt(weights @ z**2), z) for z in points]
        stiffness = (self.n_obs - self.n_diffuse) / 4

        def evaluate(z: Array) -> Array:
            penalties = stiffness * np.log(weights @ z**2) ** 2
            found = np.array([self.concentrated(point)[0] for point in z.T]) - penalties
            return np.where(np.isfinite(found), found, -np.inf)

        def with_gradient(z: Array) -> tuple[float, Array]:
            loglik, gradient = self.with_gradient(best := self.concentrated(z)[1])
            length = weights @ z**2
            stretch = np.where(self.variances, np.sqrt(weights @ best**2 / length), 1.0)
            loglik -= stiffness * np.log(length) ** 2
            gradient = gradient * stretch - 4 * stiffness * np.log(length) / length * weights * z
            return (loglik if math.isfinite(loglik) else -math.inf), gradient

        function = ObjectiveFunction(evaluate, with_gradient, self.space.max_step, self._scales)
        limits = TOLERANCE if tol is None else tol, MAX_ITERATIONS if max_iter is None else max_iter
        if (maximum := maximise(function, points, self.space.nearest_limits, *limits)) is None:
            raise self.no_start(starts[0])
        loglik, z = self.concentrated(maximum.z)
        return Estimate(self.space.values(z), loglik, maximum.iterations, maximum.failure)
