"""What `streamssm segment` does: the segments between lasting changes, as CSV or JSON."""

import argparse
from collections.abc import Sequence

import numpy as np

import streamssm
from streamssm.cli import output, products
from streamssm.cli.console import note
from streamssm.cli.estimating import in_words
from streamssm.cli.recorded import Recorded
from streamssm.core.progress import tracking
from streamssm.core.types import Tree
from streamssm.io.formula import read_family
from streamssm.io.messages import counted
from streamssm.offline.segmentation.result import Segmentation

_KEYWORDS = ("max_order", "trend", "period", "outliers", "min_length", "max_segments", "method", "seed")


def run(args: argparse.Namespace) -> None:
    picture, obs = products.prepare(args), read_family(args.obs)
    data = Recorded(args, streamssm.Model(streamssm.Level(var=0.0), obs))
    given = {name: value for name in _KEYWORDS if (value := getattr(args, name)) is not None}
    with in_words(data), tracking(None, "Segmenting"):
        result = streamssm.offline.segment(data.series(), obs, **given)
    segments, times = result.segments, data.time_texts()
    labels = {
        "start": [times[one.rows[0]] for one in segments],
        "end": [times[one.rows[-1]] for one in segments],
        "row": [str(one.rows[0]) for one in segments],
        "length": [str(len(one.rows)) for one in segments],
        "order": [str(one.order) for one in segments],
    }
    figures = [
        (name, np.array([getattr(one, name) for one in segments])) for name in ("level", "slope", "curve", "var")
    ]
    found = f"{counted(len(segments) - 1, 'break')} and {counted(len(result.outliers), 'outlier')}"
    note(f"{found}, by the {result.method} search" + _reading(result))
    if args.output or not args.json:
        products.write_table(args.output, labels, figures)
    if args.json:
        output.write_json_lines([_record(result, times if data.table.has_dates else list(map(_number, times)))])
    if picture:
        streamssm.plots.segments(result, names=products.labels_of(data.table), ax=picture.figure)
        picture.save()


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
