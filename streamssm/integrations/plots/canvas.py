"""Figures and their panels: making them, labelling them, and finishing their axes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamssm.core.extras import needing
from streamssm.core.rows import Rows
from streamssm.core.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

MOST_PANELS = 12
_LEAST_WIDTH = 3  # of a column of panels, in inches
Where: TypeAlias = "Axes | Figure | SubFigure | Sequence[Axes] | Array | None"
Style: TypeAlias = Any  # the value of a keyword of matplotlib, which checks it itself
Names: TypeAlias = "str | Sequence[str] | None"
Entries: TypeAlias = "str | int | Sequence[str | int] | None"


def figure_class() -> type[Figure]:
    with needing("plot", "plotting"):
        from matplotlib.figure import Figure
    return Figure


def panels(ax: Where, rows: int, columns: int = 1, *, height: float = 2.0, in_time: bool = True) -> list[Axes]:
    """The axes to draw on, row by row. Those of a new figure that run `in_time` share that axis."""
    kind = figure_class()
    from matplotlib import figure

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    if not isinstance(ax, figure.Figure | figure.SubFigure):
        given = list(np.ravel(np.asarray(ax, object)))
        if len(given) != rows * columns:
            raise ValueError(f"this plot has {rows * columns} panels, but ax holds {len(given)}; give that many")
        return given
    if isinstance(ax, kind):
        ax.set_layout_engine("constrained")
        width = max(10, _LEAST_WIDTH * columns) if in_time or columns > 1 else 5
        ax.set_size_inches(width, max(3.8, 0.8 + height * rows))
    return list(ax.subplots(rows, columns, squeeze=False, sharex=in_time).ravel())


def expect(result: object, attribute: str, function: str, kind: str) -> None:
    if not hasattr(result, attribute):
        raise TypeError(f"plots.{function} takes {kind}, not {result!r:.100}")


def set_heights(ax: Where, all_axes: Sequence[Axes], ratios: Sequence[float]) -> None:
    """The panels' relative heights, unless the user made the axes."""
    if (ax is None or hasattr(ax, "subplots")) and (grid := all_axes[0].get_gridspec()) is not None:
        grid.set_height_ratios(ratios)


def entry_names(names: Names, width: int, rows: Rows | None = None) -> list[str]:
    """What to call each entry of y. By default it has the name that it came with, which the rows know."""
    if names is None and rows is not None:
        names = rows.timeline.names.columns
    if names is None:
        return ["y"] if width == 1 else [f"y[{j}]" for j in range(width)]
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != width:
        raise ValueError(f"y has {width} entries, but there are {len(names)} names")
    return names


def chosen_entries(series: Entries, names: Names, width: int, rows: Rows) -> dict[int, str]:
    """The entries of y that `series` picks by name or index, each with its label. By default they are all."""
    if series is None:
        return dict(enumerate(entry_names(names, width, rows)))
    known, places = entry_names(None, width, rows), []
    for key in np.atleast_1d(np.asarray(series, object)):
        if str(key) in known:
            places.append(known.index(str(key)))
        elif isinstance(key, Integral) and -width <= int(key) < width:
            places.append(int(key) % width)
        else:
            raise ValueError(f"there is no series {key!r}; there are {', '.join(known):.300}")
    if not places or len(set(places)) < len(places):
        raise ValueError(f"series must name one or more series, each once, not {series!r:.200}")
    labels = [known[j] for j in places] if names is None else entry_names(names, len(places))
    return dict(zip(places, labels, strict=True))


def chosen(names: Names, known: Sequence[str], usual: Sequence[str], kind: str) -> list[str]:
    """The names that were asked for, or else the usual ones."""
    names = list(usual) if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise ValueError(f"there is no {kind} {name!r}; there are {', '.join(known)}")
    if not names:
        raise ValueError(f"there is no {kind} to draw")
    return [known[known.index(name)] for name in names]


def name_panel(axes: Axes, text: str) -> None:
    axes.set_ylabel(text if len(text) <= 40 else f"{text[:37]}...", parse_math=False)


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium", parse_math=False)


def finish(all_axes: Sequence[Axes], legend: bool = True) -> Figure:
    """Tidies the panels, puts one legend for all above the first, and returns the figure."""
    from matplotlib import dates

    entries: dict[str, Style] = {}
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_xmargin(0.01)
        axes.autoscale_view(scaley=False)
        if isinstance(locator := axes.xaxis.get_major_locator(), dates.AutoDateLocator):
            if axes.get_position().width < 0.5:
                locator = dates.AutoDateLocator(axes.xaxis.get_units(), minticks=2, maxticks=6)
                axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, axes.xaxis.get_units()))
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if legend and len(entries) > 1:
        place: dict[str, Style] = {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1),
            "borderaxespad": 0,
            "ncols": min(len(entries), 6),
        }
        all_axes[0].legend(entries.values(), entries, frameon=False, fontsize="small", **place)
    figure = all_axes[0].figure
    figure.align_ylabels(all_axes)
    return figure.figure
