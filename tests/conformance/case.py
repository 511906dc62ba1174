"""A filter, a model and data that suit it. Each cases_*.py beside this file has a list `CASES` of them."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

ROWS = 30


@dataclass
class Case:
    """`make(model, **options)` builds the filter, and passes on history, freq and snap. Seed it if it is random.

    Data are simulated from the model, unless `y` has `ROWS` rows. `inputs` have `ROWS` rows each.
    """

    name: str
    make: Callable[..., Any]
    model: Any
    y: Any = None
    inputs: dict = field(default_factory=dict)
    outside_support: Any = None  # an observation that the family refuses
    own_code: bool = False  # the model has functions or classes that `load` needs back
    gaps: bool = True  # a gap of whole steps is allowed
    repeats: bool = True  # so is a second measurement at the same time
    deterministic: bool = True

    def filter(self, **options):
        return self.make(self.model, **options)

    def data(self):
        if self.y is None:
            self.y = self.model.simulate(ROWS, inputs=self.inputs or None, seed=5).y
        return np.array(self.y, float)

    def at(self, rows):
        """The inputs of one row, or of a slice."""
        return {name: np.asarray(values)[rows] for name, values in self.inputs.items()} or None

    def feed(self, f, start, stop):
        y = self.data()
        return [f.update(y[t], self.at(t)) for t in range(start, stop)]


def all_cases():
    files = sorted(Path(__file__).parent.glob("cases_*.py"))
    return [case for file in files for case in importlib.import_module(f"tests.conformance.{file.stem}").CASES]
