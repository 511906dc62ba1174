"""What `streamssm filter` does with each batch of rows."""

import argparse
import sys
from typing import Any

import numpy as np

from streamssm.cli import methods, output
from streamssm.cli.console import note
from streamssm.cli.per_key import PerKey, sample_of
from streamssm.cli.spacing import Spacing
from streamssm.cli.state import StateFile
from streamssm.cli.stream import Stream
from streamssm.core.types import Array
from streamssm.io import writers
from streamssm.io.keyed import Keyed
from streamssm.io.table import Chunk, Table


class Filtering(Stream):
    def __init__(
        self, args: argparse.Namespace, table: Table, state: StateFile, models: Keyed, method: tuple[str, str]
    ) -> None:
        self._models, self._model, self._method = models, models.model, method[0]
        self._has_header = False
        is_bank = table.key_name and hasattr(state.item, "keys")
        self._steps = dict(zip(state.item.keys, state.item.steps.tolist(), strict=True)) if is_bank else {}
        super().__init__(args, table, state, methods.kept_flags(args, method[0]) | models.kept())
        item = self.build(Spacing()) if self.item is None else self.item
        note(f"{methods.describe_method(*method, sample_of(item))}; reading {table.describe()}")

    def build(self, spacing: Spacing) -> Any:
        def make(model: Any) -> Any:
            return methods.build_filter(model, self._method, self.args, **spacing._asdict())

        one = make(self._model)
        if not self.table.key_name:
            return one
        if methods.is_banked(self._model, self._method, self.args):
            return self._models.bank(spacing)
        return PerKey(one, {key: make(model) for key, model in self._models.models().items()})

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
        columns = [item for name, values in observed.items() for item in writers.spread(name, values, entries)]
        columns += [("logp", result.logp), *zip(self._model.state_names, result.mean.T, strict=True)]
        if self.args.sd:
            sds = np.sqrt(np.maximum(result.var.T, 0))
            columns += [(f"{name}.sd", sd) for name, sd in zip(self._model.state_names, sds, strict=True)]
        columns += [
            item for name, values in getattr(result, "details", {}).items() for item in writers.spread(name, values)
        ]
        labels = {"time": self.time_texts(self._steps_of(chunk, result) if chunk.time is None else chunk.time)}
        if chunk.keys is not None:
            labels = {"key": writers.csv_texts(chunk.keys), **labels}
        if not self._has_header:
            self._has_header = True
            if not output.continues_a_file(self.resumed):
                output.write_header(writers.distinct([*labels, *(name for name, _ in columns)]))
        output.write_rows(list(labels.values()), np.column_stack([values for _, values in columns]))
