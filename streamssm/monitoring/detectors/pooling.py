"""The detectors of a vector: each metric's statistics pooled by their root mean square, and the two joint distances."""

import math

from streamssm._jit.as_written import inline, routine
from streamssm.core.types import Array
from streamssm.monitoring.detectors import joint
from streamssm.monitoring.detectors.errors import DETECTORS, OUTLIER, gain_at
from streamssm.monitoring.forecasters.baseline import SEASONAL, STEP
from streamssm.monitoring.settings import Record

SWEEPS = 4  # of Gauss-Seidel over the missing metrics
WILD = 10.0  # the knee of the other detectors, which are there to see one metric alone


@inline
def softened(z: float, knee: float) -> float:
    """z itself up to the knee, and then ever less, so that one wild metric does not speak for a whole vector."""
    return z if abs(z) < knee else math.copysign(knee * math.sqrt(1 + 2 * math.log(abs(z) / knee)), z)


@routine
def pool(statistics: Array, own: Array, covariances: Array, settings: Record) -> None:
    """Puts each detector's statistic in the even entries of `statistics`, and the joint ones at 1 and 3."""
    width, present = len(own), 0
    for i in range(2 * DETECTORS):
        statistics[i] = 0.0
    for j in range(width):
        covariances[0, -1, j] = covariances[1, -1, j] = 0.0
        if own[j].present:
            e, present = own[j].errors, present + 1
            for k in range(DETECTORS):
                statistics[2 * k] += softened(e.z[k], settings.pooling_knee if k == OUTLIER else WILD) ** 2
            covariances[0, -1, j] = softened(e.z[STEP], settings.error_bound)
            covariances[1, -1, j] = softened(e.error[SEASONAL] / e.sd[SEASONAL], settings.error_bound)
    for k in range(DETECTORS):
        statistics[2 * k] = math.sqrt(statistics[2 * k] / present)
    for k in range(joint.KINDS):
        statistics[2 * k + 1] = joint.distance(covariances[k])
        for sweep in range(SWEEPS * width if present < width else 0):
            if not own[sweep % width].present:
                statistics[2 * k + 1] = joint.impute(covariances[k], sweep % width)


@routine
def learn(covariances: Array, age: float, refactorise: bool, settings: Record) -> None:
    """Adds the present errors to the covariances, with less weight if one of them is beyond the bound."""
    for k in range(len(covariances)):
        largest = settings.error_bound
        for j in range(covariances.shape[2]):
            largest = max(largest, abs(covariances[k, -1, j]))
        joint.learn(covariances[k], gain_at(age, settings.memory), (settings.error_bound / largest) ** 2)
        if refactorise:
            joint.factorise(covariances[k], min(age, settings.memory))
