"""What `streamssm segment` does: the segments between lasting changes, as CSV or JSON."""

import argparse
from collections.abc import Sequence

import numpy as np

import streamssm
from streamssm.cli import output, products
from streamssm.cli.console import note
from streamssm.cli.estimating import each_key, in_words
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.core.progress import tracking
from streamssm.core.types import Tree
from streamssm.io.formula import read_family
from streamssm.io.messages import counted
from streamssm.offline.segmentation.result import Segmentation

_KEYWORDS = ("max_order", "trend", "period", "outliers", "min_length", "max_segments", "method", "seed")


def run(args: argparse.Namespace) -> None:
    picture, obs = products.prepare(args), read_family(args.obs)
    data = Recorded(args, streamssm.Model(streamssm.Level(var=0.0), obs), in_any_order=args.key is not None)
    given = {name: value for name in _KEYWORDS if (value := getattr(args, name)) is not None}
    results: dict[Key, Segmentation]
    if data.rows.keys is None:
        with in_words(data), tracking(None, "Segmenting"):
            results = {None: streamssm.offline.segment(data.series(), obs, **given)}
    else:
        results = each_key(args, data, "segments", lambda _, series: streamssm.offline.segment(series, obs, **given))
    _note_findings(results)
    texts, places = None if data.rows.time is None else np.array(data.time_texts(), object), data.streams()
    times = {key: list(map(str, range(len(own)))) if texts is None else list(texts[own]) for key, own in places.items()}
    if args.output or not args.json:
        _write(args.output, data, results, times)
    if args.json:
        output.write_json_lines(
            ({} if key is None else {"key": key})
            | _record(result, times[key] if data.table.has_dates else list(map(_number, times[key])))
            for key, result in results.items()
        )
    if picture and None in results:
        streamssm.plots.segments(results[None], names=products.labels_of(data.table), ax=picture.figure)
        picture.save()
    elif picture:
        drawn = {key: [results[key]] for key in list(results)[: products.MOST_KEYS_DRAWN]}
        picture.draw_keys(streamssm.plots.segments, drawn, data.table, len(results))


def _note_findings(results: dict[Key, Segmentation]) -> None:
    breaks = sum(len(result.segments) - 1 for result in results.values())
    found = f"{counted(breaks, 'break')} and {counted(sum(len(own.outliers) for own in results.values()), 'outlier')}"
    if None in results:
        note(f"{found}, by the {results[None].method} search" + _reading(results[None]))
        return
    note(f"{found} in {counted(len(results), 'key')}")
    if changed := [key for key, result in results.items() if _reading(result)]:
        count, first = counted(len(changed), "key"), of_key(changed[0]) + ":" + _reading(results[changed[0]])[1:]
        note(f"the figures of {count} are not of y itself, and --json says what each is of; first{first}")


def _write(path: str | None, data: Recorded, results: dict[Key, Segmentation], times: dict[Key, list[str]]) -> None:
    segments = [(one, times[key]) for key, result in results.items() for one in result.segments]
    labels = data.key_texts(list(results), [len(result.segments) for result in results.values()]) | {
        "start": [own[one.rows[0]] for one, own in segments],
        "end": [own[one.rows[-1]] for one, own in segments],
        "row": [str(one.rows[0]) for one, _ in segments],
        "length": [str(len(one.rows)) for one, _ in segments],
        "order": [str(one.order) for one, _ in segments],
    }
    names = ("level", "slope", "curve", "var")
    products.write_table(
        path, labels, [(name, np.array([getattr(one, name) for one, _ in segments])) for name in names]
    )


def _reading(result: Segmentation) -> str:
    """What the figures are of, where that is not y itself."""
    parts = [f"a season of {result.period:g} steps was removed"] if result.period else []
    if result.log_origin is not None:
        parts.append(f"the figures are of log(y {-result.log_origin:+.6g})")
    if result.growth is not None:
        parts.append("the figures are of y less {:.6g} exp({:.6g} t)".format(*result.growth))
    return "".join(f"; {part}" for part in parts)


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdecimal() else float(text)


def _record(result: Segmentation, times: Sequence[str | float]) -> Tree:
    segments = [
        {"start": times[one.rows[0]], "end": times[one.rows[-1]], "row": one.rows[0], "length": len(one.rows)}
        | {name: getattr(one, name) for name in ("order", "level", "slope", "curve", "var", "coef")}
        for one in result.segments
    ]
    return {
        "breaks": [one["start"] for one in segments[1:]],
        "segments": segments,
        "outliers": [times[row] for row in result.outlier_rows],
    } | {name: getattr(result, name) for name in ("mdl", "method", "period", "log_origin", "growth")}
