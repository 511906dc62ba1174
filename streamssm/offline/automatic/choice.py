"""The decisions of `auto`, in order: the scale, the periods, the breaks, the models and their weights."""

import math
from collections.abc import Sequence

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.intermittent import take_demand
from streamssm.models.base import BaseModel
from streamssm.models.combined import Transformed
from streamssm.models.components.holidays import Holidays
from streamssm.models.components.regression import Regression
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.intermittent import Intermittent
from streamssm.models.systems.combined import BoxCox
from streamssm.offline.automatic.candidates import BUILDERS, Built, exact, level
from streamssm.offline.automatic.decomposition import THRESHOLD, Decomposition, Effect, find_breaks, step_effects
from streamssm.offline.automatic.periods import calendar_periods, find_periods, waves
from streamssm.offline.automatic.result import Candidate, Choice

_SPARSE = 1 - 1 / 1.32  # the share of zeros from which demand is intermittent (Syntetos, Boylan and Croston 2005)
_SMALL_COUNT = 100  # a median up to which rounding matters
_WILDEST_LOG = 0.25  # the standard deviation of a step in the logarithm, beyond which its intervals blow up
_LONGEST_WHOLE, _MOST_HARMONICS = 48, 20
_DISCOUNTS = (0.8, 0.9, 0.97)  # the usual range for intermittent demand, too narrow for a short series to choose in


def choose_models(series: Series, given: list[float] | None, holidays: Holidays | None) -> Choice:
    rows, y = series.rows, series.observations[:, 0].copy()
    index, seen = rows.index, y[~np.isnan(y)]
    on_grid = not (index % 1).any()
    lower = 0.0 if seen.min() >= 0 else None
    counts = lower is not None and not (seen % 1).any() and np.median(seen) <= _SMALL_COUNT and seen.max() < 1e9
    sparse = lower is not None and np.mean(seen == 0) >= _SPARSE
    scale = float(abs(seen).mean()) or 1.0
    plain = None if 1e-50 < scale < 1e50 else BoxCox(1.0, scale)
    bent = None if lower is None or sparse else BoxCox(0.0 if seen.min() > 0 else 0.5, scale)
    reasons = {"Data": _data_text(series, lower, counts, sparse)}

    z = _on_scale(bent or plain, y)
    expected = calendar_periods(rows.timeline) if given is None else given
    periods = find_periods(_filled(z, index), expected) if expected != [] else []
    reasons["Periods"] = _periods_text(periods, expected, given)
    period, effects = _seasons(z, index, periods, on_grid)
    if holidays is not None:
        effects.append(Effect(holidays, holidays.measure({}, rows).design[0].T))
        reasons["Holidays"] = f"{len(holidays.state_names)} effects, each shrunk towards 0 as far as it is uncertain."
    if rows.inputs:
        effects.append(Effect(Regression(list(rows.inputs)), np.array(list(rows.inputs.values())).T))
        reasons["Inputs"] = f"Every model has a regression on {', '.join(rows.inputs)}."

    outliers, shifts = (np.zeros(0, int), []) if sparse else find_breaks(z, index, period, effects)
    y[outliers] = np.nan
    effects += step_effects(index, shifts)
    if not sparse:
        how = f"by over {THRESHOLD:g} standard deviations"
        reasons["Outliers"] = _breaks_text(series, index[outliers], f"values stand out {how}, and are left out")
        reasons["Level shifts"] = _breaks_text(series, shifts, f"the level moves {how}, and each move has an effect")

    def decomposed(transform: BoxCox | None) -> Decomposition:
        return Decomposition(_on_scale(transform, y), index, period, effects)

    scales = [(plain, parts := decomposed(plain))]
    is_exact = parts.step_var <= 1e-16 * parts.core.var() + 1e-28 * np.mean(parts.core**2)
    reasons["Transform"] = "None, as the series has " + ("negative values." if lower is None else "many zeros.")
    if is_exact or parts.n_free < 3:
        bent, reasons["Transform"] = None, "None, as the series is too short or too regular to tell."
    elif bent is not None:
        bent, other, reasons["Transform"] = _transform(bent, decomposed(bent), y)
        scales.append((bent, other or decomposed(bent)))

    found: list[tuple[str, BaseModel, bool]] = []
    for transform, own in scales:
        for name, built in _built(own, on_grid and not sparse, is_exact, bool((rows.dt[1:] > 0).all())):
            model = Transformed(built.model, transform.power, scale=scale) if transform else built.model
            found.append((name + (f", {bent.name}" if bent and transform is bent else ""), model, built.converged))
    weights = [1.0] * len(found)
    if sparse and counts:
        found += [(f"intermittent, discount {d}", _intermittent(y, rows.dt, d), True) for d in _DISCOUNTS]
        # Only the level model has the seasons and effects.
        weights = [len(_DISCOUNTS) * 3.0 if period > 1 or effects else 0.1, *[1.0] * len(_DISCOUNTS)]
    reasons["Weights"] = "Fixed in advance, as estimated weights seldom do better on a series of this length."
    candidates = [Candidate(name, m, w / sum(weights), ok) for (name, m, ok), w in zip(found, weights, strict=True)]
    return Choice(candidates, periods, bent.name if bent else "none", outliers, shifts, lower, bool(counts), reasons)


def _on_scale(transform: BoxCox | None, y: Array) -> Array:
    return y if transform is None else transform.forward(y)


def _filled(z: Array, index: Array) -> Array:
    """One value a step, by interpolation; nothing if the series is mostly gaps."""
    seen = ~np.isnan(z)
    z, index = z[seen], index[seen]
    return np.interp(np.arange(index[0], index[-1] + 0.5), index, z) if np.ptp(index) < 5 * len(z) else z[:0]


def _seasons(z: Array, index: Array, periods: Sequence[float], on_grid: bool) -> tuple[int, list[Effect]]:
    """The period whose pattern may drift, or 1; and a fixed pattern of a few harmonics for each other period."""
    main = next((int(p) for p in periods if p <= _LONGEST_WHOLE and not p % 1 and on_grid), 1)
    taken, effects = [j / main for j in range(1, main // 2 + 1)], list[Effect]()
    for period in periods:
        free = [j for j in range(1, math.ceil(period / 2))[:200] if all(abs(j / period - f) > 1e-9 for f in taken)]
        if period != main and free:
            harmonics = _harmonics(z, index, period, free[:_MOST_HARMONICS], main, effects)
            taken += [j / period for j in harmonics]
            effects.append(Effect(Seasonal(period, 0.0, "trig", harmonics), waves(index, period, harmonics)))
    return main, effects


def _harmonics(z: Array, index: Array, period: float, free: list[int], main: int, effects: list[Effect]) -> list[int]:
    """The first few of the `free` harmonics, as many as Akaike's criterion chooses on the steps of the series."""
    parts = Decomposition(z, index, main, effects)
    free = free[: max(1, parts.n_free // 6)]
    steps = np.diff(np.column_stack([waves(parts.index, period, free), parts.rest]), axis=0)
    if len(steps) <= steps.shape[1]:
        return free[:1]
    gains = np.linalg.qr(steps - steps.mean(axis=0), mode="r")[:, -1] ** 2
    left = np.maximum(gains.sum() - gains.cumsum()[1::2], 1e-20 * gains.sum())
    count = int(np.argmin(len(steps) * np.log(left) + 4 * np.arange(len(left)))) + 1
    return free[: max(count, 3)]


def _transform(bent: BoxCox, parts: Decomposition, y: Array) -> tuple[BoxCox, Decomposition | None, str]:
    """The transform, the decomposition if it still holds, and the reason."""
    half = "Half of the models work on the {}, since {}."
    if bent.power:
        return bent, parts, half.format("square root", "the series has zeros but no negative value")
    if math.sqrt(parts.step_var) > _WILDEST_LOG:
        why = f"steps in the log are so large (sd {math.sqrt(parts.step_var):.2f}) that its intervals would blow up"
        return bent._replace(power=0.5), None, half.format("square root", why)
    return bent, parts, half.format("log", "the series is positive, so that its changes may be proportional")


def _built(parts: Decomposition, trends: bool, is_exact: bool, distinct: bool) -> list[tuple[str, Built]]:
    """The models that suit, or else a level alone. ARIMA models have no noise, and so need `distinct` times."""
    if is_exact and trends and len(parts.rest) > 2:
        return [("exact line", exact(parts))]
    names = ["theta", "drift", "damped trend", *["ARIMA(0,1,1)"] * distinct] if trends and parts.n_free > 2 else []
    return [(name, built) for name in names if (built := BUILDERS[name](parts))] or [("level", level(parts))]


def _intermittent(y: Array, dt: Array, discount: float) -> Intermittent:
    """With the dispersion at its posterior mean over a grid, from the first demand on."""
    first, grid = int(np.argmax(y > 0)), np.geomspace(0.05, max(20.0, np.nanmax(y)), 12)
    logliks, out = np.zeros(len(grid)), np.empty((len(y), 3))
    for i, dispersion in enumerate(grid.tolist()):
        take_demand(np.zeros(2), discount, dispersion, dt, y, out)
        logliks[i] = out[first:, 0].sum()
    weights = np.exp(logliks - logliks.max())
    return Intermittent(discount, math.exp(weights @ np.log(grid) / weights.sum()))


def _data_text(series: Series, lower: float | None, counts: bool, sparse: bool) -> str:
    y = series.observations
    missing = int(np.isnan(y).sum())
    text = f"{len(y) - missing} observed value{'s' * (len(y) - missing != 1)}" + f", {missing} missing" * (missing > 0)
    text += ". None is negative, so no forecast is" * (lower is not None)
    text += ". They are small counts, so quantiles are whole numbers" * bool(counts)
    return text + f". Demand is intermittent: {np.sum(y == 0)} of them are 0" * bool(sparse) + "."


def _periods_text(periods: list[float], expected: list[float] | None, given: list[float] | None) -> str:
    def listed(items: Sequence[float]) -> str:
        return ", ".join(f"{period:.6g}" for period in items)

    source = "given" if given is not None else "found in the data" if expected is None else "from the calendar"
    text = f"{listed(periods)} ({source}, and confirmed by an F test)." if periods else "None."
    if left := [period for period in expected or () if period not in periods]:
        text += f" Left out, as the data do not show it or hold under two cycles of it: {listed(left)}."
    return text


def _breaks_text(series: Series, positions: Sequence[float] | Array, what: str) -> str:
    times = [str(series.rows.timeline.label(at)).removesuffix(" 00:00:00") for at in positions[:8]]
    more = f" and {len(positions) - 8} more" * (len(positions) > 8)
    return f"At {', '.join(times)}{more}: {what}." if times else "None."
