"""What every sampler is, and where it begins."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import lane
from streamssm.filters.learning.unknowns import Unknowns, chosen
from streamssm.models.systems.base import System
from streamssm.models.systems.built import BuiltSystem
from streamssm.offline.fitting.space import as_batch
from streamssm.offline.fitting.starts import rough_values
from streamssm.offline.sampling.walk import Target, Walk
from streamssm.particles._random import root_key

SomeSystem = TypeVar("SomeSystem", bound=System)
_CANDIDATES = 24
STILL_DIFFUSE = "the data leave some state diffuse, so it has no draws; give initial=, or more data"


class Settings(NamedTuple):
    """What a sampler is told. `n_particles` is None for its own choice, and `traces` says whether paths are wanted."""

    warmup: int
    n_particles: int | None = None
    traces: bool = False
    guided: bool = False


class Chain(ABC, Generic[SomeSystem]):
    """One Markov chain. `values` holds all of the model's, each with a last axis of length 1."""

    values: Batch
    n_particles: int | None = None

    def __init__(self, system: SomeSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        self.system, self.series, self.rng, self.warmup = system, series, rng, settings.warmup
        self.y, self.rows = series.observations, series.rows
        self.unknowns = Unknowns(system, "mcmc")
        self.walks: list[Walk] = []

    @abstractmethod
    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        """Starts from these values, and this path if the chain keeps one; by default from likely ones."""

    @abstractmethod
    def sweep(self) -> None:
        """One step of the chain."""

    @abstractmethod
    def path(self) -> Array:
        """States (1 + len(self.rows), m) that go with the current values; slot 0 is the start."""

    @property
    def acceptance(self) -> float | None:
        """The share of Metropolis steps after the warm-up that moved, if the chain takes any."""
        return float(np.mean([walk.acceptance for walk in self.walks])) if self.walks else None

    def regime_probs(self) -> Array | None:
        """For a Switching model: 1 for the regime of each of the series' rows, and 0 for the others."""
        return None

    def _key(self) -> int:
        return root_key(self.rng)

    def _walk(self, names: list[str] | None, tries: int, noisy: bool = False, repeats: int = 1) -> Walk | None:
        unknowns = Unknowns(self.system, "mcmc", names)
        if not unknowns.size:
            return None
        self.walks.append(Walk(unknowns, self.rng, self.warmup * repeats, tries, noisy))
        return self.walks[-1]

    def _likely_values(self, target: Target) -> Batch:
        """The best of some draws from the priors, and of points between them and a rough guess from the data."""
        unknowns, n = self.unknowns, _CANDIDATES
        drawn = unknowns.draw(n, self.rng)
        z, guess = unknowns.points(drawn, n), unknowns.points(as_batch(rough_values(self.system, self.series)), 1)
        between = guess + (z - guess) * np.minimum(np.geomspace(1e-3, 30, n), 1)
        z = np.where(np.isfinite(guess), between, z)
        values = unknowns.values(z)
        priors = unknowns.log_prior(z, values)
        values = unknowns.known | chosen(priors > -np.inf, values, drawn)
        log_posteriors = np.nan_to_num(priors + target(values, n), nan=-np.inf, neginf=-np.inf)
        if log_posteriors.max() == -np.inf:
            raise DataError(
                "the data are impossible at every starting value that was tried; check the model and priors"
            )
        # A little of each candidate's luck keeps the chains' starts apart.
        best = int((log_posteriors + 3 * self.rng.gumbel(size=n)).argmax())
        return {name: value.copy() for name, value in lane(values, best).items()}

    def given_rows(self) -> Array:
        """Which of its rows are the series' own, and not the steps of a gap."""
        counts = np.ceil(np.maximum(self.series.rows.dt, 1)).astype(np.int64)
        return np.arange(len(self.rows)) if len(self.rows) == len(self.series) else counts.cumsum() - 1


def concrete(system: SomeSystem, values: Batch) -> tuple[SomeSystem, Batch]:
    """The system that runs at these values, and its own values: for a `Parametric` model, what its function builds."""
    if not isinstance(system, BuiltSystem):
        return system, values
    built = system.each(values)[0]
    return built, built.values()


def singly(loglik: Callable[[Batch], float]) -> Target:
    """A target from a function of one set of values. Those from which a `Parametric` builds nothing are impossible."""

    def target(values: Batch, n: int) -> Array:
        logliks, failure = np.full(n, -np.inf), None
        for i in range(n):
            try:
                logliks[i] = loglik(lane(values, i))
            except ModelError as error:
                failure = error
        if failure is not None and n == _CANDIDATES and logliks.max() == -np.inf:
            raise failure
        return logliks

    return target
