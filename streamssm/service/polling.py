"""Follows a PromQL query: learns each new series from its history, and then takes every step, late if need be."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from streamssm.io.errors import InputError
from streamssm.io.prometheus import parse_prometheus
from streamssm.service import limits
from streamssm.service.client import CallError, Client
from streamssm.service.engine import Engine
from streamssm.service.labels import labels_of
from streamssm.service.series import Rows, Series
from streamssm.service.times import read_duration
from streamssm.service.watch import Watch

_MOST_STEPS = 10_000  # Prometheus refuses a range query of more than 11,000
_MOST_SAMPLES = 100_000  # in a reply, which bounds the memory
_LONGEST_CATCH_UP = 15 * limits.DAY  # Prometheus' default retention; a longer history takes its place
_PROBES = 24  # times at which the history is sampled, to find when a new series began


class _Reply(NamedTuple):
    rows: Rows
    warnings: list[str]


class Poller:
    """Times are microseconds, and multiples of the step. Every query is a range query, so none is ever skipped."""

    def __init__(self, engine: Engine, client: Client, name: str) -> None:
        self._engine, self._client, self._name, self._health = engine, client, name, engine.health[name]
        self._config = config = engine.configs[name]
        self._step = round(read_duration(config.step) * 1e3) * 1_000  # Prometheus counts milliseconds
        self._history = round(read_duration(config.history) * 1e6) // self._step * self._step
        self._delay = min(self._step / 1e6, 5.0) if config.delay is None else read_duration(config.delay)
        # The steps to ask for at once grow quickly up to a ceiling, which falls if a query proves too large.
        self._span, self._ceiling = 1, _MOST_STEPS

    async def run(self) -> None:
        while True:
            try:
                await self._poll()
            except Exception as error:  # a full disk, say, must not end the watch for good
                await self._health.back_off(error)

    async def _poll(self) -> None:
        """Takes the next steps, or waits for one."""
        step, due = self._step, round((time.time() - self._delay) * 1e6) // self._step * self._step
        cursor = await self._engine.change(self._name, lambda watch: watch.cursor)
        start = due if cursor is None else cursor + step
        start = max(start, due - max(self._history, _LONGEST_CATCH_UP * 10**6 // step * step))
        if start > due:
            await asyncio.sleep(min(start / 1e6 + self._delay - time.time(), 60) + 0.002)
            return
        end = min(due, start + (self._span - 1) * step)
        self._health.activity, self._health.progress = "catching up" if end < due else None, None
        reply = await self._query(start, end, step)

        def admit(watch: Watch) -> tuple[list[Series], list[str]]:
            watch.drop_unlearnt()
            if watch.cursor is None:
                watch.move_cursor(start - step)
            groups, problems = watch.plan(reply.rows.labels)
            return watch.admit(groups, learnt=not self._history), problems

        new, problems = await self._engine.change(self._name, admit)
        if new and self._history:
            await self._learn(new, start - step, is_few=len(new) * 2 < len(reply.rows.labels))

        def take(watch: Watch) -> list[str]:
            watch.move_cursor(end)
            refused = watch.take(reply.rows)
            if not reply.warnings:  # a series that a partial reply lacks may well exist
                watch.tick()
                watch.expire()
            return [f"a value was passed over: {reason}" for _, reason in refused[:1]]

        problems = [f"some series are left out: {problem}" for problem in problems]
        problems += await self._engine.change(self._name, take)
        self._health.warn(reply.warnings + problems + ["the query returns no series"] * (not reply.rows.labels))
        self._health.succeed(len(reply.rows.line))
        self._health.activity, self._health.progress = "catching up" if end < due else None, None

    async def _learn(self, new: Sequence[Series], last: int, is_few: bool) -> None:
        step, first = self._step, last - self._history + self._step
        self._health.activity, self._health.progress = "learning", 0.0
        if is_few and self._history > 2 * _PROBES * step:
            with suppress(CallError):
                first = max(first, await self._birth(new, last))
        start, charted_from = first, last - self._config.keep_points * step
        while start <= last:
            end = min(last, start + (self._span - 1) * step)
            try:
                rows = (await self._query(start, end, step)).rows
            except CallError as error:
                await self._health.back_off(error)
                continue
            await self._engine.change(self._name, partial(Watch.learn, rows=rows, charted_from=charted_from))
            self._health.succeed()
            start, self._health.progress = end + step, (end + step - first) / (last + step - first)
        await self._engine.change(self._name, lambda watch: watch.finish_learning(new))

    async def _birth(self, new: Sequence[Series], last: int) -> int:
        """A time before which these series had no values, from a coarse look at the history.

        A query gives all its series, and one that appears among many seldom has a past that is worth that cost.
        """
        stride = self._history // _PROBES // self._step * self._step
        rows = (await self._query(last - _PROBES * stride, last, stride)).rows
        wanted = {labels for series in new for labels in series.members}
        times = rows.time[np.array([labels in wanted for labels in rows.labels], bool)[rows.line]]
        return int(times.min()) - stride if len(times) else last + self._step

    async def _query(self, start: int, end: int, step: int) -> _Reply:
        times = {name: f"{value / 1e6:.3f}" for name, value in {"start": start, "end": end}.items()}
        form = {"query": self._config.query or "", "step": f"{step / 1e6:.15g}"} | times
        steps = (end - start) // step + 1
        try:
            status, body = await self._client.post("/api/v1/query_range", form)
            reply = await asyncio.to_thread(self._read, status, body, start, end)
        except CallError as error:
            if error.too_large:
                self._span = self._ceiling = max(steps // 2, 1)
            raise
        # A reply without series says nothing of how many the next may have.
        known = len(getattr(self._engine.watches.get(self._name), "series", ()))
        samples = limits.LEARNER_ROWS if self._config.has_priors else _MOST_SAMPLES
        fitting = samples // max(len(reply.rows.labels), known, 1)
        self._ceiling = min(self._ceiling + self._ceiling // 20 + 1, _MOST_STEPS)
        self._span = max(min(8 * self._span, fitting, self._ceiling), 1)
        return reply

    def _read(self, status: int, body: bytes, start: int, end: int) -> _Reply:
        if status != 200 and not (status in (400, 422, 503) and body.lstrip().startswith(b"{")):
            raise self._client.refusal(status)
        try:
            series, warnings = parse_prometheus(body)
        except InputError as error:
            raise CallError(self._client.quoted(str(error)), status, too_large=status != 200) from None
        line = np.repeat(np.arange(len(series)), [len(one.values) for one in series])
        times = np.concatenate([np.empty(0, "M8[us]"), *(one.time for one in series)]).astype(np.int64)
        values = np.concatenate([np.empty(0), *(one.values for one in series)])
        values[np.isinf(values)] = np.nan  # as from a division by zero
        asked = (times >= start) & (times <= end)  # a caching proxy may send more
        rows = Rows([labels_of(one.labels) for one in series], line[asked], times[asked], values[asked])
        return _Reply(rows, list(map(self._client.quoted, warnings)))
