"""The step of each regime: Kalman's for a Gaussian family, and for another that of the Laplace filter."""

import math
from functools import cache

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm._jit.lanes import address
from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.steps import step
from streamssm.kernels.kalman.mixtures import gaussian_step, step_address
from streamssm.kernels.kalman.workspace import AUGMENTED, SEEN, view
from streamssm.models.families import Family
from streamssm.models.families.compiled import LogDensity, compiled_density
from streamssm.models.regimes import RegimeTables


def density_of(family: Family) -> LogDensity:
    if (density := compiled_density(family)) is None:
        raise ModelError(
            f"a regime with {type(family).__name__} observations has no compiled density, which this method needs; "
            "use ParticleFilter, a learner, or mcmc"
        )
    return density


@cache
def _laplace_address(density: LogDensity) -> int:
    @kernel
    def laplace_step(work: Array, moves: int, arguments: Array) -> float:
        """Leaves y in place for the regime's next branch."""
        k = view(address(work))
        k.flags[AUGMENTED] = 0
        logp = step(address(work), moves != 0, density, arguments)
        k.flags[SEEN] = 0
        for i in range(k.p):
            k.y[i] = k.whitened_y[i]
            k.flags[SEEN] += not math.isnan(k.y[i])
        return logp

    return step_address(laplace_step)


@cache
def _all_gaussian(count: int) -> tuple[Array, Array]:
    return np.tile([step_address(gaussian_step), 0], (count, 1)), np.empty((count, 1, 0))


def compiled_families(matrices: RegimeTables) -> tuple[Array, Array]:
    """The `families` that the kernels of `mixtures` take."""
    count = len(matrices.chain)
    if not matrices.observed:
        return _all_gaussian(count)
    packed = {j: density_of(family).pack(p) for j, (family, p) in matrices.observed.items()}
    steps, arguments = (
        np.zeros((count, 2), np.int64),
        np.zeros((count, *map(max, *(a.shape for a in packed.values()), (0, 0)))),
    )
    for j in range(count):
        if j in packed:
            steps[j] = _laplace_address(density_of(matrices.observed[j].family)), packed[j].shape[1]
            arguments[j, :, : steps[j, 1]] = packed[j]
        else:
            steps[j, 0] = step_address(gaussian_step)
    return steps, arguments
