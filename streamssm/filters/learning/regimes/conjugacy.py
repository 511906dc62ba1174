"""The conjugate structure of a `Switching` model: each regime's own, and the counts of the chain's moves."""

from functools import partial

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.conditionals import Dirichlet, Guard, LogScale, unguarded
from streamssm.filters.learning.conjugate import Conjugacy, noise_scales, with_y
from streamssm.filters.learning.regimes.paths import Path
from streamssm.filters.learning.statistics import Features, Statistics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.components.base import stacked_inputs
from streamssm.models.components.regression import FixedEffects
from streamssm.models.families import Poisson, Volatility
from streamssm.models.part import acting_class
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.switching import SwitchingSystem

_TRANSITION, _FIRST = "switching.transition", "switching.initial_probs"
_Features = tuple[list[Features], list[Features], list[tuple[Features, Array]]]


class SwitchingConjugacy(Conjugacy):
    """The `sums` are the counts of moves (k * k) and of the first regime (k), and then each regime's statistics."""

    system: SwitchingSystem

    def __init__(self, system: SwitchingSystem) -> None:
        super().__init__(system)
        self._count, self._ordered = len(system.regimes), system.ordered()
        self._regimes = [_Intercept.of(regime) or _Regressions(regime) for regime in system.regimes]
        self._chain = {name: Dirichlet(system.parameters[name]) for name in (_TRANSITION, _FIRST) if name in self.rest}
        self.rest = [f"regime{j}.{name}" for j, regime in enumerate(self._regimes) for name in regime.rest]
        self._ends = np.cumsum([self._count**2, self._count, *(regime.size for regime in self._regimes)])
        self.size = int(self._ends[-1])

    def require_all(self, method: str) -> None:
        self._refuse_rest(method, ", or on the intercept of a Poisson or Volatility regime that has no other unknown")

    def sums_of(self, path: Path, values: Batch, rng: np.random.Generator) -> Array:
        """What the paths of n particles add to their statistics, (size, n). `values` are those particles'."""
        count, n = self._count, path.regimes.shape[1]
        sums = np.zeros((self.size, n))
        moves, first, *own = np.split(sums, self._ends[:-1])
        pairs = (path.regimes[:-1] * count + path.regimes[1:])[~path.stays] * n + np.arange(n)
        moves += np.bincount(pairs.ravel(), minlength=count * count * n).reshape(-1, n)
        first += path.whole * (path.regimes[0] == np.arange(count)[:, None])
        for j, (_, given) in enumerate(self.system.split(values)):
            self._regimes[j].add(own[j], path, (path.regimes[1:] == j).astype(float), given, rng)
        return sums

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard = unguarded) -> Batch:
        moves, first, *own = np.split(statistics.sums, self._ends[:-1])
        for j, (_, given) in enumerate(self.system.split(values)):
            drawn = self._regimes[j].draw(given, own[j], rng, partial(self._in_order, values, f"regime{j}."))
            values = values | {f"regime{j}.{name}": value for name, value in drawn.items()}
        if _FIRST in self._chain:
            values = values | {_FIRST: self._chain[_FIRST].draw(first, rng)}
        if _TRANSITION in self._chain:
            new = self._chain[_TRANSITION].draw(moves.reshape(self._count, self._count, -1), rng)
            if _FIRST not in values:  # a stationary start depends on the transition too, so the draw is a proposal
                after, before = (self.system.chains({_TRANSITION: own})[1] for own in (new, values[_TRANSITION]))
                with np.errstate(divide="ignore", invalid="ignore"):
                    odds = np.where(first > 0, first * np.log(after / before), 0).sum(axis=0)
                    new = np.where(np.log(rng.random(len(odds))) < odds, new, values[_TRANSITION])
            values = values | {_TRANSITION: new}
        return values

    def _in_order(self, values: Batch, prefix: str, name: str, new: Array, old: Array) -> Array:
        if prefix + name not in self._ordered:
            return new
        return np.where(self.system.in_order(values | {prefix + name: new}), new, old)


class _Regressions:
    """The equations of one regime. Each particle has its own counts of terms, which follow its sums."""

    def __init__(self, regime: ComponentSystem) -> None:
        self._regime, self._conjugacy = regime, Conjugacy(regime)
        self.rest, self.size = self._conjugacy.rest, 2 * self._conjugacy.size
        self._last: tuple[Rows, _Features] | None = None  # Gibbs comes back to the same rows at every sweep

    def _features(self, path: Path, values: Batch) -> _Features:
        """Those of the start, the moves and the observations. Only Gibbs has a `rest`, whose values they depend on."""
        conjugacy, rows = self._conjugacy, path.rows
        if path.whole and (last := self._last) and last[0] is rows:
            return last[1]
        given = conjugacy.values | {name: values[name] for name in self.rest}
        starting = conjugacy.start(given, rows) if path.whole else []
        if len(rows) == 1 and not self.rest:
            return starting, conjugacy.move_at(rows.step(0)), conjugacy.observe_at(rows.step(0))
        found = starting, conjugacy.whole_moves(given, rows), conjugacy.observe(given, rows)
        self._last = (rows, found) if path.whole and not self.rest else None
        return found

    def add(self, sums: Array, path: Path, holds: Array, values: Batch, rng: np.random.Generator) -> None:
        """`holds` (r, n) is 1 where a path is in this regime."""
        if not self.size:
            return
        conjugacy, rows, new, old, scales = self._conjugacy, path.rows, path.states[1:], path.states[:-1], holds
        starting, moving, seeing = self._features(path, values)
        if conjugacy.heavy:
            dynamics = LinearDynamics(self._regime, values)
            scales = holds.copy()
            for t, step in enumerate(rows):
                scales[t] *= noise_scales(path.y[t] - dynamics.signal(new[t], step)[0], dynamics.observing(step).p, rng)
        _add(sums, starting, old[:1], old[:1], holds[:1], holds[:1])
        _add(sums, moving, new, old, holds, holds)
        _add(sums, with_y(seeing, path.y), new, old, holds, scales)

    def draw(self, values: Batch, sums: Array, rng: np.random.Generator, guard: Guard) -> Batch:
        return self._conjugacy.draw(values, Statistics(*np.split(sums, 2)), rng, guard)


def _add(sums: Array, features: list[Features], new: Array, old: Array, holds: Array, scales: Array) -> None:
    size = len(sums) // 2
    Statistics(sums[:size], np.zeros(size)).add(features, new, old, 0, scales)
    for own in features:
        present = ~np.isnan(own.shifts[:, :1] if own.gram else own.shifts)
        sums[size + own.at] += np.einsum("t,tn->n", present.sum(axis=1, dtype=float), holds)


class _Intercept:
    """A Poisson or Volatility regime without states, whose only unknown is its intercept.

    Its log-likelihood is a u - b exp(u), where u is the intercept's distance from its prior mean, or for a volatility
    the negative of that. So a and b are sufficient.
    """

    size = 2

    def __init__(self, regime: ComponentSystem, coef: LogScale) -> None:
        self._regime, self._coef, self.rest = regime, coef, list[str]()

    @classmethod
    def of(cls, regime: ComponentSystem) -> "_Intercept | None":
        family = acting_class(regime.obs)
        suits = family is Poisson or (family is Volatility and "df" not in regime.obs.declared)
        if not suits or regime.state_dim or regime.signal_dim > 1:
            return None
        for part in regime.components:
            if acting_class(part) is FixedEffects and regime.free == [(p := part.declared["coef"]).name]:
                unknown = [part.regressors[i] for i in np.flatnonzero(p.transform.entries)]
                if unknown == ["intercept"] and LogScale.suits(p):
                    return cls(regime, LogScale(p, 1.0 if family is Poisson else -1.0))
        return None

    def add(self, sums: Array, path: Path, holds: Array, values: Batch, rng: np.random.Generator) -> None:
        regime, y, seen = self._regime, path.y[:, 0], ~np.isnan(path.y[:, 0])
        if ((stacked_inputs(("intercept",), path.rows)[0] != 1) & seen).any():
            raise DataError("the input 'intercept' must be 1 for its statistics to hold; or use SMC2Filter")
        centred = regime.known | {self._coef.name: self._coef.centre}
        scale, p = np.exp(regime.measure(centred, path.rows).offset[0]), regime.obs_arguments(centred, path.rows)
        if self._coef.sign > 0:
            terms = y, p["exposure"].reshape(-1) * scale
        else:
            terms = np.full(len(y), 0.5), 0.5 * np.square(y - p["loc"].reshape(-1)) / scale
        sums += np.einsum("kt,tn->kn", np.where(seen, np.broadcast_arrays(*terms), 0), holds)

    def draw(self, values: Batch, sums: Array, rng: np.random.Generator, guard: Guard) -> Batch:
        return values | {self._coef.name: self._coef.draw(values[self._coef.name], sums[0], sums[1], rng, guard)}
