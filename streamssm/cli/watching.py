"""What `streamssm watch` does with each batch of rows."""

import argparse
from dataclasses import replace
from typing import Any

import streamssm
from streamssm.cli import methods, output
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.per_key import PerKey, sample_of
from streamssm.cli.spacing import Spacing
from streamssm.cli.state import StateFile
from streamssm.cli.stream import Stream
from streamssm.cli.trace import Traces
from streamssm.core.types import Array
from streamssm.io.keyed import Keyed
from streamssm.io.messages import counted
from streamssm.io.table import Chunk, Table

_EVERY = 5_000.0


class Watching(Stream):
    def __init__(
        self,
        args: argparse.Namespace,
        table: Table,
        state: StateFile,
        models: Keyed,
        method: tuple[str, str] | None,
        traces: Traces | None,
    ) -> None:
        self._models, self._model, self._method, self._traces = models, models.model, method, traces
        self._every = getattr(sample_of(state.item), "false_alarm_every", args.false_alarm_every or _EVERY)
        self._incidents, self._open, self._last = 0, set[tuple[Any, int]](), ""
        kept = methods.kept_flags(args, method[0]) | models.kept() if method else {}
        super().__init__(args, table, state, kept | {"false_alarm_every": self._every}, any_order=self._model is None)
        monitor = self.build(Spacing()) if self.item is None else self.item
        around = (
            f"around the {methods.describe_method(*method, sample_of(monitor).filter)}"
            if method
            else "that tunes itself"
        )
        note(f"monitor {around}, with one false alarm in {self._every:,.0f} rows; reading {table.describe()}")
        self._open = {(incident.key, incident.id) for incident in _open_incidents(monitor)}
        output.continues_a_file(self.resumed)

    def find_spacing(self, time: Array | None, keys: Array | None) -> Spacing | None:
        return Spacing() if self._model is None else super().find_spacing(time, keys)

    def build(self, spacing: Spacing) -> Any:
        def make(model: Any) -> Any:
            return self._method and methods.build_filter(model, self._method[0], self.args, **spacing._asdict())

        inner, own = make(self._model), {key: make(model) for key, model in self._models.models().items()}
        try:
            if self.table.key_name and inner is None:
                return streamssm.MonitorBank(false_alarm_every=self._every)
            one = streamssm.Monitor(inner, self._every)
            monitors = {key: streamssm.Monitor(f, self._every) for key, f in own.items()}
            return PerKey(one, monitors) if self.table.key_name else one
        except ValueError as error:
            raise CommandError(methods.in_flags(str(error))) from None

    def take(self, item: Any, chunk: Chunk) -> Any:
        if chunk.keys is None:
            return item.run(chunk.y, chunk.inputs or None, self.times(chunk))
        return item.update(chunk.y, chunk.keys, self.times(chunk))

    def answer(self, chunk: Chunk, result: Any) -> None:
        events = result.events
        if chunk.keys is not None and isinstance(self.item, PerKey):
            events = [replace(event, key=chunk.keys[0]) for event in events]
        output.write_json_lines(event.to_dict() for event in events)
        for event in events:
            self._incidents += event.status == "opened"
            (self._open.discard if event.status == "closed" else self._open.add)((event.key, event.id))
        if chunk.y.ndim == 1:
            key = "" if chunk.keys is None else f"{chunk.keys[-1]} "
            self._last = (
                f"; last {key}{chunk.y[-1]:.6g}, expected {result.expected[-1]:.6g}, score {result.score[-1]:.1f}"
            )
        if self._traces:
            self._traces.add(chunk, result)

    def status(self) -> str:
        return self._tally() + self._last

    def _tally(self) -> str:
        return f"{counted(self.rows, 'row')}, {counted(self._incidents, 'incident')}, {len(self._open)} still open"

    def follow(self) -> None:
        try:
            super().follow()
            note(self._tally())
        finally:
            if self._traces:
                self._traces.draw(self.table.value_names[0])


def _open_incidents(item: Any) -> list[Any]:
    if isinstance(item, PerKey):
        return [replace(own.incident, key=key) for key, own in item.items.items() if own.incident]
    return item.incidents if isinstance(item, streamssm.MonitorBank) else [item.incident] if item.incident else []
