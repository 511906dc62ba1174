"""`streamssm watch`: the monitors that its flags ask for, and their events as JSON lines."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from streamssm.cli import methods, output, signals
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.streaming import Terminal, sample_of, streaming
from streamssm.cli.trace import Traces
from streamssm.cli.wording import in_flags
from streamssm.io.messages import counted, quoted
from streamssm.models.base import BaseModel
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.report import Event, Reports
from streamssm.runtime import Batch, PerKey
from streamssm.runtime.spacing import Spacing
from streamssm.runtime.state import Item, Result


def run(args: argparse.Namespace) -> None:
    traces = None if args.plot is None else Traces(args.plot)
    with streaming(args, "watch") as stream:
        saved = stream.sample
        inner = getattr(saved, "filter", None)
        model = stream.models.model if inner is None else inner.model
        every = getattr(saved, "false_alarm_every", args.false_alarm_every or 5_000.0)
        if model is None:
            methods.refuse_method_flags(args)
        with stream.source(model) as source:
            has_keys = bool(source.table.key_name)
            if model is None and len(source.table.value_names) > 1:
                raise CommandError("without --model the monitor watches one column; name only one with --column")
            method = model and stream.method(model, has_keys)

            def make(spacing: Spacing) -> Item:
                def around(own: BaseModel | None) -> Monitor:
                    return Monitor(None if own is None else methods.build_filter(own, method[0], args, spacing), every)

                if has_keys and model is None:
                    return MonitorBank(false_alarm_every=every)
                if not has_keys:
                    return around(model)
                return PerKey(around(model), {key: around(own) for key, own in stream.models.models().items()})

            try:
                state = stream.state(source, make, model)
            except ValueError as error:
                raise CommandError(in_flags(str(error))) from None
            inner = getattr(sample_of(state.item), "filter", None)
            how = f"around the {methods.describe_method(*method, inner)}" if method else "that tunes itself"
            note(f"monitor {how}, with one false alarm in {every:,.0f} rows; reading {source.table.describe()}")
            output.continues_a_file(saved is not None)
            sink, name = _Events(_open_incidents(state.item), traces), source.table.value_names[0]
            try:
                stream.run(
                    state, source, sink, methods.kept_flags(args, method[0]) | stream.models.kept() if method else {}
                )
                note(sink.tally())
            finally:
                if traces:
                    with signals.unhurried():
                        traces.draw(name)


class _Events(Terminal):
    def __init__(self, incidents: list[Event], traces: Traces | None) -> None:
        self._open = {(incident.key, incident.id) for incident in incidents}
        self._incidents, self._last, self._traces = 0, "", traces

    def write(self, batch: Batch, result: Result) -> None:
        assert isinstance(result, Reports)
        output.write_json_lines(event.to_dict() for event in result.events)
        for event in result.events:
            self._incidents += event.status == "opened"
            (self._open.discard if event.status == "closed" else self._open.add)((event.key, event.id))
        rows = batch.rows
        if rows.y.ndim == 1:
            last = f"{'' if rows.keys is None else f'{rows.keys[-1]} '}{result.y[-1]:.6g}"
            self._last = f"; last {last}, expected {result.expected[-1]:.6g}, score {result.score[-1]:.1f}"
        if self._traces:
            self._traces.add(rows, result)
        self.rows += len(batch)

    def forget(self, keys: Sequence[str]) -> None:
        gone = set(keys)
        for key, number in sorted(pair for pair in self._open if pair[0] in gone):
            self._open.remove((key, number))
            note(f"the key {quoted(key)} has expired while its incident {number} was open")

    def status(self) -> str:
        return self.tally() + self._last

    def tally(self) -> str:
        return f"{counted(self.rows, 'row')}, {counted(self._incidents, 'incident')}, {len(self._open)} still open"


def _open_incidents(item: Item) -> list[Event]:
    if isinstance(item, PerKey):
        return [replace(event, key=key) for key in item for event in _open_incidents(item[key])]
    if isinstance(item, Monitor):
        return [item.incident] if item.incident else []
    return item.incidents if isinstance(item, MonitorBank) else []
