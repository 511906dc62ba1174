"""Poisson and volatility segments, each with a latent AR signal of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.segmentation import gaussian
from streamssm.offline.segmentation.costs import COEF, COST, LEVEL, SLOPE, Costs, Edges, Rules, highest_order
from streamssm.offline.segmentation.latent_likelihood import CENTRE, A, B, fill_fit
from streamssm.offline.segmentation.outliers import suspects
from streamssm.offline.segmentation.seasons import Season, harmonics

# In nats. Were persistence as dear as the rest, runs of short white segments would stand in for a wandering signal.
_VAGUE_PENALTY, _FIRST_COEF_PENALTY = 3.0, 1.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each observation's log density, as `constant + a d − b (exp(d) − 1)` with d = `sign` × signal − centre.

    `curves` has the rows a, b and centre. `rough` is a guess at the signal with noise of a size near `rough_sd`.
    """

    curves: Array
    constant: Array
    sign: float
    rough: Array
    rough_sd: Array | float
    value_penalty: float  # of one outlier's value


def counts(y: Array, exposure: Array) -> Evidence:
    from scipy.special import gammaln

    anchor = np.maximum(y, 1)
    constant = y * np.log(anchor) - anchor - gammaln(y + 1)
    rough, rough_sd = np.log((y + 1) / exposure), (np.minimum(y, np.median(y)) + 1) ** -0.5
    return Evidence(np.array([y, anchor, np.log(anchor / exposure)]), constant, 1, rough, rough_sd, np.log1p(y.max()))


def returns(y: Array) -> Evidence:
    """A return of 0 counts as half the smallest other one: a stretch of zeros would have an infinite likelihood."""
    sizes = abs(y)
    sizes = np.maximum(sizes, sizes[sizes > 0].min() / 2 if sizes.any() else 1.0)
    log_square, half = 2 * np.log(sizes), np.full(len(y), 0.5)
    constant = -0.5 * (math.log(2 * math.pi) + log_square + 1)
    rough = np.log(sizes + np.median(sizes) / 4)
    return Evidence(np.array([half, half, -log_square]), constant, -1, rough, 0.9, math.log(2 * sizes.max()))


class LatentCosts(Costs):
    def __init__(self, steps: Array, curves: Array, constant: Array, sign: float, rules: Rules) -> None:
        super().__init__(steps, rules)
        self.curves, self.constant, self.sign = curves, constant, sign

    def fits(self, start: int, stops: Array) -> Array:
        out = np.zeros((len(stops), COEF + self.rules.max_order))
        for fit, stop in zip(out, stops.tolist(), strict=True):
            elapsed, length = self.steps[start:stop] - self.steps[start], stop - start
            span = elapsed[-1] or 1.0
            data = np.vstack([self.curves[:, start:stop], elapsed / span - 0.5])
            fill_fit(data, self._penalties(length), fit)
            fit[COST] -= self.constant[start:stop].sum()
            fit[LEVEL], fit[SLOPE] = self.sign * (fit[LEVEL] - fit[SLOPE] / 2), self.sign * fit[SLOPE] / span
        return out

    def _penalties(self, length: int) -> Array:
        order = np.arange(highest_order(length, self.rules.max_order) + 1)
        n_params = order + 2 + 2 * np.arange(1 + (self.rules.trend and length >= 5))[:, None]
        if self.rules.vague:
            return _VAGUE_PENALTY * n_params - (_VAGUE_PENALTY - _FIRST_COEF_PENALTY) * (order > 0)
        return 0.5 * math.log(length) * n_params


@dataclass(frozen=True, eq=False)
class Description:
    costs: Costs
    edges: Edges
    left_out: Array
    season: Season | None
    mdl: float


def read(
    steps: Array,
    evidence: Evidence,
    rules: Rules,
    period: float | None,
    outliers: bool,
    search: Callable[[Costs, list[Edges]], Edges],
) -> Description:
    """Gaussian segments of the rough signal are cheap; they name the season and give the search its first guess."""
    left_out = np.zeros(len(steps), bool)
    if outliers:
        left_out = suspects(evidence.rough, evidence.rough_sd)
    kept = ~left_out
    steps, curves = steps[kept], np.ascontiguousarray(evidence.curves[:, kept])
    proxy = gaussian.read(
        steps, evidence.rough[kept], replace(rules, max_order=1, vague=False), period, False, gaussian.sketch
    )
    extras, season = left_out.sum() * (math.log(rules.n) + evidence.value_penalty), None
    if proxy.season is not None:
        season = _refitted(proxy.season, steps, curves, proxy.edges())
        curves[CENTRE] -= season.values
        extras += season.penalty(rules.n)
    costs = LatentCosts(steps, curves, evidence.constant[kept], evidence.sign, rules)
    edges = search(costs, [proxy.edges()])
    return Description(costs, edges, left_out, season, float(costs.mdl(edges) + extras))


def _refitted(season: Season, steps: Array, curves: Array, edges: Edges) -> Season:
    """By Newton steps on the densities themselves, with a level a segment: a rough signal flattens a season."""
    waves = harmonics(steps, season.period, season.n_params)
    starts, lengths = np.array(edges[:-1]), np.diff(edges)
    coef = np.zeros(season.n_params)
    for _ in range(25):
        weight = curves[B] * np.exp(waves @ coef - curves[CENTRE] + curves[CENTRE].mean())
        totals = np.add.reduceat(weight, starts)
        centred = waves - np.repeat(np.add.reduceat(weight[:, None] * waves, starts) / totals[:, None], lengths, axis=0)
        weight *= np.repeat(np.add.reduceat(curves[A], starts) / totals, lengths)
        # A unit normal prior keeps a phase with only zero counts finite.
        step = np.linalg.solve(
            centred.T @ (weight[:, None] * centred) + np.eye(len(coef)), centred.T @ curves[A] - coef
        )
        coef += step / max(1.0, abs(step).max())
    return replace(season, values=waves @ coef)
