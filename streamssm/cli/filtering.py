"""What `streamssm filter` does with each batch of rows."""

import argparse
import sys
from typing import Any

import numpy as np

from streamssm._types import Array
from streamssm.cli import methods, output
from streamssm.cli.console import note
from streamssm.cli.spacing import Spacing
from streamssm.cli.state import StateFile
from streamssm.cli.stream import Stream
from streamssm.cli.table import Chunk, Table


class Filtering(Stream):
    def __init__(
        self, args: argparse.Namespace, table: Table, state: StateFile, model: Any, method: tuple[str, str]
    ) -> None:
        self._model, self._method = model, method[0]
        self._has_header = False
        super().__init__(args, table, state, methods.kept_flags(args, method[0]))
        item = self.build(Spacing()) if self.item is None else self.item
        note(f"{methods.describe_method(*method, item)}; reading {table.describe()}")

    def build(self, spacing: Spacing) -> Any:
        build = methods.build_bank if self.table.key_name else methods.build_filter
        return build(self._model, self._method, self.args, **spacing._asdict())

    def take(self, chunk: Chunk) -> Any:
        if chunk.keys is None:
            return self.item.run(chunk.y, chunk.inputs, self.times(chunk), interval=self.args.interval)
        return self.item.run(chunk.y, chunk.keys, chunk.inputs, self.times(chunk), interval=self.args.interval)

    def status(self) -> str:
        return "" if sys.stdout.isatty() else super().status()

    def answer(self, chunk: Chunk, result: Any) -> None:
        entries = self.table.value_names
        observed = {"y": chunk.y, "forecast": result.forecast, "lower": result.lower, "upper": result.upper}
        columns = [item for name, values in observed.items() for item in _spread(name, values, entries)]
        columns += [("logp", result.logp), *zip(self._model.state_names, result.mean.T, strict=True)]
        if self.args.sd:
            sds = np.sqrt(np.maximum(result.var.T, 0))
            columns += [(f"{name}.sd", sd) for name, sd in zip(self._model.state_names, sds, strict=True)]
        columns += [item for name, values in result.details.items() for item in _spread(name, values)]
        labels = {"time": self.time_texts(result.time if chunk.time is None else chunk.time)}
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
