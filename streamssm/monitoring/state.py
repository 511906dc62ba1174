"""The records of streams in a checkpoint: their bytes, with a list of the fields that lie in them."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from streamssm.core.types import Array, Json, Tree
from streamssm.monitoring import incidents, rules, thresholds
from streamssm.monitoring.forecasters import baseline, jobs, seasons, smoothers
from streamssm.monitoring.options import options_of


def as_bytes(records: Array) -> Array:
    """A view with a row of bytes for each stream. NumPy would copy the records themselves field by field."""
    return records.view(np.uint8).reshape(len(records), records.itemsize * int(np.prod(records.shape[1:])))


def fields_of(records: Array, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """A view of each field, by a name such as "pace.step"."""
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from fields_of(records[name], f"{prefix}{name}.")
        else:
            yield prefix + name, records[name]


def _described(dtype: np.dtype) -> Json:
    return (
        [[name, _described(dtype[name].base), list(dtype[name].shape)] for name in dtype.names]
        if dtype.names
        else dtype.str
    )


_layout = cache(_described)


def _rebuilt(layout: Json) -> np.dtype:
    if isinstance(layout, str):
        if np.dtype(layout).kind not in "if":
            raise ValueError(f"{layout} is not a type of number")
        return np.dtype(layout)
    return np.dtype([(name, _rebuilt(kind), tuple(shape)) for name, kind, shape in layout])


def export_records(records: Array) -> Tree:
    return {"layout": _layout(records.dtype), "bytes": as_bytes(records)}


def restore_records(saved: Tree, dtype: np.dtype, shape: tuple[int, ...]) -> Array:
    """Undoes `export_records`. Fields are matched by name, so their order and byte order may differ."""
    if saved["bytes"].dtype != np.uint8:
        raise ValueError("the records are not bytes")
    if saved["layout"] == _layout(dtype):
        return saved["bytes"].reshape(-1).view(dtype).reshape(shape)
    old, records = (
        dict(fields_of(saved["bytes"].reshape(-1).view(_rebuilt(saved["layout"])).reshape(shape))),
        np.zeros(shape, dtype),
    )
    for name, field in fields_of(records):
        if old[name].shape != field.shape:
            raise ValueError(f"{name} has shape {old[name].shape}")
        field[...] = old[name]
    return records


def verify(streams: Array, metrics: Array) -> None:
    """Raises ValueError unless every number that the kernels use as an index or a count is in range."""
    b, log, width = metrics["baseline"], streams["incidents"], metrics.shape[1]
    used = np.arange(seasons.MOST) < b["season_count"][..., None]
    bounded = {
        "the best smoother": (b["smoothers"]["best"], smoothers.COUNT),
        "the number of seasons": (b["season_count"], seasons.MOST + 1),
        "the size of a season": (b["seasons"]["bins"][used] - 1, seasons.BINS),
        "the period of a season": (b["seasons"]["period"][used] - 1e-9, 2.0**62),
        "the next job": (b["jobs"]["next"], jobs.KEPT),
        "an excursion's reference": (metrics["excursion"]["reference"], baseline.REFERENCES),
        "the number of values": (metrics["changes"]["count"], 2**62),
        "the last change": (metrics["changes"]["start"], metrics["changes"]["count"] + 1),
        "the number of gaps": (streams["pace"]["gap_count"], 2**62),
        "the number of declared seasons": (streams["rules"]["season_count"], rules.MOST_SEASONS + 1),
        "the number of pauses": (streams["rules"]["pause_count"], rules.MOST_PAUSES + 1),
        "the strangest tail": (streams["scoring"]["tail"], thresholds.SCORE),
    }
    for incident in (log["current"], log["absence"]):
        bounded |= {
            f"an incident's {name} ({len(bounded)})": (incident[name] + (name == "tail"), stop)
            for name, stop in {
                "kind": incidents.ABSENT + 1,
                "metric": width,
                "tail": thresholds.SCORE + 1,
                "status": 1,
            }.items()
        }
    for name, (values, stop) in bounded.items():
        if not ((values >= 0) & (values < stop)).all():
            raise ValueError(f"{name} is out of range")
    for first in np.unique(streams["settings"], return_index=True)[1] if len(streams) > 1 else range(len(streams)):
        options_of(streams[first])
