"""`streamssm filter`: the filters that its flags ask for, and their results as CSV."""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamssm.cli import inputs, methods, output
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.streaming import Terminal, sample_of, streaming
from streamssm.core.types import Array
from streamssm.filters.banks.bank import Bank
from streamssm.filters.base import Filter
from streamssm.filters.output import RunResult
from streamssm.io import writers
from streamssm.io.messages import counted
from streamssm.models.systems.base import bind
from streamssm.monitoring.report import Reports
from streamssm.runtime import Batch, KeyedState, PerKey, TableSource
from streamssm.runtime.batch import key_list
from streamssm.runtime.spacing import Spacing
from streamssm.runtime.state import Item, Result


def run(args: argparse.Namespace) -> None:
    with streaming(args, "filter") as stream:
        model = stream.sample.model if isinstance(stream.sample, Filter | Bank) else stream.models.model
        if model is None:
            raise CommandError('filter needs a model, such as --model "level(var=1) + gaussian(var=10)"')
        models = stream.models._replace(model=model)
        with stream.source(model) as source:
            has_keys = bool(source.table.key_name)
            method, reason = stream.method(model, has_keys)

            def make(spacing: Spacing) -> Item:
                one = methods.build_filter(model, method, args, spacing)
                if not has_keys:
                    return one
                if methods.is_banked(model, method, args):
                    return models.bank(*spacing)
                own = {
                    key: methods.build_filter(of_key, method, args, spacing) for key, of_key in models.models().items()
                }
                return PerKey(one, {**own})

            state = stream.state(source, make, model)
            state.interval = args.interval
            note(f"{methods.describe_method(method, reason, sample_of(state.item))}; reading {source.table.describe()}")
            names = output.headers(bind(model).shown_states(inputs.series_in(source.table)), args.use_names)
            sink = _Rows(state, source, names, args.sd, stream.saved is not None)
            stream.run(state, source, sink, methods.kept_flags(args, method) | models.kept())


class _Rows(Terminal):
    def __init__(
        self, state: KeyedState, source: TableSource, state_names: list[str], with_sd: bool, is_resumed: bool
    ) -> None:
        self._state_names = state_names
        self._state, self._source, self._with_sd, self._is_resumed = state, source, with_sd, is_resumed
        self._counted: Bank | None = None
        self._counts = Counter[str]()

    def status(self) -> str:
        return "" if sys.stdout.isatty() else counted(self.rows, "row")

    def write(self, batch: Batch, result: Result) -> None:
        assert not isinstance(result, Reports)
        rows, entries, names = batch.rows, self._source.table.value_names, self._state_names
        observed = {"y": rows.y, "forecast": result.forecast, "lower": result.lower, "upper": result.upper}
        columns = [item for name, values in observed.items() for item in writers.spread(name, values, entries)]
        columns += [("logp", result.logp), *zip(names, result.mean.T, strict=True)]
        if self._with_sd:
            columns += zip([f"{name}.sd" for name in names], np.sqrt(np.maximum(result.var.T, 0)), strict=True)
        if isinstance(result, RunResult):
            columns += [item for name, values in result.details.items() for item in writers.spread(name, values)]
        times = self._steps(batch, result) if rows.time is None else rows.time
        labels = {"time": output.time_texts(times, self._source.table, self._state.spacing.freq)}
        if rows.keys is not None:
            labels = {"key": writers.csv_texts(rows.keys), **labels}
        if not self.rows and not output.continues_a_file(self._is_resumed):
            output.write_header(writers.distinct([*labels, *(name for name, _ in columns)]))
        output.write_rows(list(labels.values()), np.column_stack([values for _, values in columns]))
        self.rows += len(batch)

    def _steps(self, batch: Batch, result: Result) -> Array:
        """The times of rows that have none: each stream counts its own from 0."""
        if isinstance(result, RunResult):
            return result.time
        bank, keys = self._state.item, key_list(batch.rows)
        if bank is not self._counted and isinstance(bank, Bank):  # it has taken this batch already
            self._counted, self._counts = bank, Counter(dict(zip(self._state.keys, bank.steps.tolist(), strict=True)))
            self._counts.subtract(keys)
        steps = []
        for key in keys:
            steps.append(self._counts[key])
            self._counts[key] += 1
        return np.array(steps)

    def forget(self, keys: Sequence[str]) -> None:
        for key in keys:
            del self._counts[key]
