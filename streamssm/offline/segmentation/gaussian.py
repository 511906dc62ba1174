"""Gaussian segments: a polynomial plus AR noise, after a season and outliers that the whole series pays for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.segmentation.ar_likelihood import fill_fits
from streamssm.offline.segmentation.costs import COEF, COST, CURVE, LEVEL, ORDER, SLOPE, VAR, Costs, Edges, Rules
from streamssm.offline.segmentation.dynamic import coarse_to_fine, nudged
from streamssm.offline.segmentation.outliers import suspects
from streamssm.offline.segmentation.seasons import Season, likely_periods, patterns

Search = Callable[[Costs], Edges]
sketch: Search = partial(coarse_to_fine, n_cells=50)

_SHORTNESS = 12.0  # nats, over a segment's length: a few points often look calm by chance
_LEAST_SD = 1e-6  # of the series' standard deviation
_LOG_ORIGINS = (0.008, 0.02, 0.05, 0.12, 0.3, 0.7, 1.6)  # below the least value, in ranges
_NUGGET_PER_ROOT_N, _MOST_NUGGET = 0.012, 0.3  # of the series' standard deviation


class ARCosts(Costs):
    """No innovation variance is below `floor`, and the series is judged through white noise of variance `nugget`."""

    def __init__(self, steps: Array, y: Array, rules: Rules, floor: float, nugget: float) -> None:
        super().__init__(steps, rules)
        self.y, self.floor, self.nugget = y, floor, nugget

    def fits(self, start: int, stops: Array) -> Array:
        out = np.empty((len(stops), COEF + self.rules.max_order))
        fill_fits(self.steps[start:], self.y[start:], stops - start, self.rules.trend, self.floor, self.nugget, out)
        if self.nugget:
            out[:, COST] += _SHORTNESS / (stops - start)
        return out

    def hints(self, count: int) -> Array:
        changes = np.diff(self.y)
        return np.argsort(-abs(changes - np.median(changes)), kind="stable")[:count] + 1


class Growth(NamedTuple):
    """An exponential curve under the whole series."""

    size: float
    rate: float

    def at(self, steps: Array) -> Array:
        return self.size * np.exp(self.rate * steps)


@dataclass(frozen=True, eq=False)
class Description:
    """One way to code a series: `y` is on a log scale if there is an `origin`, and `left_out` marks the outliers.

    `starts` are the rows at which segments begin. `log_slopes` is the log derivative of the scale at each point.
    """

    steps: Array
    y: Array
    rules: Rules
    floor: float
    left_out: Array
    log_slopes: Array
    origin: float | None = None
    season: Season | None = None
    growth: Growth | None = None
    nugget: float = 0.0
    starts: tuple[int, ...] = (0,)

    @property
    def adjusted(self) -> Array:
        y = self.y if self.season is None else self.y - self.season.values
        return y if self.growth is None else y - self.growth.at(self.steps)

    def costs(self) -> ARCosts:
        kept = ~self.left_out
        return ARCosts(self.steps[kept], self.adjusted[kept], self.rules, self.floor, self.nugget)

    def edges(self) -> Edges:
        before = np.append(0, np.cumsum(~self.left_out))
        return tuple(np.unique(before[[*self.starts, len(self.y)]]).tolist())

    def searched(self, search: Search) -> "Description":
        rows = np.flatnonzero(~self.left_out)[list(search(self.costs())[1:-1])]
        return replace(self, starts=(0, *rows.tolist()))

    def outlier_penalty(self) -> float:
        """Its place, and its value anywhere in a span of five ranges."""
        return math.log(5 * self.rules.n) + 0.5 * math.log(np.ptp(self.y) ** 2 + 2 * math.pi * self.floor)

    def mdl(self) -> float:
        extras = self.left_out.sum() * self.outlier_penalty() + (self.origin is not None) / 2 * math.log(self.rules.n)
        extras += (self.growth is not None) * 2 * math.log(self.rules.n)
        extras += 0 if self.season is None else self.season.penalty(self.rules.n)
        return float(self.costs().mdl(self.edges()) + extras - self.log_slopes.sum())


def read(steps: Array, y: Array, rules: Rules, period: float | None, outliers: bool, search: Search) -> Description:
    """The shortest description found. Quick searches settle what the series shares; `search` then places the breaks."""
    n = len(y)
    plain = Description(steps, y, rules, variance_floor(y), np.zeros(n, bool), np.zeros(n))
    best = (_settled(plain, period, outliers) if rules.trend or outliers or period else plain).searched(search)
    if rules.trend and len(best.starts) > 1:
        logged, grown = _on_best_scale(plain, best, period, outliers), _with_growth(best, outliers)
        steadier = grown if len(grown.starts) < len(logged.starts) else logged
        best = best if steadier is best else steadier.searched(search)
    revised = _with_outliers(best) if outliers else best
    if not np.array_equal(revised.left_out, best.left_out):
        best = revised.searched(search)
    if not best.nugget:
        return best
    sharp, reach = replace(best, nugget=0.0), int(np.clip(n // 40, 5, 25))
    return sharp.searched(lambda costs: nudged(costs, sharp.edges(), 1, reach))


def variance_floor(y: Array) -> float:
    """Values on a lattice of spacing δ cannot have a density above 1/δ, unless they rarely move at all."""
    gaps = np.diff(np.unique(y))
    gaps = gaps[gaps > 1e-9 * np.ptp(y)]
    if not len(gaps):
        return _LEAST_SD**2
    return float(max(min(gaps.min() ** 2 / (2 * np.pi), np.mean(np.diff(y) ** 2) / 4), _LEAST_SD**2 * y.var()))


def _settled(description: Description, period: float | None, outliers: bool) -> Description:
    """With its outliers, and with a season if one pays."""
    best = _sketched(description, outliers)
    clean = np.interp(description.steps, description.steps[~best.left_out], description.y[~best.left_out])
    periods = [period] if period else []
    if period is None and description.rules.trend:
        periods = sorted({*likely_periods(description.steps, description.y), *likely_periods(description.steps, clean)})
    # A sharp season looks like outliers, and outliers spoil a season: try both views.
    views = [description.y, clean] if best.left_out.any() else [description.y]
    options = [
        replace(description, season=season, nugget=best.nugget)
        for candidate in periods
        for view in views
        for season in patterns(description.steps, view, candidate)
    ]
    if not options:
        return best
    seasonal = _sketched(min(options, key=lambda option: _rough_mdl(option, best.starts, outliers)), outliers)
    return seasonal if seasonal.mdl() < replace(best, nugget=seasonal.nugget).mdl() else best


def _sketched(description: Description, outliers: bool) -> Description:
    description = replace(_without_suspects(description) if outliers else description, nugget=0.0).searched(sketch)
    if description.rules.trend:
        description = replace(description, nugget=_nugget(description))
        if len(description.starts) > 1:
            description = description.searched(sketch)
    return _with_outliers(description) if outliers else description


def _nugget(description: Description) -> float:
    """The variance of detail too fine to see in a plot of the series, but no more than varies within its segments.

    Without it every wiggle of a smooth series is significant. It grows with n, as the evidence for a wiggle does.
    """
    y = description.costs().y
    within = sum(y[start:stop].var() * (stop - start) for start, stop in pairwise(description.edges())) / len(y)
    return float(min(y.var() * min(_NUGGET_PER_ROOT_N**2 * len(y), _MOST_NUGGET**2), within))


def _on_best_scale(plain: Description, best: Description, period: float | None, outliers: bool) -> Description:
    """Steady growth has a level, noise and season that swell together: takes a log scale if it needs fewer breaks."""
    low, high = plain.y.min(), plain.y.max()
    options = []
    for depth in _LOG_ORIGINS:
        origin = low - depth * (high - low)
        logs = np.log(plain.y - origin)
        floor = plain.floor * math.exp(-2 * logs.mean())
        options.append(replace(plain, y=logs, log_slopes=-logs, origin=origin, floor=floor))
    options.sort(key=lambda option: _rough_mdl(option, best.starts, outliers))
    options = [_settled(option, period, outliers) for option in options[:2]]
    simpler = [option for option in options if len(option.starts) < len(best.starts)]
    return min([best, *simpler], key=lambda description: replace(description, nugget=0.0).mdl())


def _with_growth(best: Description, outliers: bool) -> Description:
    """Less its closest exponential curve, if that needs fewer breaks: steady growth whose noise does not swell."""
    costs, span = best.costs(), best.steps[-1] or 1.0
    rates = np.outer([-1, 1], np.geomspace(1, 16, 60)).ravel() / span
    fits = [np.cov(np.exp(rate * costs.steps), costs.y, bias=True)[0] for rate in rates]
    closest = int(np.argmax([cov**2 / var if var else 0 for var, cov in fits]))
    var, cov = fits[closest]
    grown = replace(best, growth=Growth(cov / var if var else 0.0, rates[closest]))
    grown = _with_outliers(grown.searched(sketch)) if outliers else grown.searched(sketch)
    return grown if len(grown.starts) < len(best.starts) and grown.mdl() < best.mdl() else best


def _rough_mdl(description: Description, starts: tuple[int, ...], outliers: bool) -> float:
    """With no search: the better of no breaks and those given."""
    description = _without_suspects(description) if outliers else description
    return min(description.mdl(), replace(description, starts=starts).mdl())


def _without_suspects(description: Description) -> Description:
    return replace(description, left_out=suspects(description.adjusted, math.sqrt(description.floor)))


def _with_outliers(description: Description) -> Description:
    """Leaves out those suspects that cost more to code from their neighbours than on their own."""
    doubted = _without_suspects(description)
    if not doubted.left_out.any():
        return doubted
    costs, edges, left_out = doubted.costs(), doubted.edges(), doubted.left_out.copy()
    rows = np.flatnonzero(left_out)
    after = np.cumsum(~left_out)[rows]  # the next kept point
    least = np.full(len(rows), np.inf)
    for start, stop in pairwise(edges):
        here = (start <= after) & (after <= stop)
        fit, origin = costs.fit(start, stop), costs.steps[start]
        curve = fit[[CURVE, SLOPE, LEVEL]]
        beta = np.append(1, -fit[COEF : COEF + int(fit[ORDER])])
        precision = np.correlate(beta, beta, "full")[len(beta) - 1 :]
        noise = costs.y[start:stop] - np.polyval(curve, costs.steps[start:stop] - origin)
        miss = description.adjusted[rows[here]] - np.polyval(curve, description.steps[rows[here]] - origin)
        for lag in range(1, len(beta)):
            neighbours = noise.take([after[here] - start - lag, after[here] - start + lag - 1], mode="clip")
            miss += precision[lag] / precision[0] * neighbours.sum(axis=0)
        cost = 0.5 * (math.log(2 * math.pi * fit[VAR]) + miss**2 * precision[0] / fit[VAR])
        least[here] = np.minimum(least[here], cost)
    left_out[rows] = least > description.outlier_penalty()
    return replace(description, left_out=left_out)
