"""A particle filter's pass over a whole series."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.handle import CloudHandle
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.filter import observed
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.models.families import Binomial, Gaussian, GaussianMixture, NegativeBinomial, Poisson
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.markov import MarkovSystem


class Taken(NamedTuple):
    """One row. The next overwrites `cloud` and `parents`, which is empty where each particle kept its own."""

    cloud: Cloud
    parents: Array
    step: Step
    logp: float


def chosen_proposal(system: System, proposal: str) -> str:
    """For "auto", guided where that is the optimal proposal, or the user's own."""
    if not isinstance(proposal, str) or proposal not in ("auto", "bootstrap", "guided"):
        raise ValueError(f"proposal must be 'auto', 'bootstrap' or 'guided', not {proposal!r}")
    if proposal != "auto":
        return proposal
    if isinstance(system, LinearSystem):
        return "guided" if isinstance(system.obs, Gaussian | GaussianMixture) else "bootstrap"
    template = system.template
    return "guided" if isinstance(template, MarkovSystem) and "proposal" in template.functions else "bootstrap"


def forward(f: ParticleFilter, y: Array, rows: Rows, corrections: bool = False, warns: bool = True) -> Iterator[Taken]:
    """The steps of a filter like `f`, which is not changed. With `corrections`, the cloud keeps its diffuse ones."""
    handle = CloudHandle(f)
    cloud = Cloud(handle.dynamics.dim, f.n_particles)
    cloud.keeps_correction = corrections
    for t, step in enumerate(rows):
        try:
            logp, parents = handle.assimilate(cloud, observed(y[t]), step, warns)
        except DataError as error:
            raise error.at(t) from None
        yield Taken(cloud, parents, step, logp)


def count_diffuse(system: System, series: Series) -> int:
    directions = dynamics_of(system).diffuse_after(None, series.rows.step(0), True)
    return 0 if directions is None else directions.shape[1]


def require_proper(system: System, series: Series) -> None:
    """Counts that all lie at one end of their range push a diffuse signal out for ever; a cloud would not show it."""
    if not (isinstance(system, LinearSystem) and isinstance(system.obs, Poisson | NegativeBinomial | Binomial)):
        return
    y, ends = series.observations, [np.zeros(1)]
    if isinstance(system.obs, Binomial):
        ends.append(system.obs_arguments(system.values(), series.rows)["trials"][:, None])
    if any(((y == end) | np.isnan(y)).all() for end in ends) and count_diffuse(system, series):
        raise ModelError("every count lies at the same end of its range, so a diffuse state has no law; give initial=")
