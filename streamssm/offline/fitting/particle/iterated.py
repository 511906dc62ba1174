"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which take a random walk. Filtering selects among them, and the swarm that one
pass leaves starts the next, with a smaller walk.
"""

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.filter import RESAMPLE, observed
from streamssm.offline.fitting.space import Space
from streamssm.particles import Generator, resample
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._random import PURPOSES, root_key

# New values cost more than a step, so the walk waits for a resampling, or for this share of the series.
_LONGEST_WAIT = 0.1
_OPENING = 0.25  # the share of the walk's variance that comes before the first row, for parameters of the start


def filter_swarm(
    dynamics: Dynamics,
    space: Space,
    series: Series,
    swarm: Array,
    walk: Array,
    guided: bool,
    with_prior: bool,
    rng: np.random.Generator,
) -> Array:
    """One pass. `swarm` (size, n) holds points of `space`, and `walk` (size,) each coordinate's sd over the series."""
    n, root, normals = swarm.shape[1], root_key(rng), Generator(root_key(rng))
    cloud, waited = Cloud(dynamics.dim, n), _OPENING
    for t, (y, step) in enumerate(zip(series.observations, series.rows, strict=True)):
        key, parents = root + t * PURPOSES, NO_PARENTS
        if cloud.is_uneven(0.5):
            parents = cloud.resample("systematic", key + RESAMPLE)
            swarm = swarm.take(parents, axis=1)
        if parents.size or waited >= _LONGEST_WAIT:
            swarm = swarm + (walk * np.sqrt(waited))[:, None] * normals.standard_normal(swarm.shape)
            dynamics, waited = dynamics.with_values(space.batch(swarm)), 0.0
        if with_prior and not t:
            cloud.restore(cloud.state, np.zeros(n) + space.log_prior(dynamics.values), started=False)
        cloud.propagate(dynamics, observed(y), step, key, parents, guided)
        cloud.commit()
        waited += (1 - _OPENING) / len(series)
    return swarm.take(resample(cloud.weights(), n, seed=rng), axis=1)
