"""What `streamssm filter` does with each batch of rows."""

import argparse
import sys
from typing import Any

import numpy as np

import streamssm
from streamssm._types import Array
from streamssm.cli import methods, output
from streamssm.cli.console import note
from streamssm.cli.per_key import PerKey, sample_of
from streamssm.cli.spacing import Spacing
from streamssm.cli.state import StateFile
from streamssm.cli.stream import Stream
from streamssm.cli.table import Chunk, Table
from streamssm.models.system import is_gaussian


class Filtering(Stream):
    def __init__(
        self, args: argparse.Namespace, table: Table, state: StateFile, model: Any, method: tuple[str, str]
    ) -> None:
        self._model, self._method = model, method[0]
        self._has_header = False
        is_bank = table.key_name and hasattr(state.item, "keys")
        self._steps = dict(zip(state.item.keys, state.item.steps.tolist(), strict=True)) if is_bank else {}
        super().__init__(args, table, state, methods.kept_flags(args, method[0]))
        item = self.build(Spacing()) if self.item is None else self.item
        note(f"{methods.describe_method(*method, sample_of(item))}; reading {table.describe()}")

    def build(self, spacing: Spacing) -> Any:
        one = methods.build_filter(self._model, self._method, self.args, **spacing._asdict())
        if not self.table.key_name:
            return one
        is_banked = self._method == ("kalman" if is_gaussian(self._model) else "laplace") and not self.args.option
        return streamssm.Bank(self._model, **spacing._asdict()) if is_banked else PerKey(one)

    def take(self, item: Any, chunk: Chunk) -> Any:
        if chunk.keys is None:
            return item.run(chunk.y, chunk.inputs, self.times(chunk), interval=self.args.interval)
        return item.run(chunk.y, chunk.keys, chunk.inputs, self.times(chunk), interval=self.args.interval)

    def status(self) -> str:
        return "" if sys.stdout.isatty() else super().status()

    def _steps_of(self, chunk: Chunk, result: Any) -> Array:
        """The times of rows that have none: each stream counts its own from 0."""
        if chunk.keys is None or isinstance(self.item, PerKey):
            return result.time
        steps = []
        for key in chunk.keys:
            steps.append(self._steps.get(key, 0))
            self._steps[key] = steps[-1] + 1
        return np.array(steps)

    def answer(self, chunk: Chunk, result: Any) -> None:
        entries = self.table.value_names
        observed = {"y": chunk.y, "forecast": result.forecast, "lower": result.lower, "upper": result.upper}
        columns = [item for name, values in observed.items() for item in _spread(name, values, entries)]
        columns += [("logp", result.logp), *zip(self._model.state_names, result.mean.T, strict=True)]
        if self.args.sd:
            sds = np.sqrt(np.maximum(result.var.T, 0))
            columns += [(f"{name}.sd", sd) for name, sd in zip(self._model.state_names, sds, strict=True)]
        columns += [item for name, values in getattr(result, "details", {}).items() for item in _spread(name, values)]
        labels = {"time": self.time_texts(self._steps_of(chunk, result) if chunk.time is None else chunk.time)}
        if chunk.keys is not None:
            labels = {"key": output.csv_texts(chunk.keys), **labels}
        if not self._has_header:
            self._has_header = True
            if not output.continues_a_file(self.resumed):
                output.write_header(_distinct([*labels, *(name for name, _ in columns)]))
        output.write_rows(list(labels.values()), np.column_stack([values for _, values in columns]))


def _spread(name: str, values: Array, entries: list[str] | None = None) -> list[tuple[str, Array]]:
    """One column for each entry of a vector or a matrix."""
    if values[0].size == 1:
        return [(name, values.ravel())]
    entries = entries or [".".join(map(str, place)) for place in np.ndindex(values.shape[1:])]
    return [
        (f"{name}.{entry}", column) for entry, column in zip(entries, values.reshape(len(values), -1).T, strict=True)
    ]


def _distinct(names: list[str]) -> list[str]:
    seen: set[str] = set()
    for i, name in enumerate(names):
        names[i] = f"{name}.estimate" if name in seen else name
        seen.add(name)
    return names
