"""Gibbs sampling with forward filtering and backward sampling (Carter and Kohn 1994; Frühwirth-Schnatter 1994)."""

from typing import cast

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.gaps import one_by_one
from streamssm.filters.learning.conjugate import Conjugacy, PathFeatures, noise_scales
from streamssm.filters.learning.statistics import NO_SCALES, Statistics
from streamssm.filters.smc.algebra import plain
from streamssm.models.families import StudentT
from streamssm.models.matrices import apply
from streamssm.models.part import acting_class
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.sampling.chain import Settings, singly
from streamssm.offline.sampling.exact import KalmanChain


def is_scale_mixture(system: System) -> bool:
    """Whether the noise is Student's t, which is Gaussian given a scale for each observation."""
    return isinstance(system, ComponentSystem) and acting_class(system.obs) is StudentT


def signal_of(system: LinearSystem, values: Batch, rows: Rows, path: Array) -> Array:
    """(signal_dim, rows), for a path (rows + 1, m)."""
    design, offset = system.measure(values, rows)
    return apply(design, path[1:].T) + offset


def draw_scales(
    system: LinearSystem, values: Batch, y: Array, rows: Rows, path: Array, rng: np.random.Generator
) -> Array:
    """Of Student t noise given the path, (rows, obs_dim)."""
    return plain(noise_scales(y.T - signal_of(system, values, rows, path), system.obs_arguments(values, rows), rng).T)


def path_statistics(
    conjugacy: Conjugacy,
    features: PathFeatures,
    values: Batch,
    y: Array,
    rows: Rows,
    path: Array,
    rng: np.random.Generator,
) -> Statistics:
    """The sufficient statistics of one path (rows + 1, m)."""
    statistics, system = conjugacy.empty(1), cast(LinearSystem, conjugacy.system)
    scales = draw_scales(system, values, y, rows, path, rng) if conjugacy.heavy else NO_SCALES
    features.add(statistics, plain(path[..., None]), 0, scales)
    return statistics


class ConjugateSteps:
    """Draws the parameters that have conjugate priors, given a path."""

    def __init__(self, conjugacy: Conjugacy, y: Array, rows: Rows) -> None:
        self.conjugacy, self._y, self._rows = conjugacy, y, rows
        self._features: PathFeatures | None = None

    def draw(self, values: Batch, path: Array, scales: Array, rng: np.random.Generator) -> Batch:
        conjugacy = self.conjugacy
        if not conjugacy.equations:
            return values
        if self._features is None or conjugacy.rest:
            given = conjugacy.values | {name: values[name] for name in conjugacy.rest}
            self._features = PathFeatures(conjugacy, given, self._y, self._rows)
        statistics = conjugacy.empty(1)
        self._features.add(statistics, plain(path[..., None]), 0, scales)
        return conjugacy.draw(values, statistics, rng)


class Gibbs(KalmanChain):
    """For Gaussian noise, and for Student's t as a scale mixture (Carlin, Polson and Stoffer 1992).

    Parameters with no conjugate step take Metropolis steps: those of the t family given the path, and the others with
    the path integrated out.
    """

    def __init__(self, system: LinearSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        conjugacy, self._heavy = Conjugacy(system), not system.is_gaussian
        if system.whole_steps and conjugacy.equations:
            self.y, self.rows = one_by_one(self.y, self.rows)
        self._conjugate = ConjugateSteps(conjugacy, self.y, self.rows)
        self._scales = np.ones(self.y.shape) if self._heavy else NO_SCALES

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        conjugacy = self._conjugate.conjugacy
        family = [p.name for p in self.system.obs.declared.values() if self._heavy and p.name in conjugacy.rest]
        self._set_variances(conjugacy.values)
        self._collapsed = self._walk([name for name in conjugacy.rest if name not in family], self._tries())
        self._given_path = self._walk(family, 2)
        self.values = values or self._likely_values(singly(self._as_if_gaussian) if self._heavy else self._target)
        if self._heavy and path is not None:
            self._scales = draw_scales(self.system, self.values, self.y, self.rows, path, self.rng)
        self._set_variances(self.values)

    def _as_if_gaussian(self, values: Batch) -> float:
        self._set_variances(values)
        return self._logliks(values, 1)[0]

    def _set_variances(self, values: Batch) -> None:
        if self._heavy:
            var = self.system.obs_arguments(values, self.rows)["var"]
            self.variances = plain((var[:, None] / np.square(self._scales))[..., None])

    def sweep(self) -> None:
        if self._collapsed:
            self._collapsed.forget()
            self.values = self._collapsed.step(self.values, self._target)[0]
        self._path = self._draw_path()[..., 0]
        if self._given_path:
            self._given_path.forget()
            self.values = self._given_path.step(self.values, singly(self._family_loglik))[0]
        if self._heavy:
            self._scales = draw_scales(self.system, self.values, self.y, self.rows, self._path, self.rng)
        self.values = self._conjugate.draw(self.values, self._path, self._scales, self.rng)
        self._set_variances(self.values)

    def _family_loglik(self, values: Batch) -> float:
        signal = signal_of(self.system, values, self.rows, self._path)
        return self.system.obs.log_density(self.y.T, signal, self.system.obs_arguments(values, self.rows)).sum()

    def path(self) -> Array:
        return self._path
