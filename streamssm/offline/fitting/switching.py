"""Fitting and refitting by the likelihood of a collapsing filter."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle
from streamssm.filters.regimes.switching.collapsed import method_code
from streamssm.models.ordering import relabelled
from streamssm.models.regimes import Regimes, regime_starts, regime_tables
from streamssm.models.systems.base import Kind
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.space import Values
from streamssm.offline.fitting.starts import is_variance, rough_signal, rough_values
from streamssm.offline.refitting import refit_filter
from streamssm.offline.smoothing.switching.passes import collapsed_pass, filled

_LEVELS = (".mean", "intercept", "effects.coef")


class KimObjective(Objective[Regimes]):
    collapse = "kim"

    def __init__(self, system: Regimes, series: Series, *, spread: bool = True) -> None:
        super().__init__(system, series, spread=spread)
        template = system.template
        if template.kind not in Kind.SWITCHING | Kind.MIXTURE:
            raise ModelError(f"likelihood={self.collapse!r} is for Switching and GaussianMixture; use 'laplace'")
        self._code, self._data = method_code(self.collapse, spread), filled(cast(Regimes, template), series)

    @cached_property
    def n_diffuse(self) -> int:
        return int(regime_starts(*self._at(self.batch(self.starts()[0])), self._data.rows).diffuse.sum())

    def _at(self, values: Batch) -> tuple[Regimes, Batch]:
        if not self.system.is_built:
            return self.system, values
        return (built := self.system_at(values)), built.values()

    def loglik(self, values: Batch) -> float:
        return float(collapsed_pass(*self._at(values), self._data, self._code)[0].logp.sum())

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        found = super().estimate(method, max_iter, tol, starts)
        if isinstance(self.system, SwitchingSystem):
            values = relabelled(self.system, self.batch(found.values))
            found.values = {name: values[name][..., 0] for name in found.values}
        return found

    def starts(self) -> list[Values]:
        """Regimes that start alike stay alike, so those without values start apart: in level, in noise, or in both."""
        system = self.system
        if not isinstance(system, SwitchingSystem) or not system.lacking:
            return [rough_values(system, self.series)]
        guesses = rough_values(system, self.series)
        signal = rough_signal(system.regimes[0], self.series)
        count, spread = len(system.regimes), float(np.nanstd(signal))
        guesses |= self._regime_guesses(system, [None] * count)
        chain = system.parameters["switching.transition"]
        if chain.value is None and chain.free and chain.free.mask is None:
            guesses["switching.transition"] = 0.9 * np.eye(count) + 0.1 / count
        starts: list[Values] = []
        for noise, level in [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1)]:
            start = _parted(system, guesses, noise, level, spread)
            if not any(all(np.array_equal(start[name], other[name]) for name in start) for other in starts):
                starts.append(start)
        if signal.shape[1] == 1 and any(name.endswith(_LEVELS) for name in system.lacking):
            # Jumps between levels pass for a persistent autoregression, unless they are taken out first.
            centres, rest = _clusters(signal, count)
            starts += [
                guesses | self._regime_guesses(system, [rest + c for c in each]) for each in (centres, centres[::-1])
            ]
        return starts

    def _regime_guesses(self, system: SwitchingSystem, signals: Sequence[Array | None]) -> Values:
        return {
            f"regime{j}.{name}": value
            for j, (regime, signal) in enumerate(zip(system.regimes, signals, strict=True))
            for name, value in rough_values(regime, self.series, signal).items()
        }


def _parted(system: SwitchingSystem, guesses: Values, noise: int, level: int, spread: float) -> Values:
    """The guesses, with the regimes' variances rising by the sign of `noise`, and their levels by that of `level`."""
    start = dict(guesses)
    for name in system.lacking:
        p = system.parameters[name]
        if not (name.startswith("regime") and p.free and p.free.bounds is None):
            continue
        regime = int(name.partition(".")[0].removeprefix("regime"))
        rank = 2 * regime / max(len(system.regimes) - 1, 1) - 1  # from -1 to 1
        if is_variance(p) or name.endswith(".size"):
            start[name] = guesses[name] * 4.0 ** (noise * rank - abs(level))
        elif name.endswith(_LEVELS) and p.prior is None:
            first_entry = np.eye(1, guesses[name].size).reshape(p.shape)
            start[name] = guesses[name] + level * rank * spread * first_entry
    return start


def _clusters(y: Array, count: int) -> tuple[Array, Array]:
    """Ascending k-means centres of y (n, 1), and each value's distance from its own."""
    seen = y[~np.isnan(y)]
    low, high = np.quantile(seen, [0.02, 0.98]) if len(seen) else np.zeros(2)
    centres = np.linspace(low, high, count)
    for _ in range(10):
        nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, seen)
        sizes = np.bincount(nearest, minlength=count)
        centres = np.where(sizes, np.bincount(nearest, seen, count) / np.maximum(sizes, 1), centres)
    return centres, y - centres[np.searchsorted((centres[1:] + centres[:-1]) / 2, y)]


class ImmObjective(KimObjective):
    collapse = "imm"


class SingleObjective(KimObjective):
    collapse = "single"
    resamplings = ("parametric", "innovations")

    def resample(self, kind: str, rng: np.random.Generator) -> Array:
        if kind == "parametric":
            return super().resample(kind, rng)
        return self.reordered(rng.integers(0, len(self.series), len(self.series)))

    def reordered(self, order: Array) -> Array:
        """The series in which row t has the innovations and probabilities of row order[t]."""
        (system, values), y = self._at(self.system.known), self._data.y
        if self.system.kind is not Kind.MIXTURE or self.n_diffuse or np.isnan(y).any():
            raise DataError(
                "a bootstrap of innovations needs GaussianMixture noise, a proper start and no missing values; "
                "use the parametric one"
            )
        passed, runner = collapsed_pass(system, values, self._data, self._code, "states ahead")
        n, m, parts = len(y), runner.m, runner.unpacked(passed.states)[0]
        _, means, variances = passed.ahead.reshape(n, runner.count, runner.count, 3)[:, :, 0].transpose(2, 0, 1)
        probs, sd = parts[..., 0], np.sqrt(variances)
        shocks = probs * (y - means) / sd
        change, levels = (shocks[order] - shocks) * sd, ((probs[order] - probs) * (means - means[:, :1])).sum(axis=1)
        tables = regime_tables(system, values, self._data.rows).along(np.zeros(n, np.int64))
        cov, moved, result = regime_starts(system, values, self._data.rows).cov[0], np.zeros(m), np.empty(n)
        for t, move in enumerate(tables.moves):
            if move >= 0:
                transition = tables.transition[move]
                moved, cov = transition @ moved, transition @ cov @ transition.T + tables.cov[move]
            design = tables.design[t, 0]
            result[t] = y[t, 0] + design @ moved + change[t].sum() + levels[t]
            moved, cov = moved + cov @ design * (change[t] / variances[t]).sum(), parts[t, 0, 1 + m :].reshape(m, m)
        return result[:, None]


def refit_switching(live: Filter, **options: object) -> Filter:
    """By the likelihood of the filter's own method; for particles, whose estimate is not smooth, by Kim's."""
    given = Handle(live).options
    own = {"likelihood": given.get("method", "kim").replace("particle", "kim"), "spread": given.get("spread", True)}
    return refit_filter(live, **(options if "likelihood" in options else own | options))
