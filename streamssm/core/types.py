"""Type aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Values by name, each with a last axis of length 1, or n for n rows, particles or streams.
Batch = dict[str, NDArray[np.float64]]
