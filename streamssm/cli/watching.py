"""`streamssm watch`: the monitors that its flags ask for, and their events as JSON lines."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamssm.cli import methods, monitor_options, output, signals
from streamssm.cli.console import note
from streamssm.cli.streaming import Stream, Terminal, sample_of, streaming
from streamssm.cli.trace import Traces
from streamssm.cli.wording import in_flags, naming_flags
from streamssm.core.times import as_date
from streamssm.core.types import Array, Time, Tree
from streamssm.filters.base import Filter
from streamssm.io.messages import counted, quoted
from streamssm.models.base import BaseModel
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.report import Event, Reports
from streamssm.runtime import Batch, KeyedState, PerKey
from streamssm.runtime.spacing import Spacing
from streamssm.runtime.state import Item, Result

_TICK_SECONDS = 1.0


def run(args: argparse.Namespace) -> None:
    traces = None if args.plot is None else Traces(args.plot)
    with streaming(args, "watch") as stream:
        saved = stream.sample
        inner = saved.filter if isinstance(saved, Monitor | MonitorBank) else None
        model = stream.models.model if inner is None else inner.model
        if model is None:
            methods.refuse_method_flags(args)
        rules, changes = _rules(args, saved)
        with stream.source(model, dim=0) as source:
            table = source.table
            method = None if model is None else stream.method(model, bool(table.key_name))
            state = stream.state(source, _maker(stream, model, method, rules, bool(table.key_name)), model)
            for own in stream.states(state):
                _configure(own, changes)
                own.ticks = rules["absent_after"] is not None
            if changes:
                note(f"changed {in_flags(', '.join(changes))}, and kept all that was learnt")
            inner, every = getattr(sample_of(state.item), "filter", None), rules["false_alarm_every"]
            how = f"around the {methods.describe_method(*method, inner)}" if method else "that tunes itself"
            budget = every if isinstance(every, str) else f"{every:,.0f} rows"
            note(f"monitor {how}, with one false alarm in {budget}; reading {table.describe()}")
            output.continues_a_file(saved is not None)
            sink = _Events(_open_incidents(state.item), traces, args.scores)
            if state.ticks and table.live and table.has_dates:
                sink.move_clock = lambda now: stream.runner.tick(now)
            kept = methods.kept_flags(args, method[0]) | stream.models.kept() if method else {}
            try:
                stream.run(state, source, sink, kept)
                note(sink.tally())
            finally:
                if traces:
                    with signals.unhurried():
                        traces.draw(table.value_names)


def _rules(args: argparse.Namespace, saved: Item | None) -> tuple[Tree, Tree]:
    """All of the monitor's options, and those among them that differ from the saved monitor's."""
    before = dict(saved.options) if isinstance(saved, Monitor | MonitorBank) else {}
    before.pop("expire_after", None)
    given = monitor_options.given_rules(args, before)
    if args.false_alarm_every is not None:
        given["false_alarm_every"] = args.false_alarm_every
    with naming_flags():
        rules = Monitor(**before | given).options
    return rules, {name: rules[name] for name in given if before and rules[name] != before[name]}


def _maker(
    stream: Stream, model: BaseModel | None, method: tuple[str, str] | None, rules: Tree, has_keys: bool
) -> Callable[[Spacing], Item]:
    def make(spacing: Spacing) -> Item:
        def filter_of(own: BaseModel | None) -> Filter | None:
            return None if own is None or method is None else methods.build_filter(own, method[0], stream.args, spacing)

        with naming_flags():
            if not has_keys:
                return Monitor(filter_of(model), **rules)
            bank = MonitorBank(filter=filter_of(model), **rules)
            for key, own in stream.models.models().items():
                bank[key] = Monitor(filter_of(own), **rules)
            return bank

    return make


def _configure(state: KeyedState, changes: Tree) -> None:
    if changes:
        item = state.item
        for monitor in (item.blank, *item.items.values()) if isinstance(item, PerKey) else (item,):
            assert isinstance(monitor, Monitor | MonitorBank)
            with naming_flags():
                monitor.configure(**changes)
        state.touch()


def _open_incidents(item: Item) -> list[Event]:
    if isinstance(item, PerKey):
        return [replace(event, key=key) for key in item for event in _open_incidents(item[key])]
    if isinstance(item, Monitor):
        return [item.incident] if item.incident else []
    return item.incidents if isinstance(item, MonitorBank) else []


class _Events(Terminal):
    """With `move_clock`, time goes on from the last rows' at the pace of the wall clock while no row comes."""

    move_clock: Callable[[Time], None] | None = None

    def __init__(self, incidents: list[Event], traces: Traces | None, with_scores: bool) -> None:
        self._open = {(incident.key, incident.id) for incident in incidents}
        self._incidents, self._last, self._traces, self._with_scores = 0, "", traces, with_scores
        self._recent: Batch | None = None
        self._heard = self._moved = 0.0

    def write(self, batch: Batch, result: Result) -> None:
        assert isinstance(result, Reports)
        if self._with_scores:
            output.write_json_lines(_scores(batch, result))
            self._count(result.events)
        else:
            self.announce(result.events)
        rows = batch.rows
        value = result.y[-1] if result.y.ndim == 1 else result.y[-1, result.leading[-1]]
        last = f"{'' if rows.keys is None else f'{rows.keys[-1]} '}{value:.6g}"
        self._last = f"; last {last}, expected {result.expected[-1]:.6g}, score {result.score[-1]:.1f}"
        if self._traces:
            self._traces.add(rows, result)
        if self.move_clock:
            self._recent = Batch.join([self._recent, batch[-3:]])[-3:] if self._recent else batch[-3:]
            self._heard = self._moved = time.monotonic()
        self.rows += len(batch)

    def announce(self, events: Sequence[Event]) -> None:
        output.write_json_lines(event.to_dict() for event in events)
        self._count(events)

    def _count(self, events: Sequence[Event]) -> None:
        for event in events:
            self._incidents += event.status == "opened"
            (self._open.discard if event.status == "closed" else self._open.add)((event.key, event.id))

    def tick(self) -> None:
        times, now = self._recent.times if self._recent else None, time.monotonic()
        if self.move_clock and times and now >= self._moved + _TICK_SECONDS:
            self._moved = now
            last = int(np.sort(times.values)[(len(times.values) - 1) // 2])  # the median passes over one wrong date
            self.move_clock(as_date(last + round(1e6 * (now - self._heard)), times.zone))
        super().tick()

    def forget(self, keys: Sequence[str]) -> None:
        gone = set(keys)
        for key, number in [pair for pair in self._open if pair[0] in gone]:
            self._open.remove((key, number))
            note(f"the key {quoted(str(key))} has expired while its incident {number} was open")

    def status(self) -> str:
        return self.tally() + self._last

    def tally(self) -> str:
        return f"{counted(self.rows, 'row')}, {counted(self._incidents, 'incident')}, {len(self._open)} still open"


def _scores(batch: Batch, result: Reports) -> Iterator[Tree]:
    """A record for each row. For a vector, the value and the band are objects by the metrics' names."""

    def cells(values: Array) -> list[object]:
        if batch.names is None:
            return values.ravel().tolist()
        return [dict(zip(batch.names, row, strict=True)) for row in values.tolist()]

    rows, times = batch.rows, batch.times
    columns = {} if rows.keys is None else {"key": rows.keys.tolist()}
    if times is not None:
        stamps = times.values.tolist()
        columns["time"] = [as_date(stamp, times.zone).isoformat() for stamp in stamps] if times.dated else stamps
    columns |= {"value": cells(result.y)} | {name: cells(band) for name, band in result.bands._asdict().items()}
    columns |= {"score": result.score.tolist(), "alarm": result.alarm.tolist(), "events": [[] for _ in result.score]}
    for row, event in zip(result.event_rows.tolist(), result.events, strict=True):
        columns["events"][row].append(event.to_dict())
    return (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
