"""Square roots of covariance matrices."""

import numpy as np

from streamssm.core.types import Array


def noise_factor(cov: Array) -> Array:
    """L with L @ L.T = cov, for semi-definite matrices (m, m, n); lower triangular, whatever the units of each row."""
    work, factor = np.array(cov), np.zeros(cov.shape)
    for j in range(len(cov)):
        pivot = np.where(work[j, j] > 1e-14 * cov[j, j], work[j, j], np.inf)
        factor[j:, j] = work[j:, j] / np.sqrt(pivot)
        work[j:, j:] -= factor[j:, j, None] * factor[j:, j]
    return factor
