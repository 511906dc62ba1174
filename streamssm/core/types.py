"""Type aliases."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[Any]
# Values by name, each with a last axis of length 1, or n for n rows, particles or streams.
Batch = dict[str, NDArray[np.float64]]

# Data that comes from a file has no static type: whoever reads it checks it.
Json: TypeAlias = Any
# A snapshot of a saved object: JSON values, numeric arrays, models, other saved objects, and lists and dicts of them.
Tree = dict[str, Json]
Path = str | os.PathLike[str]

# What users may pass.
Observation: TypeAlias = ArrayLike | Sequence[float | None] | None
Inputs: TypeAlias = "Mapping[str, object] | pd.DataFrame | pd.Series | None"
Time: TypeAlias = "float | str | datetime.date | np.datetime64 | pd.Period"
TimesLike: TypeAlias = "ArrayLike | Sequence[Time] | pd.Index"
FrequencyLike: TypeAlias = (
    "str | float | tuple[str, float] | datetime.timedelta | np.timedelta64 | pd.DateOffset | None"
)
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
