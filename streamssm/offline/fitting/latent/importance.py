"""The likelihoods that importance sampling estimates."""

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.function import stencil
from streamssm.offline.fitting.information import Covariance
from streamssm.offline.fitting.latent.complete import Sample, monte_carlo_em, relative_maximum
from streamssm.offline.fitting.latent.objective import LaplaceObjective, PropagationObjective
from streamssm.offline.fitting.objective import Details, Estimate
from streamssm.offline.fitting.space import Values
from streamssm.offline.smoothing.latent.likelihoods import INSTEAD, sampled_loglik
from streamssm.offline.smoothing.latent.newton import SignalMode
from streamssm.offline.smoothing.latent.weights import draw_count
from streamssm.particles._random import whole_seed


class ImportanceObjective(PropagationObjective):
    """Every evaluation takes the same random numbers, so the likelihood is smooth."""

    methods: tuple[str, ...] = ("mle", "map", "em")

    def __init__(self, system: LinearSystem, series: Series, *, n_draws: int | None = None, seed: Seed = None) -> None:
        self.n_draws, self.seed = draw_count(n_draws), whole_seed(seed)
        super().__init__(system, series)
        self.options = {"n_draws": self.n_draws, "seed": self.seed}

    def loglik_of(self, peak: SignalMode) -> float:
        return sampled_loglik(peak, self.n_draws, self.seed)[0]

    def sampler(self, z: Array) -> Sample:
        return Sample(self, z, self.n_draws, self.seed)

    def starts_for(self, method: str) -> list[Values]:
        given = all(p.value is not None for p in self.space.parameters.values())
        return self.starts() if method == "em" and given else super().starts_for(method)

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        if method == "em":
            return monte_carlo_em(self, self.sampler, starts[0], max_iter, tol)
        return super().estimate(method, max_iter, 1e-6 if tol is None else tol, starts)

    def details(self, values: Batch) -> Details:
        weights = sampled_loglik(self.peak(values), self.n_draws, self.seed, checked=True)[1]
        weights.warn_if_uneven(INSTEAD)
        return super().details(values) | {"loglik_se": weights.se, "n_draws": self.n_draws, "ess": weights.ess}


class LinearisedObjective(ImportanceObjective):
    """Approximate importance sampling (Davis and Rodriguez-Yam 2005).

    Laplace's likelihood, plus the tangent of the importance correction at Laplace's maximum.
    """

    methods = ("mle", "map")

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        laplace = LaplaceObjective(self.system, self.series)
        first = laplace.estimate(method, max_iter, tol, starts)
        z = self.space.coordinates(first.values)
        basis = laplace.function(False).axes(z, first.loglik)
        steps = 1e-3 * basis.diagonal()
        points = stencil(z, steps)
        gaps = self.evaluate(points) - laplace.evaluate(points)
        gradient = np.nan_to_num((gaps[1 : len(z) + 1] - gaps[len(z) + 1 :]) / (2 * steps), nan=0, posinf=0, neginf=0)
        tilted = _Tilted(self.system, self.series)
        tilted.tangent = gaps[0], gradient, z
        found = tilted.estimate(method, max_iter, tol, [first.values])
        values = self.batch(found.values)
        found.loglik = laplace.loglik(values) + gaps[0] + gradient @ (self.space.coordinates(found.values) - z)
        found.details = {"log_prior": self.space.log_prior(values).item()} if method == "map" else {}
        found.iterations = max(first.iterations, found.iterations)  # max_iter holds for each of the two searches
        found.failure = first.failure or found.failure
        return found

    def starts_for(self, method: str) -> list[Values]:
        return self.starts()

    def covariance(self, z: Array, method: str) -> Covariance:
        """A tangent adds no curvature."""
        return LaplaceObjective(self.system, self.series).covariance(z, method)


class _Tilted(LaplaceObjective):
    tangent: tuple[float, Array, Array]  # the correction, its gradient, and the point at which it has them

    def evaluate(self, z: Array) -> Array:
        correction, gradient, origin = self.tangent
        return super().evaluate(z) + correction + gradient @ (z - origin[:, None])


class RelativeObjective(ImportanceObjective):
    """Geyer's (1996) relative likelihood."""

    methods = ("mle",)

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        return relative_maximum(self, self.sampler, starts[0], max_iter, tol)
