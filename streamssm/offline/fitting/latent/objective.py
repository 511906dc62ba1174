"""The likelihoods that `fit` maximises for a family that is not Gaussian."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.families import Multinomial, Volatility
from streamssm.models.matrices import Start, noise_factor
from streamssm.models.model import Model
from streamssm.models.simulation import draw_paths
from streamssm.models.systems.tables import by_row, distinct_moves
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from streamssm.offline.fitting.information import Spread
from streamssm.offline.fitting.latent.starts import first_values
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.space import Values, column
from streamssm.offline.fitting.starts import rough_values
from streamssm.offline.smoothing.latent.density import Density, FamilyDensity, density_of
from streamssm.offline.smoothing.latent.likelihoods import INSTEAD, propagated_loglik, sampled_loglik
from streamssm.offline.smoothing.latent.newton import ENOUGH, KINKS, Peak, find_peak, peak_of
from streamssm.offline.smoothing.latent.prior import Prior
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.weights import draw_count
from streamssm.particles._random import whole_seed

_CERTAIN = 1e-4  # counts this likely under a fit are all at an end of their range


class LaplaceObjective(Objective):
    """Laplace's approximation (Davis and Rodriguez-Yam 2005). Each search for the mode starts from the last one.

    As in `loglik`, `n_draws` and `seed` matter only to the likelihoods that simulate.
    """

    def __init__(self, model: Any, series: Series, *, n_draws: int | None = None, seed: Any = None) -> None:
        super().__init__(model, series)
        self._near: Peak | None = None
        self._direct = isinstance(model, Model)  # else a Parametric builds it
        if self._direct and model.free and isinstance(model.obs, Volatility) and not np.nan_to_num(series.y).any():
            raise DataError("every value of y is 0, which leaves no volatility to estimate")

    def height(self, peak: Peak) -> float:
        return peak.loglik

    def loglik(self, values: Batch) -> float:
        return self.height(self.peak(values))

    def parts(self, values: Batch) -> tuple[Prior, Density]:
        if self._direct:
            return Prior.of(self.model, self.series, values), self._density(values)
        model = self.model_at(values)
        return Prior.of(model, self.series), density_of(model, self.series)

    def peak(self, values: Batch) -> Peak:
        return self._peak(*self.parts(values))

    def _peak(self, prior: Prior, density: Density) -> Peak:
        peak = find_peak(prior, density, self._near)
        if not peak.converged and self._near is not None:
            peak = find_peak(prior, density)
        if not peak.converged:
            raise ModelError(f"the search for the states' mode does not converge there; {KINKS}")
        # With several modes, a warm start would make the likelihood depend on the order of the calls.
        self._near = peak if peak.terms.concave else None
        return peak

    def _density(self, values: Batch) -> Density:
        return self._known_density or density_of(self.model, self.series, values)

    @cached_property
    def _known_density(self) -> Density | None:
        unknown = any(p.free for p in self.model.obs.declared.values())
        return None if unknown else density_of(self.model, self.series, self.model._known)

    def logliks(self, values: Batch, n: int) -> Array:
        """The moves and the start are built for all n at once, and the design only when its own values change."""
        model, rows = self.model, self.series.rows
        if not self._direct or len((moved := distinct_moves(model, rows))[0]) > 1:
            return super().logliks(values, n)
        built = self.guarded(lambda v: (model._move(v, moved[0]), model._start(v, rows.part(0, 1))), values, None)
        if built is None:
            return super().logliks(values, n)
        move, (mean, cov, diffuse) = [*map(by_row, built[0])], built[1]

        def one(i: int) -> float:
            own = column(values, i)
            moving = *(table[i : i + 1] if len(table) > 1 else table for table in move), moved[1]
            law = column({"mean": mean, "cov": cov}, i)
            start = Start(law["mean"], law["cov"], diffuse)
            design, offset = map(by_row, model._measure(own, rows))
            return self.height(self._peak(Prior(model, self.series, moving, design, offset, start), self._density(own)))

        return np.array([self.guarded(one, i, -math.inf) for i in range(n)])

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        found = super().estimate(method, max_iter, tol, starts)
        if method == "mle" and not found.failure:
            discrete = getattr(self.model, "_template", self.model).obs.discrete
            if discrete and found.loglik > -_CERTAIN and not self.n_diffuse:
                found.failure = "the likelihood has no maximum, as when all counts are 0; give priors and method='map'"
        return found

    def starts(self) -> list[Values]:
        return first_values(self.model, self.series)

    @cached_property
    def n_diffuse(self) -> int:  # type: ignore[override]
        model = self.model_at(self.batch(rough_values(self.model, self.series)))
        return int(model._start(model._values(), self.series.rows.part(0, 1)).diffuse.sum())

    def resample(self, kind: str, rng: np.random.Generator) -> Array:
        """Diffuse states start at their mode: unlike a Gaussian family's, these laws change with the level."""
        model, y, rows = self.model._concrete(), self.series.observations, self.series.rows
        peak, values = peak_of(model, self.series), model._values()
        mean, cov, diffuse = peak.prior.start
        first = mean + noise_factor(cov)[..., 0] @ rng.standard_normal(mean.shape)
        if peak.prior.is_diffuse:
            first[diffuse, 0] = Proposal(peak).smoothed.mean[0, diffuse]
        inputs = {name: np.nan_to_num(given, nan=1.0) for name, given in rows.inputs.items()}
        rows = Rows(rows.index, rows.dt, inputs, rows.count, rows.timeline)
        _, signal, drawn = (array[..., 0] for array in draw_paths(model, values, rows, first, rng))
        if isinstance(model.obs, Multinomial):  # the likelihood takes each row's total as given
            drawn = model.obs.sample(signal.T, {"trials": np.nansum(y, axis=1)}, rng).T
        return np.where(np.isnan(y), np.nan, drawn)

    def diagnostics(self, **options: Any) -> Any:
        from streamssm.offline.diagnostics.quantile import latent_diagnostics

        return latent_diagnostics(self.model._concrete(), self.series, **options)


class RefinedObjective(LaplaceObjective):
    """A dearer likelihood, whose search starts where Laplace's ends."""

    def starts_for(self, method: str) -> list[Values]:
        laplace, starts = LaplaceObjective(self.model, self.series), self.starts()
        found = self.guarded(
            lambda s: laplace.estimate("map" if method == "map" else "mle", 100, 1e-4, s), starts, None
        )
        return starts if found is None or found.failure else [found.values]


class PropagationObjective(RefinedObjective):
    """Where the mode cannot be reached, as at a kink, the sweeps start from the search's first step instead."""

    _max_iter = ENOUGH

    def _peak(self, prior: Prior, density: Density) -> Peak:
        peak = find_peak(prior, density, self._near, self._max_iter)
        self._near = peak if peak.converged and peak.terms.concave else None
        if not peak.converged and isinstance(density, FamilyDensity) and density.entrywise:
            self._max_iter = 1
        return peak

    def height(self, peak: Peak) -> float:
        return propagated_loglik(peak)


class ImportanceObjective(PropagationObjective):
    """Every evaluation takes the same random numbers, so the surface is smooth."""

    methods: tuple[str, ...] = ("mle", "map", "em")

    def __init__(self, model: Any, series: Series, *, n_draws: int | None = None, seed: Any = None) -> None:
        self.n_draws, self.seed = draw_count(n_draws), whole_seed(seed)
        super().__init__(model, series)
        self.options = {"n_draws": self.n_draws, "seed": self.seed}

    def height(self, peak: Peak) -> float:
        return sampled_loglik(peak, self.n_draws, self.seed)[0]

    def starts_for(self, method: str) -> list[Values]:
        given = all(p.value is not None for p in self.space.parameters.values())
        return self.starts() if method == "em" and given else super().starts_for(method)

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        if method == "em":
            from streamssm.offline.fitting.latent.complete import monte_carlo_em

            return monte_carlo_em(self, starts[0], max_iter, tol)
        return super().estimate(method, max_iter, 1e-6 if tol is None else tol, starts)

    def details(self, values: Batch) -> dict[str, Any]:
        weights = sampled_loglik(self.peak(values), self.n_draws, self.seed, checked=True)[1]
        weights.warn_if_uneven(INSTEAD)
        return {"loglik_se": weights.se, "n_draws": self.n_draws, "ess": weights.ess}


class LinearisedObjective(ImportanceObjective):
    """Approximate importance sampling (Davis and Rodriguez-Yam 2005).

    Laplace's likelihood, plus the tangent of the importance correction at Laplace's maximum.
    """

    methods = ("mle", "map")

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        laplace = LaplaceObjective(self.model, self.series)
        first = laplace.estimate(method, max_iter, tol, starts)
        z = self.space.coordinates(first.values)
        basis = laplace.surface(False).axes(z, first.loglik)
        steps = 1e-3 * basis.diagonal()
        points = z[:, None] + np.hstack([np.zeros((len(z), 1)), np.diag(steps), -np.diag(steps)])
        gaps = self.heights(points) - laplace.heights(points)
        slopes = np.nan_to_num((gaps[1 : len(z) + 1] - gaps[len(z) + 1 :]) / (2 * steps), nan=0, posinf=0, neginf=0)
        tilted = _Tilted(self.model, self.series)
        tilted.tangent = gaps[0], slopes, z
        found = tilted.estimate(method, max_iter, tol, [first.values])
        values = self.batch(found.values)
        found.loglik = laplace.loglik(values) + gaps[0] + slopes @ (self.space.coordinates(found.values) - z)
        found.details = {"log_prior": self.space.log_prior(values).item()} if method == "map" else {}
        found.iterations = max(first.iterations, found.iterations)  # max_iter holds for each of the two searches
        found.failure = first.failure or found.failure
        return found

    def starts_for(self, method: str) -> list[Values]:
        return self.starts()

    def spread(self, z: Array, method: str) -> Spread:
        """A tangent adds no curvature."""
        return LaplaceObjective(self.model, self.series).spread(z, method)


class _Tilted(LaplaceObjective):
    tangent: tuple[float, Array, Array]  # the correction, its slopes, and the point at which it has them

    def heights(self, z: Array) -> Array:
        correction, slopes, origin = self.tangent
        return super().heights(z) + correction + slopes @ (z - origin[:, None])


class ExactObjective(GaussianObjective):
    """Under a Gaussian family each of these likelihoods is the exact one."""

    def __init__(self, model: Any, series: Series, *, n_draws: Any = None, restarts: int = 0, seed: Any = 0) -> None:
        super().__init__(model, series, restarts=restarts, seed=seed)

    def details(self, values: Batch) -> dict[str, Any]:
        return super().details(values) | {"loglik_se": 0.0}
