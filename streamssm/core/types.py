"""Type aliases."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd

    from streamssm.core.series import Series

Array = NDArray[Any]
# Values by name, each with a last axis of length 1, or n for n rows, particles or streams.
Batch = dict[str, NDArray[np.float64]]

# Data that comes from a file has no static type: whoever reads it checks it.
Json: TypeAlias = Any
# A snapshot of a saved object: JSON values, numeric arrays, models, other saved objects, and lists and dicts of them.
Tree = dict[str, Json]
Path = str | os.PathLike[str]

# What users may pass.
Observation: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, ArrayLike | None] | None
Observations: TypeAlias = Union[ArrayLike, Iterable[Observation], "Series"]
Inputs: TypeAlias = Union[Mapping[str, object], "pd.DataFrame", "pd.Series", None]
Time: TypeAlias = Union[float, str, datetime.date, np.datetime64, "pd.Period"]
TimesLike: TypeAlias = Union[ArrayLike, Sequence[Time], "pd.Index"]
FrequencyLike: TypeAlias = Union[str, float, tuple, datetime.timedelta, np.timedelta64, "pd.DateOffset", None]
Late: TypeAlias = FrequencyLike  # a number of steps, or a duration
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
