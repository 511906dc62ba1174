"""The decisions of `auto`, in order: the kind of data, periods, effects, breaks, models and weights."""

import math
from collections.abc import Sequence

import numpy as np

from streamssm.core.frequency import step_advice
from streamssm.core.series import Series
from streamssm.core.tabulation import time_text
from streamssm.core.types import Array
from streamssm.models.combined import Transformed
from streamssm.models.components.holidays import Holidays
from streamssm.models.components.regression import Regression
from streamssm.models.systems.combined import BoxCox
from streamssm.offline.automatic.breaks import (
    THRESHOLD,
    Breaks,
    find_breaks,
    gross_outlier,
    step_effects,
    without_breaks,
)
from streamssm.offline.automatic.candidates import Built, builders, exact, guessed, level
from streamssm.offline.automatic.decomposition import Decomposition, Effect
from streamssm.offline.automatic.demand import demand_candidates
from streamssm.offline.automatic.estimation import LONG
from streamssm.offline.automatic.periods import calendar_periods, find_periods
from streamssm.offline.automatic.result import Candidate, Choice
from streamssm.offline.automatic.seasons import seasonal_effects
from streamssm.offline.automatic.weights import ORIGINS, error_weights

_SPARSE = 1 - 1 / 1.32  # the share of zeros from which demand is intermittent (Syntetos, Boylan and Croston 2005)
_SMALL_COUNT = 100  # a median up to which rounding matters
_WIDE_LOG, _WIDEST_LOG = 0.3, 1.0  # standard deviations of a forecast of the logarithm
_TEMPERATURE, _MOST_ODDS = 10.0, 4.0  # the likelihood's say in the weights of the two scales
_VALIDATED = 24  # the least horizon of the errors that decide the weights


def choose_models(series: Series, periods: list[float] | None, holidays: Holidays | None) -> Choice:
    with np.errstate(all="ignore"):
        return _Chooser(series).choose(periods, holidays)


class _Chooser:
    """Each decision adds its sentence to `reasons`. `plain` and `bent` are the two scales that models may work on."""

    def __init__(self, series: Series) -> None:
        self.rows, self.y = series.rows, series.observations[:, 0].copy()
        seen = self.y[~np.isnan(self.y)]
        self.on_grid, self.is_long = not (self.rows.index % 1).any(), len(seen) >= LONG
        self.lower = 0.0 if seen.min() >= 0 else None
        is_small = np.median(seen) <= _SMALL_COUNT and seen.max() < 1e9
        self.counts = bool(self.lower is not None and is_small and not (seen % 1).any())
        self.sparse = bool(self.lower is not None and np.mean(seen == 0) >= _SPARSE)
        scale = float(abs(seen).mean()) or 1.0
        self.plain = None if 1e-50 < scale < 1e50 else BoxCox(1.0, scale)  # variances must not overflow
        self.bent = None if self.lower is None or self.sparse else BoxCox(0.0 if seen.min() > 0 else 0.5, scale)
        self.period, self.effects = 1, list[Effect]()
        missing = len(self.y) - len(seen)
        self.reasons = {
            "Data": f"{len(seen)} observed value{'s' * (len(seen) != 1)}"
            + f", {missing} missing" * (missing > 0)
            + f", at steps of {self.rows.timeline.freq}" * self.rows.timeline.dated
            + ". None is negative, so no forecast is" * (self.lower is not None)
            + ". They are small counts, so quantiles are whole numbers" * self.counts
            + f". The series is intermittent: {np.sum(seen == 0)} of its values are 0" * self.sparse
            + ".",
            "Periods": "None.",
        }

    def choose(self, given: list[float] | None, holidays: Holidays | None) -> Choice:
        periods, breaks = self._seasons_and_breaks(given, holidays)
        self._remark_on_times(has_season=bool(periods))
        self._set_apart(breaks)
        found = self._weighed(self._candidates())
        total = sum(own.weight for own in found)
        candidates = [own._replace(weight=own.weight / total) for own in found if own.weight]
        if self.bent and not any(own.name.endswith(self.bent.name) for own in candidates):
            self.reasons["Transform"] = f"None, as models on the {self.bent.name} forecast worse."
            self.bent = None
        transform = self.bent.name if self.bent else "none"
        outliers = np.array(breaks.outliers, int)
        return Choice(candidates, periods, transform, outliers, breaks.shifts, self.lower, self.counts, self.reasons)

    def _on_scale(self, transform: BoxCox | None) -> Array:
        return self.y if transform is None else transform.forward(self.y)

    def _seasons_and_breaks(self, given: list[float] | None, holidays: Holidays | None) -> tuple[list[float], Breaks]:
        """One outlier or shift can hide a season from its test, so the periods are sought again without them."""
        z, index = self._on_scale(self.bent or self.plain), self.rows.index
        expected = calendar_periods(self.rows.timeline) if given is None else given
        periods, known = self._periods(z, expected), self._known_effects(holidays)
        self._set_seasons(z, periods, known)
        if any(breaks := self._breaks(z, known)):
            clean = without_breaks(breaks, z, index, self.period, self.effects)
            if len(shown := self._periods(clean, expected)) > len(periods):
                self._set_seasons(clean, shown, known)
                periods, breaks = shown, self._breaks(z, known)
        self._explain_periods(periods, given, expected)
        return periods, breaks

    def _periods(self, z: Array, expected: list[float] | None) -> list[float]:
        seen = ~np.isnan(z)
        return find_periods(z[seen], self.rows.index[seen], expected)

    def _set_seasons(self, z: Array, periods: list[float], known: list[Effect]) -> None:
        self.period, seasons = seasonal_effects(z, self.rows.index, periods, self.on_grid)
        self.effects = seasons + known

    def _breaks(self, z: Array, known: list[Effect]) -> Breaks:
        found = Breaks([], []) if self.sparse else find_breaks(z, self.rows.index, self.period, self.effects)
        if any(found) or known:  # a holiday or an input may explain a value of any size
            return found
        return Breaks(gross_outlier(self.y), [])

    def _explain_periods(self, periods: list[float], given: list[float] | None, expected: list[float] | None) -> None:
        source = "given" if given is not None else "found in the data" if expected is None else "from the calendar"
        text = f"{_listed(periods)} ({source}, and confirmed by a test)." if periods else "None."
        left = _listed([period for period in expected or () if period not in periods])
        self.reasons["Periods"] = text + f" Not shown by the data, or not over two cycles: {left}." * bool(left)

    def _remark_on_times(self, has_season: bool) -> None:
        """Says so where the times, as they were given, make for a worse forecast."""
        timeline, index = self.rows.timeline, self.rows.index
        if not timeline.dated and timeline.freq is None and (advice := step_advice(np.diff(index))):
            remedy = f"{advice.keywords} would make that one step"
            self.reasons["Times"] = f"They count steps, and lie {advice.freq} apart; {remedy}."
        elif not self.on_grid:
            remedy = "A shorter step as freq= may hold them all, or snap=True rounds them."
            self.reasons["Times"] = f"Some lie between steps, so no trend is fitted. {remedy}"
        elif has_season and isinstance(timeline.zone, str) and timeline.freq and timeline.freq.unit == "us":
            dates = timeline.labels(np.linspace(index[0], index[-1], 50))
            if len({date.utcoffset() for date in dates}) > 1:
                self.reasons["Times"] = (
                    "The clocks change, and seasons keep to elapsed time. If the pattern keeps to the clock instead, "
                    "give local times without their zone."
                )

    def _known_effects(self, holidays: Holidays | None) -> list[Effect]:
        effects = []
        if holidays is not None:
            effects.append(Effect(holidays, holidays.measure({}, self.rows).design[0].T))
            self.reasons["Holidays"] = f"{len(holidays.state_names)} effects, each shrunk as far as it is uncertain."
        if inputs := self.rows.inputs:
            effects.append(Effect(Regression(list(inputs)), np.array(list(inputs.values())).T))
            self.reasons["Inputs"] = f"There is a regression on {', '.join(inputs)}."
        return effects

    def _set_apart(self, breaks: Breaks) -> None:
        (outliers, shifts), index, how = breaks, self.rows.index, f"by over {THRESHOLD:g} standard deviations"
        self.y[outliers] = np.nan
        self.effects += step_effects(index, shifts)
        self.reasons["Outliers"] = self._at(index[outliers].tolist(), f"the value stands out {how}, and is left out")
        self.reasons["Level shifts"] = self._at(shifts, f"the level moves {how}, which is an effect of its own")

    def _at(self, positions: list[float], what: str) -> str:
        times = [time_text(self.rows.timeline.label(at)) for at in positions[:8]]
        more = f" and {len(positions) - 8} more" * (len(positions) > 8)
        return f"At {', '.join(times)}{more}: {what}." if times else "None."

    def _decomposed(self, transform: BoxCox | None) -> Decomposition:
        return Decomposition(self._on_scale(transform), self.rows.index, self.period, self.effects)

    def _pool(self, parts: Decomposition, *, logs: bool = False, falls_to_zero: bool = False) -> dict[str, Built]:
        tried = builders(parts, logs, falls_to_zero, self.is_long, noiseless=bool((self.rows.dt[1:] > 0).all()))
        return {name: built for name, build in tried.items() if (built := build(parts))}

    def _candidates(self) -> list[Candidate]:
        """The first is on the plain scale, and so can take any value."""
        parts, own, others = self._decomposed(self.plain), dict[str, Built](), list[Candidate]()
        is_exact = parts.step_var <= 1e-16 * parts.core.var() + 1e-28 * np.mean(parts.core**2)
        obstacles = {
            "has irregular times": not self.on_grid,
            "is too short or too regular to tell": is_exact or parts.n_free < 3,
            "has many zeros": self.sparse,
        }
        why = next((why for why, holds in obstacles.items() if holds), None)
        self.reasons["Transform"] = f"None, as the series {why or 'has negative values'}."
        if why is None:
            others = self._bent_candidates(self.bent, parts) if self.bent else []
            own = self._pool(parts, falls_to_zero=bool(others) and parts.slope < 0 and not self.is_long)
        elif is_exact and self.on_grid and len(parts.rest) > 2:
            own = {"exact line": exact(parts)}
        self.bent = self.bent if others else None
        own = own or {"level": level(parts) or guessed(parts, self.counts)}
        return [_candidate(name, built, self.plain, 1.0) for name, built in own.items()] + others

    def _bent_candidates(self, bent: BoxCox, plain: Decomposition) -> list[Candidate]:
        """The models on the log or the square root, with their weights relative to those on the plain scale.

        A wide forecast of a logarithm has a mean and an upper limit that blow up. Such a model is left out, unless it
        is theta, whose mean is held, or the errors of a long series can judge it. If none is left, roots take over.
        """
        parts, why, kept = self._decomposed(bent), "the series has zeros but no negative value", {}
        if is_positive := not bent.power:
            tried = self._pool(parts, logs=True)
            limits = {name: _WIDEST_LOG if self.is_long or name == "theta" else _WIDE_LOG for name in tried}
            kept = {name: built for name, built in tried.items() if built.spread < limits[name]}
            left = "; ".join(name for name in tried if name not in kept)
            why = "the series is positive" + f" (those whose intervals would blow up are left out: {left})" * bool(left)
            if not kept:
                self.bent = bent = bent._replace(power=0.5)
                parts, why = self._decomposed(bent), "intervals on the log would blow up"
        kept, odds = kept or self._pool(parts), 1.0
        self.reasons["Transform"] = f"Some models work on the {bent.name}, as {why}."
        if is_positive:
            gain = self._step_loglik(parts, bent) - self._step_loglik(plain, self.plain)
            odds = float(np.clip(np.exp(gain / _TEMPERATURE), 1 / _MOST_ODDS, _MOST_ODDS))
            better = "better" if gain > 0 else "worse"
            self.reasons["Transform"] += f" That scale fits the steps {better}, by {abs(gain):.1f} in log-likelihood."
        return [_candidate(f"{name}, {bent.name}", built, bent, odds) for name, built in kept.items()]

    def _step_loglik(self, parts: Decomposition, transform: BoxCox | None) -> float:
        """Of independent normal steps on this scale, but for a constant (Box and Cox 1964)."""
        log_jacobian = float(transform.log_jacobian(self.y).sum()) if transform else 0.0
        return log_jacobian - len(parts.rest) / 2 * math.log(max(parts.step_var, 1e-300))

    def _zeros_are_seasonal(self) -> bool:
        """Whether few zeros are left without the points of the season that are always 0, such as a shop's weekends."""
        seen = ~np.isnan(self.y)
        y, phase = self.y[seen], (self.rows.index[seen] % self.period).astype(int)
        is_open = np.bincount(phase, y)[phase] > 0
        return bool(is_open.any() and np.mean(y[is_open] == 0) < _SPARSE)

    def _weighed(self, found: list[Candidate]) -> list[Candidate]:
        """The weights need not add up to 1."""
        self.reasons["Weights"] = "Equal within each scale, since in a short series estimated weights seldom do better."
        if self.sparse and self.counts and self.period > 1 and self._zeros_are_seasonal():
            self.reasons["Weights"] = "The level has all, as its season explains the zeros."
        elif self.sparse and self.counts:
            has_more = self.period > 1 or bool(self.effects)
            role = (
                "has most, as it alone has the seasons and effects" if has_more else "takes values that are no counts"
            )
            self.reasons["Weights"] = f"The intermittent models share theirs by their likelihoods. The level {role}."
            return [found[0]._replace(weight=3.0 if has_more else 0.02), *demand_candidates(self.y, self.rows.dt)]
        horizon = max(2 * self.period, _VALIDATED)
        models = [own.model for own in found]
        if not self.is_long or len(found) < 2 or (weights := error_weights(models, self.y, self.rows, horizon)) is None:
            return found
        weights[0] = max(weights[0], 1e-3)  # it stays, to take the values that a transform cannot
        self.reasons["Weights"] = f"By each model's errors up to {horizon} steps ahead of up to {ORIGINS} past origins."
        return [own._replace(weight=weight) for own, weight in zip(found, weights.tolist(), strict=True)]


def _candidate(name: str, built: Built, transform: BoxCox | None, weight: float) -> Candidate:
    model = Transformed(built.model, transform.power, scale=transform.scale) if transform else built.model
    return Candidate(name, model, weight, built.converged)


def _listed(periods: Sequence[float]) -> str:
    return ", ".join(f"{period:.6g}" for period in periods)
