"""`segment`: reads the arguments, chooses the search, and reports in the user's units and times."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, FrequencyLike, Inputs, Observations, Seed, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import whole_series
from streamssm.models.components.trends import Level
from streamssm.models.families import Family, Gaussian, Poisson, Volatility
from streamssm.models.model import Model
from streamssm.models.part import acting_class
from streamssm.models.systems.base import bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.offline.segmentation import dynamic, gaussian, genetic, latent
from streamssm.offline.segmentation.costs import COEF, CURVE, LEVEL, ORDER, SLOPE, VAR, Costs, Edges, Rules
from streamssm.offline.segmentation.result import Segment, Segmentation

METHODS = ("auto", "exact", "grid", "genetic")
MAX_ORDER = 20
MAX_EXACT = 6_000  # points; the table of segments is quadratic in them


def segment(
    y: Observations,
    obs: Family | None = None,
    max_order: int | None = None,
    trend: bool = True,
    period: float | None = None,
    outliers: bool = True,
    min_length: int | None = None,
    max_segments: int | None = None,
    method: str = "auto",
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    seed: Seed = 0,
) -> Segmentation:
    """Splits a series at its lasting changes, by minimum description length (Davis, Lee and Rodriguez-Yam 2006).

    Each segment has its own level, variance and AR process. Without `trend` and `outliers`, the criterion is the
    published one.

    Parameters
    ----------
    y : array of shape (n,), pandas series or history
        The observations, with NaN where they are missing.
    obs : Gaussian, Poisson or Volatility, default Gaussian()
        With the last two, the segments describe the log rate or the log variance.
    max_order : int, optional
        The highest order of a segment's AR process; by default 2, or 1 if `obs` is not Gaussian.
    trend : bool, default True
        Whether a segment may have a slope, and a season is looked for.
    period : float, optional
        The season's period in steps, if it is known; 0 for none.
    outliers : bool, default True
        Whether single points may be left out.
    min_length, max_segments : int, optional
        The fewest points in a segment, and the most segments.
    method : {"auto", "exact", "grid", "genetic"}
        The search: dynamic programming, the same from coarse to fine, or a genetic algorithm. "auto" is exact where
        that takes about a second.
    inputs, time, freq : optional
        As for `smooth`.
    seed : int or Generator, default 0
        The genetic algorithm's seed.

    Returns
    -------
    Segmentation

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.offline.segment(ssm.datasets.nile().y).breaks
    [28]
    """
    obs = _checked_family(Gaussian() if obs is None else obs)
    model = Model(Level(var=0.0), obs)
    system = cast(ComponentSystem, bind(model))
    series = whole_series(system, y, inputs, time, freq)
    values, index = series.y, series.rows.index
    is_gaussian = acting_class(obs) is Gaussian
    known = {} if is_gaussian else system.obs_arguments(system.values(), series.rows)
    exposure = np.broadcast_to(known.get("exposure", 1.0), len(values))
    rows = np.flatnonzero(~np.isnan(values) & (exposure > 0))
    if not len(rows):
        raise DataError("every value of the series is missing")

    # Inside, time counts the usual gap between rows, so that seasons are found whatever its unit.
    gaps = np.diff(index)
    unit = float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else 1.0
    steps = ((index[rows] - index[rows[0]]) / unit).round(6)
    period = _checked_period(period, unit, steps[-1])
    rules = _rules(len(rows), obs, max_order, bool(trend), bool(outliers), min_length, max_segments)
    method = _chosen_method(method, rules, is_gaussian)
    search = _search(method, 200 if is_gaussian else 40, seed)

    description: gaussian.Description | latent.Description
    costs: Costs
    growth = None
    if is_gaussian:
        centre = float(np.median(values[rows]))
        scale = float(abs(values[rows] - centre).max()) or abs(centre) or 1.0
        description = gaussian.read(steps, (values[rows] - centre) / scale, rules, period, outliers, search)
        mdl, origin = description.mdl() + len(rows) * math.log(scale), None
        if description.origin is not None:
            origin, centre, scale = centre + scale * description.origin, math.log(scale), 1.0
        if description.growth is not None:
            growth = gaussian.Growth(float(scale * description.growth.size), float(description.growth.rate / unit))
        costs, edges = description.costs(), description.edges()
    else:
        if "loc" in known:
            evidence = latent.returns((values - known["loc"])[rows])
        else:
            evidence = latent.counts(values[rows], exposure[rows])
        description = latent.read(steps, evidence, rules, period, outliers, search)
        costs, edges, mdl, origin, centre, scale = description.costs, description.edges, description.mdl, None, 0.0, 1.0

    segments, fitted = _segments(series, rows[~description.left_out], costs, edges, (centre, scale, unit))
    if growth is not None:
        fitted += growth.at(index - index[rows[0]])
    return Segmentation(
        segments,
        mdl,
        method,
        [series.rows.timeline.place(position) for position in index[rows[description.left_out]]],
        None if description.season is None else round(description.season.period * unit, 9),
        origin,
        growth,
        fitted if origin is None else origin + np.exp(fitted),
        series,
        model,
        rows[description.left_out],
    )


def _checked_family(obs: Family) -> Family:
    if acting_class(obs) not in (Gaussian, Poisson, Volatility) or "df" in obs.declared:
        raise ModelError(
            f"segment takes obs=Gaussian(), Poisson() or Volatility(), not {obs!r:.200}. They allow for outliers and "
            "for overdispersion; for other families use ChangepointFilter"
        )
    for parameter in obs.declared.values():
        if acting_class(obs) is Gaussian and not parameter.free:
            raise ModelError("segment estimates a variance for each segment, so give Gaussian() without one")
        if acting_class(obs) is not Gaussian and parameter.value is None and not parameter.input:
            raise ModelError(f"segment needs a value for {parameter.name}")
    return obs


def _checked_period(period: object, unit: float, span: float) -> float | None:
    if period is None:
        return None
    if isinstance(period, int | float | np.number) and period in (0, 1):
        return 0.0
    if not isinstance(period, int | float | np.number) or not 2 <= round(period / unit, 6) < math.inf:
        raise ValueError(f"period must span at least 2 observations, or be 0 for no season, not {period!r}")
    if 2 * period / unit > span + 1.001:
        raise DataError(
            f"a season of period {period:g} needs two full cycles, but the series spans {span * unit + unit:g}"
        )
    return round(float(period) / unit, 6)


def _rules(
    n: int,
    obs: Family,
    max_order: int | None,
    trend: bool,
    outliers: bool,
    min_length: int | None,
    max_segments: int | None,
) -> Rules:
    is_gaussian = acting_class(obs) is Gaussian
    max_order = whole_number(1 + is_gaussian if max_order is None else max_order, "max_order", 0, ValueError)
    if max_order > MAX_ORDER:
        raise ValueError(f"max_order is {max_order}, above the limit of {MAX_ORDER}")
    usual_length = max(3, min(5 if is_gaussian and trend else 10, n // 5))
    return Rules(
        n,
        max_order,
        trend and acting_class(obs) is not Volatility,
        whole_number(usual_length if min_length is None else min_length, "min_length", 2, ValueError),
        whole_number(n if max_segments is None else max_segments, "max_segments", 1, ValueError),
        vague=not is_gaussian and (trend or outliers),
    )


def _chosen_method(method: str, rules: Rules, is_gaussian: bool) -> str:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    if method == "exact" and rules.n > MAX_EXACT:
        raise ValueError(f"method='exact' is limited to {MAX_EXACT:,} points, not {rules.n:,}; use method='auto'")
    if method != "auto":
        return method
    if not is_gaussian:
        return "exact" if rules.n <= 120 else "genetic"
    work = rules.n**2 * (1 + 2 * rules.trend) * (rules.max_order + 1) ** 2
    return "exact" if work <= 1.5e7 and rules.n <= 2_000 else "grid"


def _search(method: str, n_cells: int, seed: Seed) -> Callable[..., Edges]:
    """A function of the costs, and of any guesses."""
    if method == "genetic":
        return partial(genetic.evolve, rng=np.random.default_rng(seed))

    def search(costs: Costs, guesses: Iterable[Edges] = ()) -> Edges:
        return dynamic.exact(costs) if method == "exact" else dynamic.coarse_to_fine(costs, n_cells)

    return search


def _segments(
    series: Series, kept: Array, costs: Costs, edges: Edges, units: tuple[float, float, float]
) -> tuple[tuple[Segment, ...], Array]:
    """The segments and the fitted trend. `kept` are the rows that `costs` holds, in `units` of level, size and time."""
    (centre, scale, unit), index = units, series.rows.index
    bounds = pairwise([0, *kept[list(edges[1:-1])].tolist(), len(index)])
    segments, fitted = [], np.empty(len(index))
    for (start, stop), (first, end) in zip(pairwise(edges), bounds, strict=True):
        fit = costs.fit(start, stop).tolist()
        slope, curve = scale * fit[SLOPE] / unit + 0.0, scale * fit[CURVE] / unit**2 + 0.0
        elapsed = index[first:end] - index[kept[start]]
        fitted[first:end] = centre + scale * fit[LEVEL] + (slope + curve * elapsed) * elapsed
        segments.append(
            Segment(
                series.rows.timeline.place(index[first]),
                range(first, end),
                float(fitted[first]),
                float(slope + 2 * curve * elapsed[0]),
                curve,
                tuple(fit[COEF : COEF + int(fit[ORDER])]),
                scale * scale * fit[VAR],
            )
        )
    return tuple(segments), fitted
