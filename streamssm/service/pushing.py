"""Rows that are pushed as JSON lines. A request is taken whole or refused whole."""

import hashlib
import math
import sqlite3
import time
from functools import lru_cache

import msgspec
import numpy as np

from streamssm.core.types import Tree
from streamssm.service.engine import Engine
from streamssm.service.labels import Labels, check_name, check_size, labels_of
from streamssm.service.limits import Refusal
from streamssm.service.series import Rows
from streamssm.service.times import LAST_TIME, read_time
from streamssm.service.watch import Watch

_MOST_CACHED_BYTES = 512


class _Row(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    value: float | None
    labels: msgspec.Raw = msgspec.Raw(b"{}")  # left as text, which many rows share
    time: float | str | None = None


_DECODER = msgspec.json.Decoder(_Row)


def _read_labels(text: bytes) -> Labels:
    try:
        labels = labels_of(msgspec.json.decode(text, type=dict[str, str]))
    except msgspec.ValidationError:
        raise ValueError('labels must be an object whose values are text, such as {"shop": "7"}') from None
    check_size(labels)
    for name, _ in labels:
        check_name(name)
    return labels


_cached_labels = lru_cache(50_000)(_read_labels)


def _read(body: bytes) -> Rows:
    rows, now = _DECODER.decode_lines(body), time.time()
    texts: dict[bytes, int] = {}
    line = np.array([texts.setdefault(bytes(row.labels), len(texts)) for row in rows], np.intp)
    labels = [(_cached_labels if len(text) <= _MOST_CACHED_BYTES else _read_labels)(text) for text in texts]
    given = [row.time for row in rows]
    known: dict[object, object] = {
        one: now if one is None else read_time(one) for one in set(given) if not isinstance(one, float)
    }
    seconds = np.array([known.get(one, one) for one in given] if known else given, float)
    for wrong in seconds[~((seconds >= 0) & (seconds < LAST_TIME))][:1].tolist():
        read_time(wrong)
    values = np.array([math.nan if row.value is None else row.value for row in rows], float)
    return Rows(labels, line, np.round(seconds * 1e6).astype(np.int64), values)


def read_rows(body: bytes) -> Rows:
    body = body.removeprefix(b"\xef\xbb\xbf")
    try:
        return _read(body)
    except (ValueError, RecursionError):
        # Halving finds the first bad line in about the time that reading them all takes.
        lines, skipped = body.split(b"\n"), 0
        while len(lines) > 1:
            half = len(lines) // 2
            lines, skipped = (lines[:half], skipped) if _mistake(lines[:half]) else (lines[half:], skipped + half)
        example = '{"labels": {"shop": "7"}, "time": 1735689600, "value": 3.5}'
        raise Refusal(400, f"line {skipped + 1}: {_mistake(lines)}; each line is a row such as {example}") from None


def _mistake(lines: list[bytes]) -> str | None:
    try:
        _read(b"\n".join(lines))
    except (ValueError, RecursionError) as error:
        return str(error)[:300]
    return None


async def push(engine: Engine, name: str, body: bytes, key: bytes | None = None) -> Tree:
    """Takes a request's rows, unless one with the same idempotency key was taken. Returns once they are saved."""
    try:
        count, is_new = await engine.change(name, lambda watch: _take(engine.database.writer, watch, body, key))
    except Exception as error:
        if not isinstance(error, Refusal):
            engine.health[name].fail(error)
        raise
    engine.health[name].succeed(count * is_new)
    return {"accepted": count}


def _take(db: sqlite3.Connection, watch: Watch, body: bytes, key: bytes | None) -> tuple[int, bool]:
    fingerprint = hashlib.sha256(body).digest() if key else b""
    earlier = db.execute("SELECT digest, count FROM requests WHERE watch = ? AND key = ?", (watch.name, key)).fetchone()
    if earlier is not None:
        if earlier[0] != fingerprint:
            raise Refusal(422, "this Idempotency-Key was used for a request with other rows")
        return earlier[1], False
    rows = read_rows(body)
    if watch.config.join is not None:
        pairs = set(zip(map(rows.labels.__getitem__, rows.line.tolist()), rows.time.tolist(), strict=True))
        if len(pairs) < len(rows.line):
            raise Refusal(400, "two rows have the same labels and time, which a watch that joins series cannot take")
    groups, problems = watch.plan(rows.labels)
    if problems:
        raise Refusal(422, problems[0])
    watch.admit(groups, learnt=True)
    if refused := watch.take(rows):
        raise Refusal(422, f"row {refused[0][0] + 1}: {refused[0][1]}", changed=True)
    if key:
        row = watch.name, key, fingerprint, len(rows.line), time.time()
        db.execute("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", row)
    return len(rows.line), True
