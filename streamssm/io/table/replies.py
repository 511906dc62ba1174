"""Saved replies of Prometheus, one or several in a row, as records in the order of their times."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.messages import counted, log
from streamssm.io.prometheus import PrometheusReply, parse_prometheus
from streamssm.io.table.line_protocol import SERIES, TIME
from streamssm.io.table.records import Records

_BATCH = 8192
_REPLY = re.compile(r'\s*\{(\s*"status"\s*:\s*"error"\s*,\s*"errorType"|[^{]*"data"\s*:\s*\{\s*"result(Type)?"\s*:)')
_NOT_SPACE = re.compile(r"\S")


def is_reply(text: str) -> bool:
    return _REPLY.match(text) is not None and ('"resultType"' in text or '"metric"' in text or '"errorType"' in text)


def read_replies(texts: Iterable[str | None]) -> Iterator[PrometheusReply | None]:
    """Each reply, as soon as its end has come. Logs what is missing from it."""
    held, size = list[str](), 0
    for text in texts:
        if text is None:
            yield None
            continue
        held.append(text)
        if (size := size + len(text)) > limits.UNPACKED_BYTES:
            raise InputError(f"a reply of Prometheus is longer than the limit of {limits.UNPACKED_BYTES:,} characters")
        if text.endswith("}\n") and not text[text.rfind("\n", 0, -1) + 1].isspace():  # an indented brace ends no reply
            bodies, rest = _whole_objects("".join(held))
            held, size = [rest], len(rest)
            yield from map(_parsed, bodies)
    bodies, rest = _whole_objects("".join(held))
    yield from map(_parsed, bodies + [rest] * bool(rest))


def _whole_objects(text: str) -> tuple[list[str], str]:
    bodies, start = list[str](), 0
    while True:
        start = found.start() if (found := _NOT_SPACE.search(text, start)) else len(text)
        try:
            end = json.JSONDecoder().raw_decode(text, start)[1]
        except (ValueError, RecursionError):
            return bodies, text[start:]
        bodies.append(text[start:end])
        start = end


def _parsed(body: str) -> PrometheusReply:
    reply = parse_prometheus(body)
    for warning in reply.warnings:
        log.warning(f"the reply of Prometheus may be incomplete: {warning}")
    if infinite := sum(int(np.isinf(series.values).sum()) for series in reply.series):
        log.warning(f"the reply of Prometheus has {counted(infinite, 'sample')} of +Inf or -Inf, read as missing")
    return reply


def as_records(replies: Iterable[PrometheusReply | None]) -> Iterator[Records | None]:
    """A record for each sample, numbered from 1."""
    number = 1
    for reply in replies:
        if reply is None or not reply.series:
            yield None
            continue
        labels = [
            {SERIES: series.key}
            | {"label." * (name in (SERIES, TIME, "value")) + name: text for name, text in series.labels.items()}
            for series in reply.series
        ]
        names = set[str]().union(*labels)
        owner = np.repeat(np.arange(len(labels)), [len(series.time) for series in reply.series])
        time = np.concatenate([series.time for series in reply.series])
        values = np.concatenate([series.values for series in reply.series])
        values[np.isinf(values)] = np.nan
        order = np.argsort(time, kind="stable")
        for start in range(0, len(order), _BATCH):
            rows = order[start : start + _BATCH]
            stamps = np.datetime_as_string(time[rows], "ms", timezone="UTC").tolist()
            samples = zip(owner[rows].tolist(), stamps, values[rows].tolist(), strict=True)
            records = [labels[own] | {TIME: stamp, "value": repr(value)} for own, stamp, value in samples]
            yield Records(list(range(number, number + len(rows))), records, {}, Counter(), names)
            number += len(rows)
