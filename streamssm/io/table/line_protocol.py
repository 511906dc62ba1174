"""InfluxDB's line protocol, `measurement,tag=a field=1.5 1700000000000000000`, as records."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache

from streamssm.io.table.records import Records

SERIES, TIME = "series", "time"

_NAME = r"(?:[^\\,= ]|\\.)++"
_VALUE = r'[-+]?(?:\d+[iu]|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|"(?:[^"\\]|\\.)*+"|(?i:true|false|t|f|nan|[-+]?inf)'
_TAG = re.compile(rf",({_NAME})=((?:[^\\, ]|\\.)++)")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})(?:,|$)")
_PAIR = rf"{_NAME}=(?:{_VALUE})"
_LINE = re.compile(rf"((?:[^\\, ]|\\.)++)((?:,{_NAME}=(?:[^\\, ]|\\.)++)*) +({_PAIR}(?:,{_PAIR})*)(?: +(-?\d+))?")
_TRUTH = {"t": "true", "f": "false"}
_OWN = (SERIES, "measurement", TIME)


def is_line_protocol(lines: list[str]) -> bool:
    """Whether most lines are points. A lone line needs a tag or a time, since a title such as "Trial n=5" has none."""
    points = [_LINE.fullmatch(line.strip()) for line in lines if line.strip() and not line.lstrip().startswith("#")]
    found = [point for point in points if point and "=" not in point[1]]  # a log of name=value pairs is none
    return 2 * len(found) > len(points) and (len(found) > 1 or bool(found[0][2] or found[0][4]))


def read_points(texts: Iterable[str | None]) -> Iterator[Records | None]:
    """A record for each line: its series, which is the measurement with the tags in order, and each part by name."""
    number = 0
    for text in texts:
        if text is None:
            yield None
            continue
        batch = Records([], [], {}, Counter(), {SERIES})
        for line in text[:-1].split("\n"):
            number += 1
            if not (line := line.strip()) or line.startswith("#"):
                batch.passed["comment" if line else "empty row"] += 1
            elif point := _LINE.fullmatch(line):
                labels = _labels(point[1], point[2])
                record = labels | ({TIME: point[4]} if point[4] else {})
                for name, value in _FIELD.findall(point[3]):
                    name = _unescaped(name)
                    record[f"field.{name}" if name in labels or name == TIME else name] = _cell(value)
                batch.labels.update(labels)
                batch.lines.append(number)
                batch.records.append(record)
            else:
                batch.faults[number] = "not a point of InfluxDB's line protocol, measurement,tag=a field=1 time"
        yield batch


@lru_cache(maxsize=16384)
def _labels(measurement: str, tags: str) -> dict[str, str]:
    pairs = sorted(_TAG.findall(tags))
    labels = {SERIES: ",".join([measurement, *map("=".join, pairs)]), "measurement": _unescaped(measurement)}
    return labels | {"tag." * (name in _OWN) + _unescaped(name): _unescaped(value) for name, value in pairs}


def _unescaped(text: str) -> str:
    return re.sub(r"\\([,= \\])", r"\1", text) if "\\" in text else text


def _cell(value: str) -> str:
    if value[0] == '"':
        return re.sub(r'\\(["\\])', r"\1", value[1:-1])
    return _TRUTH.get(value.lower()) or value.rstrip("iu")
