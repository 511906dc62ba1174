"""Five small real series, for examples and first tries. SOURCES.md, beside the files, gives their credits.

>>> from streamssm import datasets
>>> nile = datasets.nile()
>>> len(nile.y), int(nile.time[0]), float(nile.y[0])
(100, 1871, 1120.0)
"""

import csv
from dataclasses import dataclass, field
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.extras import needing
from streamssm.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Dataset", "flu", "nile", "nyse", "polio", "seatbelts"]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A bundled series.

    Attributes
    ----------
    name, description : str
    y : array of shape (n,)
    time : array of shape (n,)
        Whole numbers, or `datetime64` days.
    inputs : dict of arrays
        The series that go with it, by name.
    """

    name: str
    description: str
    y: Array = field(repr=False)
    time: Array = field(repr=False)
    inputs: dict[str, Array] = field(repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time, with the column `y` and then the inputs. Needs pandas."""
        with needing("pandas", "to_pandas()"):
            import pandas as pd

        return pd.DataFrame({"y": self.y, **self.inputs}, index=pd.Index(self.time, name="time"))


def _load(name: str, file: str, time_type: str, description: str) -> Dataset:
    lines = resources.files(__name__).joinpath(file).read_text(encoding="utf-8").splitlines()
    header, *rows = csv.reader(lines)
    time, y, *inputs = (np.array(column) for column in zip(*rows, strict=True))
    named = {key: column.astype(float) for key, column in zip(header[2:], inputs, strict=True)}
    return Dataset(name, description, y.astype(float), time.astype(time_type), named)


def nile() -> Dataset:
    """The Nile's yearly flow at Aswan, 1871 to 1970: 100 values, whose level drops after 1898 (Cobb, 1978)."""
    return _load("nile", "nile.csv", "int64", "Yearly flow of the Nile at Aswan, 1871-1970")


def nyse() -> Dataset:
    """2,000 daily returns of the New York Stock Exchange, 1984 to 1991, as fractions (Shumway and Stoffer).

    `time` counts trading days from 1. The crash of 19 October 1987 is the least value.
    """
    return _load("nyse", "nyse.csv", "int64", "Daily returns of the New York Stock Exchange, 1984-1991")


def polio() -> Dataset:
    """Monthly counts of polio cases in the United States, 1970 to 1983: 168 values (Zeger, 1988).

    With t = 1, ..., 168 the inputs are `intercept`, `trend` = (t − 73)/1000, `cos12` and `sin12` of 2π(t − 1)/12, and
    `cos6` and `sin6` of 2π(t − 1)/6.
    """
    return _load("polio", "polio.csv", "datetime64[D]", "Monthly polio cases in the United States, 1970-1983")


def flu() -> Dataset:
    """Monthly deaths from pneumonia and influenza per 10,000 people in the United States, 1968 to 1978: 132 values.

    From Shumway and Stoffer.
    """
    return _load("flu", "flu.csv", "datetime64[D]", "Monthly US pneumonia and influenza deaths per 10,000, 1968-1978")


def seatbelts() -> Dataset:
    """Car drivers killed or seriously injured each month in Great Britain, 1969 to 1984: 192 values (Harvey, 1989).

    The inputs are `petrol_price` and `law`, which is 1 from February 1983, once seat belts were compulsory.
    """
    description = "Monthly car drivers killed or seriously injured in Great Britain, 1969-1984"
    return _load("seatbelts", "uk_seatbelts.csv", "datetime64[D]", description)
