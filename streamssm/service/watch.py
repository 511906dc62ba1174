"""One watch: its series, their monitors, and all that is saved about them. Only the writing thread changes it."""

import json
import math
import sqlite3
import time
from collections.abc import Iterable, Sequence

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.times import Times
from streamssm.core.types import Array
from streamssm.io.prometheus import series_text
from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.report import Event, Reports
from streamssm.runtime import Batch, KeyedState, Runner, Sink, Source, SQLiteStore
from streamssm.runtime.state import Result
from streamssm.service import limits
from streamssm.service.config import WatchConfig
from streamssm.service.incidents import Incidents
from streamssm.service.labels import Labels, check_size, digest
from streamssm.service.pauses import pauses_between
from streamssm.service.points import POINT, Point, Points
from streamssm.service.series import Rows, Series, member_names
from streamssm.service.times import as_date, read_time

# A restart takes the journal's rows again. Filters take them one by one, so their journal is shorter.
JOURNAL_ROWS, FILTER_JOURNAL_ROWS = 1_000_000, 20_000


class _Outcome(Source, Sink):
    """Gathers what a runner makes of a batch. Rows are known by their place in it."""

    def __init__(self) -> None:
        self.taken: list[tuple[Array, Reports]] = []
        self.refused: list[tuple[int, str]] = []

    def write(self, batch: Batch, result: Result) -> None:
        assert isinstance(result, Reports)
        self.taken.append((batch.rows.lines - 1, result))

    def refuse(self, row: Batch, error: DataError) -> None:
        self.refused.append((int(row.rows.lines[0]) - 1, str(error)))


class Watch:
    """Loads a watch from the database, and brings it into line with its configuration.

    A bank's monitors all have the same metrics, so a joint watch has a runner for each set of names. Any other watch
    has one, for no names. `cursor` is the last time that was taken from Prometheus, in microseconds.
    """

    def __init__(self, db: sqlite3.Connection, config: WatchConfig) -> None:
        self._db, self.config, self.name = db, config, config.name
        basis, options = json.dumps(config.basis), json.dumps(config.options, sort_keys=True)
        saved = db.execute("SELECT basis, options, cursor FROM watches WHERE name = ?", (self.name,)).fetchone()
        if saved is None or saved[0] != basis:
            erase_watch(db, self.name, "the watch was changed, and has started again")
            saved = basis, options, None
        self.cursor: int | None = saved[2]
        self._fresh_from = self.cursor or 0  # follows the cursor once its rows are in, for other threads
        db.execute("REPLACE INTO watches VALUES (?, ?, ?, ?, NULL)", (self.name, basis, options, self.cursor))

        self.series: dict[int, Series] = {}
        self._by_labels: dict[Labels, Series] = {}
        self._lines: dict[Labels, tuple[Series, int]] = {}
        self._runners: dict[tuple[str, ...], Runner] = {}
        for number, labels, members, learnt in db.execute(
            "SELECT number, labels, members, learnt FROM series WHERE watch = ?", (self.name,)
        ):
            self._hold(number, *_saved_labels(labels, members), bool(learnt))
        self.points = Points(db, self.name, config.keep_points, self.series)
        self.incidents = Incidents(db, self.name)
        # The newest time of a pushed row, and when it came. The service cannot hear rows while it is down.
        newest = max((latest[0].time for latest in self.points.latest.values() if latest), default=0)
        self._newest = newest / 1e6, time.monotonic()
        self.drop_unlearnt()
        for names in {series.names for series in self.series.values()}:
            state, bank = self._runner(names).state, self._bank(names)
            state.remove([key for key in state.keys if int(key) not in self.series])
            if saved[1] != options:
                bank.configure(**config.monitor_options())
                state.touch()
        self._reconcile()

    def _reconcile(self) -> None:
        """Makes the record agree with the monitors, as after a pause, or when a watch comes back to the file."""
        held = {
            (int(event.key or 0), event.id): event for names in self._runners for event in self._bank(names).incidents
        }
        self.incidents.end(self.incidents.open.keys() - held.keys(), "its monitor has it open no more")
        self._note_events([event for key, event in held.items() if key not in self.incidents.open], self._data_time())

    # Series.

    def _now(self) -> float:
        """The clock by which series expire. It stands still while Prometheus cannot be reached."""
        return time.time() if self.config.query is None or self.cursor is None else self.cursor / 1e6

    def _hold(self, number: int, labels: Labels, members: tuple[Labels, ...], learnt: bool) -> Series:
        names = () if self.config.join is None else member_names(labels, members)
        series = Series(number, digest(self.name, labels), labels, members, learnt, self._now(), names)
        self.series[number] = self._by_labels[labels] = series
        self._lines.update((member, (series, place)) for place, member in enumerate(members))
        return series

    def plan(self, lines: Sequence[Labels]) -> tuple[dict[Labels, list[Labels]], list[str]]:
        """The members of each series that these lines would start or add to, and why any others are left out."""
        join, groups, problems = self.config.join, dict[Labels, list[Labels]](), []
        for labels in [labels for labels in lines if labels not in self._lines]:
            try:
                check_size(labels)
            except ValueError as error:
                problems.append(str(error))
                continue
            shared = labels if join is None else tuple(pair for pair in labels if pair[0] in join)
            groups.setdefault(shared, []).append(labels)
        room, present = self.config.most_series - len(self._lines), set(lines) if groups else set()
        for shared, new in list(groups.items()):
            old = self._by_labels[shared].members if shared in self._by_labels else ()
            kept = old if len(old) + len(new) <= limits.JOINED_METRICS else [one for one in old if one in present]
            groups[shared] = members = sorted({*kept, *new})
            if len(members) > limits.JOINED_METRICS:
                problems.append(
                    f"{series_text(shared):.200} would join more than the limit of {limits.JOINED_METRICS} series"
                )
            elif len(members) - len(old) > room:
                problems.append(f"the watch would pass its limit of max_series = {self.config.most_series}")
            else:
                room -= len(members) - len(old)
                continue
            del groups[shared]
        return groups, list(dict.fromkeys(problems))

    def admit(self, groups: dict[Labels, list[Labels]], learnt: bool) -> list[Series]:
        """Starts the series of a plan. A joint series that gains a member starts again."""
        self.remove([self._by_labels[labels] for labels in groups if labels in self._by_labels], "a metric joined it")
        new = []
        for labels, members in groups.items():
            row = self.name, json.dumps(labels), json.dumps(members), learnt
            number = self._db.execute("INSERT INTO series VALUES (NULL, ?, ?, ?, ?)", row).lastrowid or 0
            self.points.start(number)
            new.append(self._hold(number, labels, tuple(members), learnt))
        return new

    def remove(self, gone: Sequence[Series], why: str) -> None:
        numbers = {series.number for series in gone}
        self.incidents.end((key for key in self.incidents.open if key[0] in numbers), why)
        for names in {series.names for series in gone}:
            self._runner(names).state.remove([series.key for series in gone if series.names == names])
        for series in gone:
            self._db.execute("DELETE FROM series WHERE number = ?", (series.number,))
            del self.series[series.number], self._by_labels[series.labels]
            self.points.forget(series.number)
            for member in series.members:
                del self._lines[member]
        for names in {series.names for series in gone} - {series.names for series in self.series.values() if gone}:
            del self._runners[names]
            _store(self._db, self.name, names).delete()

    def drop_unlearnt(self) -> None:
        """A series whose learning was cut short starts again when it is next seen."""
        self.remove([series for series in self.series.values() if not series.learnt], "")

    def current(self, series: Series) -> list[Point]:
        """The last point of each member; none if the series has gone stale in Prometheus. Any thread may ask."""
        points = list(self.points.latest.get(series.number, {}).values())
        return [point for point in points if point.time >= self._fresh_from]

    def expire(self) -> None:
        oldest = self._now() - self.config.expiry_seconds
        silent = [series for series in self.series.values() if series.learnt and series.heard < oldest]
        self.remove(silent, "the series fell silent, and has expired")

    # Monitors.

    def _runner(self, names: tuple[str, ...]) -> Runner:
        if names not in self._runners:
            rows = FILTER_JOURNAL_ROWS if self.config.model else JOURNAL_ROWS
            store = _store(self._db, self.name, names, limits.LEARNER_ROWS if self.config.has_priors else rows)
            start = store.load() or KeyedState(self.config.new_bank())
            self._runners[names] = Runner(start, store=store, commit_every=math.inf)
        return self._runners[names]

    def _bank(self, names: tuple[str, ...]) -> MonitorBank:
        bank = self._runner(names).state.item
        assert isinstance(bank, MonitorBank)
        return bank

    def save(self) -> None:
        """Adds the monitors' changes to the transaction."""
        for runner in self._runners.values():
            runner.commit()

    def move_cursor(self, cursor: int) -> None:
        self.cursor = cursor
        self._db.execute("UPDATE watches SET cursor = ? WHERE name = ?", (cursor, self.name))

    def learn(self, rows: Rows, charted_from: int) -> None:
        """Takes history for the series that have yet to learn, and opens no incident."""
        for names, numbers, times, y, _ in self._tables(rows, learnt=False):
            batch = self._batch(names, numbers, times, y)
            reports = self._bank(names).update(
                _values(names, y), batch.rows.keys, batch.times, errors="skip", silent=True
            )
            if times.max() >= charted_from:
                points = _points(numbers, times, reports)
                self.points.add(points[times >= charted_from].ravel())

    def finish_learning(self, new: Sequence[Series]) -> None:
        for series in new:
            series.learnt = True
            self._db.execute("UPDATE series SET learnt = 1 WHERE number = ?", (series.number,))
            if series.key in self._bank(series.names):
                self._runner(series.names).state.touch([series.key])

    def take(self, rows: Rows) -> list[tuple[int, str]]:
        """Takes the rows of known series. Returns the place of each that a filter refused, and the reason."""
        refused = []
        for names, numbers, times, y, places in self._tables(rows, learnt=True):
            paused = self._paused(numbers, times)
            runner, outcome = self._runner(names), _Outcome()
            runner.source, runner.sinks = outcome, [outcome]
            runner.take(self._batch(names, numbers, times, np.where(paused[:, None], np.nan, y)))
            refused += [(int(places[row]), reason) for row, reason in outcome.refused]
            charted = [np.empty(0, POINT)]
            for own, reports in outcome.taken:
                points = _points(numbers[own], times[own], reports)
                if not self.config.options.get("counter"):
                    points["value"] = y[own]  # a paused value is shown, though no monitor saw it
                charted.append(points.ravel())
                self._note_events(reports.events)
            self.points.add(np.frombuffer(b"".join(points.tobytes() for points in charted), POINT))
            now = self._now()
            for number in np.unique(numbers[~np.isnan(y).all(axis=1)]).tolist():
                self.series[number].heard = now
            if times.max() / 1e6 >= self._newest[0]:
                self._newest = min(times.max() / 1e6, time.time()), time.monotonic()
        self._fresh_from = self.cursor or 0
        return refused

    def tick(self) -> None:
        """Lets `absent_after` notice the series that have stopped."""
        if not self.config.absent_seconds:
            return
        now = self._data_time()
        for names, runner in self._runners.items():
            keys = [key for key in runner.state.keys if self.series[int(key)].learnt]
            if events := self._bank(names).tick(as_date(now), keys).events if keys else []:
                runner.state.touch({str(event.key) for event in events})
                self._note_events(events)
        self._reconcile()

    def _data_time(self) -> float:
        """How far the rows should have come by now."""
        newest, came = self._newest
        return self._now() if self.config.query else min(newest + time.monotonic() - came, time.time())

    def _paused(self, numbers: Array, times: Array) -> Array:
        """Which rows fall in a pause. Monitors get them as missing, since their own pauses cannot be ended early."""
        paused, seconds = np.zeros(len(times), bool), times / 1e6
        for pause in pauses_between(self._db, seconds.min(), seconds.max()):
            covered = [number for number in np.unique(numbers).tolist() if pause.covers(self.name, self.series[number])]
            paused |= np.isin(numbers, covered) & (seconds >= pause.start) & (seconds < pause.end)
        return paused

    def _note_events(self, events: Iterable[Event], now: float | None = None) -> None:
        """An absence is held back until it has lasted `absent_after` outside any pause."""
        for event in events:
            series = self.series[int(event.key or 0)]
            if event.kind == "absent" and (series.number, event.id) not in self.incidents.open:
                at = now or read_time(str(event.time))
                pauses = pauses_between(self._db, at - self.config.absent_seconds, at)
                if any(pause.covers(self.name, series) for pause in pauses):
                    continue
            self.incidents.note(series, event)

    def _tables(self, rows: Rows, learnt: bool) -> Iterable[tuple[tuple[str, ...], Array, Array, Array, Array]]:
        """For each bank: its names, and its rows' series, times, values (n, width) and places among `rows`."""
        banks: dict[tuple[str, ...], int] = {}
        lines = [
            (banks.setdefault(found[0].names, len(banks)), found[0].number, found[1])
            if found and found[0].learnt == learnt
            else (-1, 0, 0)
            for found in map(self._lines.get, rows.labels)
        ]
        bank_of, number_of, member_of = np.array(lines, np.int64).reshape(-1, 3)[rows.line].T
        for names, index in banks.items():
            places = np.flatnonzero(bank_of == index)
            if not len(places):
                continue
            if self.config.join is None:
                yield names, number_of[places], rows.time[places], rows.value[places, None], places
                continue
            places = places[np.lexsort((rows.time[places], number_of[places]))]
            numbers, times = number_of[places], rows.time[places]
            is_first = np.r_[True, (numbers[1:] != numbers[:-1]) | (times[1:] != times[:-1])]
            y = np.full((is_first.sum(), len(names)), np.nan)
            y[np.cumsum(is_first) - 1, member_of[places]] = rows.value[places]
            yield names, numbers[is_first], times[is_first], y, places[is_first]

    def _batch(self, names: tuple[str, ...], numbers: Array, times: Array, y: Array) -> Batch:
        distinct, index = np.unique(numbers, return_inverse=True)
        keys = np.array(list(map(str, distinct.tolist())), object)[index]
        return Batch.of(_values(names, y), keys, Times(times, True, self.config.timezone or 0))


def _values(names: tuple[str, ...], y: Array) -> dict[str, Array] | Array:
    return dict(zip(names, y.T, strict=True)) if names else y[:, 0]


def _saved_labels(labels: str, members: str) -> tuple[Labels, tuple[Labels, ...]]:
    """A series' own labels and those of its members, from their JSON."""
    own, *others = (tuple(map(tuple, pairs)) for pairs in [json.loads(labels), *json.loads(members)])
    return own, tuple(others)


def _points(numbers: Array, times: Array, reports: Reports) -> Array:
    """Of shape (n, width)."""
    points = np.empty(reports.bands.expected.shape, POINT)
    points["series"], points["time"], points["score"] = numbers[:, None], times[:, None], reports.score[:, None]
    points["member"], points["value"] = np.arange(np.size(points, 1)), reports.y.reshape(points.shape)
    points["expected"], points["lower"], points["upper"] = reports.bands
    return points


def _store(db: sqlite3.Connection, watch: str, names: tuple[str, ...], journal_rows: int = 0) -> SQLiteStore:
    return SQLiteStore(db, f"{watch}/{digest(names)}", journal_rows=journal_rows)


def erase_watch(db: sqlite3.Connection, name: str, why: str) -> None:
    """Closes a watch's incidents, and deletes what it has learnt."""
    incidents = Incidents(db, name)
    incidents.end(incidents.open, why)
    found = db.execute("SELECT labels, members FROM series WHERE watch = ?", (name,)).fetchall()
    joint = {member_names(*_saved_labels(*row)) for row in found}
    for names in {(), *joint}:
        _store(db, name, names).delete()
    db.execute("DELETE FROM points WHERE series IN (SELECT number FROM series WHERE watch = ?)", (name,))
    for table, column in {"series": "watch", "new_points": "watch", "watches": "name"}.items():
        db.execute(f"DELETE FROM {table} WHERE {column} = ?", (name,))
