"""The decisions of `auto`, in order: the scale, the periods, the breaks, the models and their weights."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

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
from streamssm.offline.automatic.candidates import Built, builders, exact, guessed, level
from streamssm.offline.automatic.estimation import LONG
from streamssm.offline.automatic.weights import ORIGINS, error_weights
from streamssm.offline.automatic.decomposition import THRESHOLD, Decomposition, Effect, find_breaks, step_effects
from streamssm.offline.automatic.periods import calendar_periods, find_periods, waves
from streamssm.offline.automatic.result import Candidate, Choice

_SPARSE = 1 - 1 / 1.32  # the share of zeros from which demand is intermittent (Syntetos, Boylan and Croston 2005)
_SMALL_COUNT = 100  # a median up to which rounding matters
_WIDE_LOG, _WIDEST_LOG = 0.3, 1.0  # standard deviations of a forecast of the logarithm
_VALIDATED = 24  # the least horizon of the errors that decide the weights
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

    def wrapped(name: str, built: Built, transform: BoxCox | None) -> Candidate:
        model = Transformed(built.model, transform.power, scale=scale) if transform else built.model
        return Candidate(
            name if transform is plain else f"{name}, {cast(BoxCox, transform).name}", model, 1.0, built.converged
        )

    parts, found = decomposed(plain), list[Candidate]()
    is_exact = parts.step_var <= 1e-16 * parts.core.var() + 1e-28 * np.mean(parts.core**2)
    is_rich, is_long = on_grid and not sparse and not is_exact and parts.n_free > 2, len(seen) >= LONG
    pool = partial(_pool, is_long=is_long, noiseless=bool((rows.dt[1:] > 0).all()))
    if is_rich and bent is not None:
        bent, others, reasons["Transform"] = _transformed(bent, decomposed, pool, is_long)
        found = [wrapped(name, built, bent) for name, built in others.items()]
    else:
        why = (
            "has negative values"
            if lower is None
            else "has many zeros"
            if sparse
            else "is too short or regular to tell"
        )
        reasons["Transform"] = f"None, as the series {why if on_grid else 'has irregular times'}."
    bent = bent if found else None
    own = pool(parts, falls_to_zero=bool(found) and parts.slope < 0 and not is_long) if is_rich else {}
    if is_exact and on_grid and len(parts.rest) > 2:
        own = {"exact line": exact(parts)}
    found = [
        wrapped(name, built, plain) for name, built in (own or {"level": level(parts) or guessed(parts)}).items()
    ] + found

    weights, reasons["Weights"] = (
        np.ones(len(found)),
        "Equal, since in a short series estimated weights seldom do better.",
    )
    if sparse and counts:
        found += [Candidate(f"intermittent, discount {d}", _intermittent(y, rows.dt, d), 1.0, True) for d in _DISCOUNTS]
        weights = np.array([3.0 * len(_DISCOUNTS) if period > 1 or effects else 0.1, *[1.0] * len(_DISCOUNTS)])
        reasons["Weights"] = (
            "Mostly on the level, which alone has the seasons and effects."
            if period > 1 or effects
            else "Equal among the intermittent models. The level is there for values that are not counts."
        )
    elif is_long and len(found) > 1:
        horizon = max(2 * period, _VALIDATED)
        if (learnt := error_weights([own.model for own in found], y, rows, horizon)) is not None:
            weights, learnt[0] = learnt, max(learnt[0], 1e-3 * learnt.max())  # one model must take any value
            reasons["Weights"] = (
                f"By each model's errors up to {horizon} steps ahead, from up to {ORIGINS} past origins."
            )
    candidates = [own._replace(weight=float(w / weights.sum())) for own, w in zip(found, weights, strict=True) if w]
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


def _pool(
    parts: Decomposition, *, is_long: bool, noiseless: bool, logs: bool = False, falls_to_zero: bool = False
) -> dict[str, Built]:
    tried = builders(parts, logs, falls_to_zero, is_long, noiseless)
    return {name: built for name, build in tried.items() if (built := build(parts))}


def _transformed(
    bent: BoxCox, decomposed: Callable[[BoxCox], Decomposition], pool: Callable[..., dict[str, Built]], is_long: bool
) -> tuple[BoxCox, dict[str, Built], str]:
    """The transform, the models on its scale, and the reason.

    A wide forecast of a logarithm has a mean and an upper limit that blow up. Such a model is left out, unless it is
    theta, whose mean is held, or the errors of a long series can judge it. Wider still, the square root takes over.
    """
    why = "the series has zeros but no negative value"
    if not bent.power:
        tried = pool(decomposed(bent), logs=True)
        kept = {k: b for k, b in tried.items() if b.spread < (_WIDEST_LOG if is_long or k == "theta" else _WIDE_LOG)}
        if kept:
            text = "Some models work on the log, as the series is positive and its changes may be proportional."
            left = ", ".join(name for name in tried if name not in kept)
            return bent, kept, text + f" Left out, as their intervals would blow up: {left}." * bool(left)
        bent, why = bent._replace(power=0.5), "intervals on the log would blow up"
    return bent, pool(decomposed(bent)), f"Some models work on the square root, as {why}."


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
    text = f"{listed(periods)} ({source}, and confirmed by a test)." if periods else "None."
    if left := [period for period in expected or () if period not in periods]:
        text += f" Left out, as the data do not show it or hold under two cycles of it: {listed(left)}."
    return text


def _breaks_text(series: Series, positions: Sequence[float] | Array, what: str) -> str:
    times = [str(series.rows.timeline.label(at)).removesuffix(" 00:00:00") for at in positions[:8]]
    more = f" and {len(positions) - 8} more" * (len(positions) > 8)
    return f"At {', '.join(times)}{more}: {what}." if times else "None."
