"""Type aliases."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ancestors = NDArray[np.int32]
Stream = tuple[np.uint64, np.uint64]
Seed = int | np.random.Generator | None
