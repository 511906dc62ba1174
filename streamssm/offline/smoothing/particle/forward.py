"""A particle filter's pass over a whole series."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.smc.dynamics import dynamics_of
from streamssm.filters.smc.filter import observed
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.filters.smc.weighted import Cloud
from streamssm.models.families import Binomial, Gaussian, GaussianMixture, NegativeBinomial, Poisson
from streamssm.models.systems.tables import is_linear
from streamssm.particles._random import PURPOSES


class Taken(NamedTuple):
    """One row. The next overwrites `cloud` and `parents`, which is empty where each particle kept its own."""

    cloud: Cloud
    parents: Array
    step: Step
    logp: float


def chosen_proposal(model: Any, proposal: str) -> str:
    """For "auto", guided where that is the optimal proposal, or the user's own."""
    if not isinstance(proposal, str) or proposal not in ("auto", "bootstrap", "guided"):
        raise ValueError(f"proposal must be 'auto', 'bootstrap' or 'guided', not {proposal!r}")
    if proposal != "auto":
        return proposal
    if is_linear(model):
        return "guided" if isinstance(model.obs, Gaussian | GaussianMixture) else "bootstrap"
    return "guided" if "proposal" in getattr(getattr(model, "_template", model), "_functions", ()) else "bootstrap"


def forward(f: ParticleFilter, y: Array, rows: Rows, slides: bool = False, warns: bool = True) -> Iterator[Taken]:
    """The steps of a filter like `f`, which is not changed. With `slides`, the cloud keeps how diffuse states slid."""
    cloud = Cloud(f._dynamics.dim, f.n_particles)
    cloud.keeps_slide = slides
    for t, step in enumerate(rows):
        try:
            logp, parents = f._prepare(cloud, observed(y[t]), step, f._root + step.count * PURPOSES)
        except DataError as error:
            raise error.at(t) from None
        if warns:
            cloud.warn_if_collapsed()
        cloud.commit()
        yield Taken(cloud, parents, step, logp)


def count_diffuse(model: Any, series: Series) -> int:
    flat = dynamics_of(model).flat_after(None, series.rows.step(0), True)
    return 0 if flat is None else flat.shape[1]


def require_proper(model: Any, series: Series) -> None:
    """Counts that all lie at one end of their range push a diffuse signal out for ever; a cloud would not show it."""
    if not (is_linear(model) and isinstance(model.obs, Poisson | NegativeBinomial | Binomial)):
        return
    y, ends = series.observations, [np.zeros(1)]
    if isinstance(model.obs, Binomial):
        ends.append(model._obs_arguments(model._values(), series.rows)["trials"][:, None])
    if any(((y == end) | np.isnan(y)).all() for end in ends) and count_diffuse(model, series):
        raise ModelError("every count lies at the same end of its range, so a diffuse state has no law; give initial=")
