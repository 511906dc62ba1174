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
from streamssm.models.families.compiled import LogDensity, compiled_density, pack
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
    addresses, packed = [0] * count, [np.empty((1, 0))] * count
    for j, (family, p) in matrices.observed.items():
        addresses[j], packed[j] = _laplace_address(density_of(family)), pack(family, p)
    return side_by_side([address or step_address(gaussian_step) for address in addresses], packed)


def side_by_side(addresses: list[int], packed: list[Array]) -> tuple[Array, Array]:
    """Each regime's kernel and number of arguments (K, 2), and those arguments (K, 1 or rows, the most of them)."""
    lengths, widths = zip(*(own.shape for own in packed), strict=True)
    arguments = np.zeros((len(packed), max(lengths), max(widths)))
    for table, own in zip(arguments, packed, strict=True):
        table[:, : own.shape[1]] = own
    return np.column_stack([addresses, widths]), arguments
