"""What `streamssm watch` does with each batch of rows."""

import argparse
from typing import Any

import streamssm
from streamssm._types import Array
from streamssm.cli import methods, output
from streamssm.cli.console import counted, note
from streamssm.cli.errors import CommandError
from streamssm.cli.spacing import Spacing
from streamssm.cli.state import StateFile
from streamssm.cli.stream import Stream
from streamssm.cli.table import Chunk, Table
from streamssm.cli.trace import Traces

_EVERY = 5_000.0


class Watching(Stream):
    def __init__(
        self,
        args: argparse.Namespace,
        table: Table,
        state: StateFile,
        model: Any,
        method: tuple[str, str] | None,
        traces: Traces | None,
    ) -> None:
        self._model, self._method, self._traces = model, method, traces
        self._every = state.item.false_alarm_every if state.item is not None else args.false_alarm_every or _EVERY
        self._incidents, self._open, self._last = 0, set[tuple[Any, int]](), ""
        kept = methods.kept_flags(args, method[0]) if method else {}
        super().__init__(args, table, state, kept | {"false_alarm_every": self._every}, any_order=model is None)
        monitor = self.build(Spacing()) if self.item is None else self.item
        around = f"around the {methods.describe_method(*method, monitor.filter)}" if method else "that tunes itself"
        note(f"monitor {around}, with one false alarm in {self._every:,.0f} rows; reading {table.describe()}")
        still_open = monitor.incidents if table.key_name else filter(None, [monitor.incident])
        self._open = {(incident.key, incident.id) for incident in still_open}
        output.continues_a_file(self.resumed)

    def find_spacing(self, time: Array | None, keys: Array | None) -> Spacing | None:
        return Spacing() if self._model is None else super().find_spacing(time, keys)

    def build(self, spacing: Spacing) -> Any:
        inner = self._method and methods.build_filter(self._model, self._method[0], self.args, **spacing._asdict())
        try:
            if self.table.key_name:
                return streamssm.MonitorBank(false_alarm_every=self._every)
            return streamssm.Monitor(inner, self._every)
        except ValueError as error:
            raise CommandError(methods.in_flags(str(error))) from None

    def take(self, chunk: Chunk) -> Any:
        if chunk.keys is None:
            return self.item.run(chunk.y, chunk.inputs or None, self.times(chunk))
        return self.item.update(chunk.y, chunk.keys, self.times(chunk))

    def answer(self, chunk: Chunk, result: Any) -> None:
        output.write_json_lines(event.to_dict() for event in result.events)
        for event in result.events:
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
