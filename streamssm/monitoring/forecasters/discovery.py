"""Searches a stream's history for seasons, gives each its first shape, and drops those that do not help.

This runs a few times in a thousand steps, and so is plain NumPy.
"""

import numpy as np

from streamssm.core.types import Array
from streamssm.monitoring.forecasters import history, periods, seasons
from streamssm.monitoring.forecasters.history import CELLS, RINGS, WIDTHS
from streamssm.monitoring.forecasters.periods import CYCLES, Lags, Period
from streamssm.monitoring.pace import DAY, YEAR
from streamssm.monitoring.settings import Record

# Steps in a day or a week at the usual spacings, and months in a year. They settle close calls without dates.
USUAL_DAYS = [1_440, 288, 24, 96, 48, 144, 720, 2_880, 5_760, 8_640]
USUAL_PERIODS = [*USUAL_DAYS, 168, 2_016, 10_080, 672, 336, 7, 12]
FEWEST_CELLS = 8  # in a cycle that is found from means of several steps
MOST_CYCLES = 7  # behind a first shape
RARE_SEARCH = 8_192  # the most cells between two searches of a ring


def in_use(baseline: Record) -> Record:
    return baseline["seasons"][: baseline["season_count"]]


def review(baseline: Record, pace: Record, declared: list[float] | None, away_for: int = 0) -> float | None:
    """Brings the seasons up to date. If they change, returns the variance that they leave in the history.

    `declared` are the periods to use, in steps, or None to look for them. The last `away_for` values are those of an
    excursion, which must not become the level.
    """
    past = baseline["history"]
    filled, due = past["filled"].tolist(), past["next_search"].tolist()
    changed = None
    for ring in range(RINGS):
        if filled[ring] >= due[ring]:
            # A ring adds nothing until it reaches further back than the one before it.
            useful = 5 * CELLS * int(WIDTHS[ring - 1]) // int(4 * WIDTHS[ring]) if ring else 12
            wait = (
                filled[ring] // (3 if ring == 0 and filled[ring] < 256 else 5)
                if filled[ring] < CELLS
                else min(filled[ring], RARE_SEARCH)
            )
            past["next_search"][ring] = max(useful, filled[ring] + wait)
            if declared is None and filled[ring] >= useful:
                changed = ring if _search(baseline, pace, ring) else changed
    if declared is not None:
        changed = _follow_declared(baseline, pace, declared)
    return None if changed is None else _level_with_seasons(baseline, pace, changed, away_for)


def _follow_declared(baseline: Record, pace: Record, declared: list[float]) -> int | None:
    """Takes up each declared season as soon as one cycle has passed. Returns the ring that was used."""
    past, changed = baseline["history"], None
    for i in reversed(range(baseline["season_count"])):
        if not np.isclose(baseline["seasons"][i]["period"], declared).any() or _needs_remaking(baseline, i):
            _drop(baseline, i)
            changed = 0
    for period in sorted(declared):
        if period < 2 or np.isclose(period, in_use(baseline)["period"]).any():
            continue
        ring = min(int(np.searchsorted(CELLS * WIDTHS, period)), RINGS - 1)
        needed = min(int(period // WIDTHS[ring]), CELLS)
        if past["filled"][ring] < needed:
            past["next_search"][ring] = min(past["next_search"][ring], needed)
        else:
            changed = _add(baseline, pace, Period(period, 0.0))
    return changed


def _needs_remaking(baseline: Record, i: int) -> bool:
    """Whether a shape that was made from one cycle may have mixed up season and growth, which two cycles tell apart.

    The signs are a growing baseline, or a jump between the shape's two ends that is larger than any within it.
    """
    season = baseline["seasons"][i]
    spans = np.minimum(baseline["history"]["filled"], CELLS) * WIDTHS
    if (
        season["cycles"] != 1
        or not 1 <= season["age"] < 3
        or spans.max() < 2 * season["period"] + WIDTHS[spans.argmax()]
    ):
        return False
    shape, reach = season["shape"][: season["bins"]], max(int(season["blur"]), 1)
    across_ends = abs(shape[-reach] - shape[reach - 1])
    return bool(baseline["growth"]) or across_ends > abs(shape[reach:] - shape[:-reach]).max(initial=0)


def _search(baseline: Record, pace: Record, ring: int) -> bool:
    """Drops, corrects and adds seasons by what one ring shows. Returns whether any changed."""
    changed = added = False
    for i in reversed(range(baseline["season_count"])):
        season = baseline["seasons"][i]
        if season["age"] >= 1.5 and season["benefit"] < 0:
            _drop(baseline, i)
            changed = True
    for i in range(baseline["season_count"]):
        if better := _corrected(baseline, pace, ring, i):
            _drop(baseline, i)
            _add(baseline, pace, better)
            return True
    while not changed and baseline["season_count"] < seasons.MOST and (found := _new_period(baseline, pace, ring)):
        _add(baseline, pace, found)
        sizes = {
            float(season["period"]): season["shape"][: season["bins"]].var(dtype=float) for season in in_use(baseline)
        }
        # Half a day was only a part of the day, if the day adds much to it.
        parts = [p for p, size in sizes.items() if found.length / p in (2, 3, 4) and sizes[found.length] > size / 4]
        if parts:
            for period in sorted([*parts, found.length], reverse=True):
                _drop(baseline, list(sizes).index(period))
            _add(baseline, pace, found)
        added = True
    return changed or added


def _preferred(pace: Record, estimate: float, others: list[float]) -> list[float]:
    usual = [length / pace["step"] for length in (DAY, 7 * DAY, 3_600, YEAR)] if pace["dated"] else USUAL_PERIODS
    return [*usual, *(known * round(estimate / known) for known in others)]


def _new_period(baseline: Record, pace: Record, ring: int) -> Period | None:
    """A period in what the present seasons leave."""
    x, width = _residuals(baseline, pace, ring)[0], int(WIDTHS[ring])
    known = in_use(baseline)["period"].tolist()
    for trim in periods.TRIMS[1:] if known or len(x) < 100 else periods.TRIMS:
        lags = Lags(x, trim, 2.0 if known else CYCLES)
        for day in known:
            week = 7 * day
            fits = FEWEST_CELLS * width <= week and not any(other > 4 * day for other in known)
            if fits and lags.dips(round(week / width), periods.HINTED_EVIDENCE) and lags.beats_days(day / width):
                return Period(week, np.inf)
        if (found := lags.period()) and (ring == 0 or found.length >= FEWEST_CELLS):
            found = Period(found.length * width, found.error * width)
            length = periods.rounded(found, _preferred(pace, found.length, known))
            # A present season's table can hold a period that divides its own, or is close to it.
            held = (abs(other / length - max(round(other / length), 1)) < 0.1 for other in known)
            if length >= 2 and not any(held):
                return Period(length, found.error)
    return None


def _corrected(baseline: Record, pace: Record, ring: int, i: int) -> Period | None:
    """A better period for season i, if the lag of many cycles rules out the present one."""
    season, width = baseline["seasons"][i], int(WIDTHS[ring])
    period, error = season["period"] / width, (season["period_error"] or 0.05 * season["period"]) / width
    cycles = int(min(baseline["history"]["filled"][ring], CELLS) / CYCLES / (period + error))
    cycles = min(cycles, int(period / (4 * error))) if error else 0
    if cycles < 1 or period < 4 or (0.2 / cycles > error and cycles > 8):
        return None
    lags = Lags(_residuals(baseline, pace, ring, i)[0], periods.TRIMS[0])
    first = max(int(cycles * period - period / 4), 2)
    lag = first + int(lags.distance[first : min(int(first + period / 2) + 2, len(lags.distance) - 1)].argmin())
    if not lags.dips(lag, periods.HINTED_EVIDENCE):
        return None
    found = Period(*(part * width / cycles for part in lags.locate(lag)))
    if found.error >= error * width and abs(found.length - season["period"]) < 1.5 * found.error:
        return None
    season["period_error"] = found.error
    length = periods.rounded(found, _preferred(pace, found.length, []))
    stands = abs(found.length - season["period"]) <= found.error / 2
    return None if stands or length == season["period"] else Period(length, found.error)


def effects(season: Record, pace: Record, phases: Array, width: int = 1) -> Array:
    """The season's mean over `width` steps around each phase."""
    bins, period = int(season["bins"]), float(season["period"])
    shape = season["shape"][:bins].astype(float) - season["mean"]
    places = (phases - season["start"] - (0 if season["local"] else pace["phase"] - pace["elapsed"])) * bins / period
    if width == 1:
        return np.interp(places % bins, np.arange(bins + 1), np.append(shape, shape[0]))
    area, half = np.append(0, np.cumsum(shape - shape.mean())), width * bins / period / 2
    low, high = (np.interp((places + 0.5 + side) % bins, np.arange(bins + 1), area) for side in (-half, half))
    return shape.mean() + (high - low) / (2 * half)


def _residuals(baseline: Record, pace: Record, ring: int, but: int = -1) -> tuple[Array, Array]:
    """A ring's series less all the seasons but one, and its phases."""
    x, phases = history.series(baseline["history"], ring)
    for i in range(baseline["season_count"]):
        if i != but:
            x -= effects(baseline["seasons"][i], pace, phases, int(WIDTHS[ring]))
    return x, phases


def _drop(baseline: Record, i: int) -> None:
    baseline["seasons"][i:-1] = baseline["seasons"][i + 1 :].copy()
    baseline["season_count"] -= 1


def _add(baseline: Record, pace: Record, period: Period) -> int:
    """Adds a season, with the median of the last cycles as its shape. Returns the ring that held them."""
    spans = np.minimum(baseline["history"]["filled"], CELLS) * WIDTHS
    ring = int(np.argmax(spans >= min(2 * period.length, spans.max() - WIDTHS[-1], spans.max() * 0.9)))
    ring = max(ring, int(np.argmax(spans + WIDTHS > min(period.length, spans.max()))))
    x, phases = _residuals(baseline, pace, ring)
    present, length, width = ~np.isnan(x), period.length, int(WIDTHS[ring])
    x, phases = (x[present], phases[present]) if present.any() else (np.zeros(1), np.zeros(1))
    bins = min(int(np.ceil(length)) * (4 if length % 1 and length < 100 else 1), seasons.BINS)
    cycles = int(np.clip((phases[-1] - phases[0] + width) // length, 1, MOST_CYCLES))
    start = np.floor(phases[-1] + (width + 1) / 2) - cycles * length
    grid = start + length * np.arange(cycles * bins).reshape(cycles, bins) / bins
    table = np.interp(grid, phases, x)
    table -= grid * (np.median(np.diff(table, axis=0)) / length if cycles > 1 else _growth(baseline, table, length))
    table -= np.median(table - np.median(table, axis=0), axis=1, keepdims=True)
    shape = _smoothed(np.median(table, axis=0))

    seconds = length * pace["step"]
    local = not pace["dated"] or abs(seconds / DAY - round(seconds / DAY)) < 1e-9 * seconds / DAY
    start -= 0 if local else pace["phase"] - pace["elapsed"]
    blur = int(np.ceil(width * bins / length)) if width > 1 else int(bins != length)
    i = int(np.searchsorted(in_use(baseline)["period"], length))
    baseline["seasons"][i + 1 :] = baseline["seasons"][i:-1].copy()
    baseline["seasons"][i] = length, period.error, start, local, bins, cycles, 0, blur, 0, 0, 0, 0, 0
    baseline["seasons"][i]["shape"][:bins] = shape - shape.mean()
    baseline["season_count"] += 1
    return ring


def _growth(baseline: Record, cycle: Array, length: float) -> float:
    """The growth a step within a single cycle, of shape (1, bins).

    One swing of a smooth season looks like a trend, but a season ends where it began. So the baseline's growth counts
    only as far as the cycle's two ends bear it out.
    """
    few = max(cycle.size // 100, 1)
    between_ends = (np.median(cycle[0, -few:]) - np.median(cycle[0, :few])) / (length * (1 - few / (cycle.size + 1)))
    return float(np.median([0.0, between_ends, baseline["growth"]]))


def _smoothed(shape: Array) -> Array:
    """Means over the widest neighbourhood that agrees with the narrower ones, which spares edges (Lepski 1991)."""
    noise = np.median(abs(shape - np.roll(shape, 1))) / 0.95
    smooth, agrees, previous = shape, np.ones(len(shape), bool), 1
    for half in (1, 2, 4, 8, 16):
        if half > len(shape) / 40:
            break
        wider = np.convolve(np.pad(shape, half, "wrap"), np.ones(2 * half + 1) / (2 * half + 1), "valid")
        agrees &= abs(wider - smooth) < 3 * noise / np.sqrt(previous)
        smooth, previous = np.where(agrees, wider, smooth), 2 * half + 1
    return smooth


def _level_with_seasons(baseline: Record, pace: Record, ring: int, away_for: int) -> float:
    """Fits the levels to what the seasons leave of a ring, and returns the variance about the long-run level."""
    x, phases = _residuals(baseline, pace, ring)
    present = ~np.isnan(x)
    if present.sum() < 2:
        return 0.0
    x, ago = x[present], phases[present] - pace["phase"] + pace["elapsed"] - baseline["learnt_at"]
    half = len(x) // 2
    slope = np.median((x[half:] - x[:-half]) / (ago[half:] - ago[:-half]))
    line, mean = np.median(x - slope * ago), np.median(x)
    losses = [_bounded_variance(errors) for errors in (x - line - slope * ago, x - mean)]
    growing = losses[0] < 0.25 * losses[1]
    baseline["line"], baseline["slope"], baseline["mean"], baseline["growth"] = line, slope, mean, slope * growing
    baseline["line_loss"], baseline["mean_loss"] = losses[0] * (1 if growing else 2), losses[1]

    x, phases = _residuals(baseline, pace, 0)
    x -= baseline["growth"] * (phases - pace["phase"] + pace["elapsed"] - baseline["learnt_at"])
    x = x[~np.isnan(x)]
    x = x[: len(x) - away_for] if len(x) > away_for else x
    if len(x):
        longest = int(in_use(baseline)["period"].max(initial=1))
        baseline["local"], baseline["cycle_level"] = np.median(x[-32:]), np.median(x[-longest:])
        baseline["smoothers"]["level"], baseline["smoothers"]["slope"] = np.median(x[-3:]), 0.0
        baseline["smoothers"]["age"] = 3
    left, first = float(losses[0] if growing else losses[1]), in_use(baseline)[in_use(baseline)["cycles"] == 1]
    # One cycle fits itself exactly, so the noise is judged from the raw values.
    if len(first) and first["age"].min() < 1:
        raw = np.nan_to_num(np.diff(history.series(baseline["history"], 0)[0], 2))
        left += 2 * (np.median(abs(raw)) / 1.65) ** 2 + 0.002 * first["shape"][0, : first["bins"][0]].var(dtype=float)
    return left


def _bounded_variance(errors: Array) -> float:
    return float(np.mean(np.minimum(errors**2, 9 * np.quantile(errors**2, 0.9))))
