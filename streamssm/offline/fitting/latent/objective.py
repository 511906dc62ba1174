"""The likelihoods that `fit` maximises for a family that is not Gaussian."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.models.families import Multinomial, Volatility
from streamssm.models.matrices import Start, noise_factor
from streamssm.models.simulation import draw_paths
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import by_row, distinct_moves
from streamssm.offline.fitting.gaussian.degenerate import check_constant
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from streamssm.offline.fitting.latent.starts import first_values
from streamssm.offline.fitting.objective import Details, Estimate, Objective
from streamssm.offline.fitting.space import Values, column
from streamssm.offline.fitting.starts import rough_values
from streamssm.offline.smoothing.latent.density import Density, FamilyDensity, density_of
from streamssm.offline.smoothing.latent.likelihoods import default_likelihood, has_heavy_tails, propagated_loglik
from streamssm.offline.smoothing.latent.newton import ENOUGH, KINKS, SignalMode, find_mode, signal_mode
from streamssm.offline.smoothing.latent.prior import Prior
from streamssm.offline.smoothing.latent.proposal import Proposal

_CERTAIN = 1e-4  # counts this likely under a fit are all at an end of their range


class LaplaceObjective(Objective[LinearSystem]):
    """Laplace's approximation (Davis and Rodriguez-Yam 2005). Each search for the mode starts from the last one.

    As in `loglik`, `n_draws` and `seed` matter only to the likelihoods that simulate.
    """

    def __init__(self, system: LinearSystem, series: Series, *, n_draws: int | None = None, seed: Seed = None) -> None:
        super().__init__(system, series)
        self._near: SignalMode | None = None
        self._direct = not system.is_built
        if self._direct and system.free and isinstance(system.obs, Volatility) and not np.nan_to_num(series.y).any():
            raise DataError("every value of y is 0, which leaves no volatility to estimate")

    def loglik_of(self, peak: SignalMode) -> float:
        return peak.loglik

    def loglik(self, values: Batch) -> float:
        return self.loglik_of(self.peak(values))

    def parts(self, values: Batch) -> tuple[Prior, Density]:
        if self._direct:
            return Prior.of(self.system, self.series, values), self._density(values)
        system = self.system_at(values)
        return Prior.of(system, self.series), density_of(system, self.series)

    def peak(self, values: Batch) -> SignalMode:
        return self._peak(*self.parts(values))

    def _peak(self, prior: Prior, density: Density) -> SignalMode:
        peak = find_mode(prior, density, self._near)
        if not peak.converged and self._near is not None:
            peak = find_mode(prior, density)
        if not peak.converged:
            raise ModelError(f"the search for the states' mode does not converge there; {KINKS}")
        # With several modes, a warm start would make the likelihood depend on the order of the calls.
        self._near = peak if peak.terms.concave else None
        return peak

    def _density(self, values: Batch) -> Density:
        return self._known_density or density_of(self.system, self.series, values)

    @cached_property
    def _known_density(self) -> Density | None:
        unknown = any(p.free for p in self.system.obs.declared.values())
        return None if unknown else density_of(self.system, self.series, self.system.known)

    def logliks(self, values: Batch, n: int) -> Array:
        """The moves and the start are built for all n at once, and the design only when its own values change."""
        system, rows = self.system, self.series.rows
        if not self._direct or len((moved := distinct_moves(system, rows))[0]) > 1:
            return super().logliks(values, n)
        built = self.guarded(lambda v: (system.move(v, moved[0]), system.initial_law(v, rows.part(0, 1))), values, None)
        if built is None:
            return super().logliks(values, n)
        move, (mean, cov, diffuse) = [*map(by_row, built[0])], built[1]

        def one(i: int) -> float:
            own = column(values, i)
            moving = *(table[i : i + 1] if len(table) > 1 else table for table in move), moved[1]
            law = column({"mean": mean, "cov": cov}, i)
            start = Start(law["mean"], law["cov"], diffuse)
            design, offset = map(by_row, system.measure(own, rows))
            return self.loglik_of(
                self._peak(Prior(system, self.series, moving, design, offset, start), self._density(own))
            )

        return np.array([self.guarded(one, i, -math.inf) for i in range(n)])

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        if method == "mle":
            check_constant(self.system, self.series)
        found = super().estimate(method, max_iter, tol, starts)
        if method == "mle" and not found.failure:
            discrete = self.system.obs.discrete
            if discrete and found.loglik > -_CERTAIN and not self.n_diffuse:
                found.failure = "the likelihood has no maximum, as when all counts are 0; give priors and method='map'"
        return found

    @classmethod
    def better_for(cls, system: System) -> str | None:
        return "ep" if cls is LaplaceObjective and default_likelihood(cast(LinearSystem, system)) == "ep" else None

    def better_at(self, values: Batch) -> str | None:
        """A user's family shows its heavy tails by a density that is not concave at the mode."""
        if type(self) is not LaplaceObjective or not has_heavy_tails(peak := self.peak(values)):
            return None
        return "ep" if peak.density.entrywise else "importance"

    def details(self, values: Batch) -> Details:
        names = self.peak(values).unidentified if self.n_diffuse else ()
        return {"unidentified_states": ", ".join(names)} if names else {}

    def no_start(self, values: Values) -> ModelError:
        """An improper posterior is the fault of the data, whatever the start."""
        return ModelError(self.refusal) if "improper" in self.refusal else super().no_start(values)

    def starts(self) -> list[Values]:
        return first_values(self.system, self.series)

    @cached_property
    def n_diffuse(self) -> int:
        system = self.system_at(self.batch(rough_values(self.system, self.series)))
        return int(system.initial_law(system.values(), self.series.rows.part(0, 1)).diffuse.sum())

    def resample(self, kind: str, rng: np.random.Generator) -> Array:
        """Diffuse states start at their mode: unlike a Gaussian family's, these laws change with the level."""
        system, y, rows = self.system.concrete(), self.series.observations, self.series.rows
        peak, values = signal_mode(system, self.series), system.values()
        mean, cov, diffuse = peak.prior.start
        first = mean + noise_factor(cov)[..., 0] @ rng.standard_normal(mean.shape)
        if peak.prior.is_diffuse:
            first[diffuse, 0] = Proposal(peak).smoothed.mean[0, diffuse]
        inputs = {name: np.nan_to_num(given, nan=1.0) for name, given in rows.inputs.items()}
        rows = Rows(rows.index, rows.dt, inputs, rows.count, rows.timeline)
        _, signal, drawn = (array[..., 0] for array in draw_paths(system, values, rows, first, rng))
        if isinstance(system.obs, Multinomial):  # the likelihood takes each row's total as given
            drawn = system.obs.sample(signal.T, {"trials": np.nansum(y, axis=1)}, rng).T
        return np.where(np.isnan(y), np.nan, drawn)


class RefinedObjective(LaplaceObjective):
    """A dearer likelihood, whose search starts where Laplace's ends."""

    def starts_for(self, method: str) -> list[Values]:
        laplace, starts = LaplaceObjective(self.system, self.series), self.starts()
        found = self.guarded(
            lambda s: laplace.estimate("map" if method == "map" else "mle", 100, 1e-4, s), starts, None
        )
        return starts if found is None or found.failure else [found.values]


class PropagationObjective(RefinedObjective):
    """Where the mode cannot be reached, as at a kink, the sweeps start from the search's first step instead."""

    _max_iter = ENOUGH

    def _peak(self, prior: Prior, density: Density) -> SignalMode:
        peak = find_mode(prior, density, self._near, self._max_iter)
        self._near = peak if peak.converged and peak.terms.concave else None
        if not peak.converged and isinstance(density, FamilyDensity) and density.entrywise:
            self._max_iter = 1
        return peak

    def loglik_of(self, peak: SignalMode) -> float:
        return propagated_loglik(peak)


class ExactObjective(GaussianObjective):
    """Under a Gaussian family each of these likelihoods is the exact one."""

    def __init__(
        self, system: LinearSystem, series: Series, *, n_draws: int | None = None, restarts: int = 0, seed: Seed = 0
    ) -> None:
        super().__init__(system, series, restarts=restarts, seed=seed)

    def details(self, values: Batch) -> Details:
        return super().details(values) | {"loglik_se": 0.0}
