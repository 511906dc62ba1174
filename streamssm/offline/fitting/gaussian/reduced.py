"""Fits by the reduced form (Harvey 1989): the stationary ARMA series that differencing leaves of a complete series.

Its likelihood is the diffuse one, but for a constant. It takes O(rows × states) time and no matrices, and the whole
search runs in compiled code. Where it does not apply, loses digits or does not converge, the general search takes over.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamssm.core.rows import UNIT_ROW
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.kernels.reduced_form import SCRATCH_ROWS, Form, concentrated, newton
from streamssm.models.arma_maxima import NAMES, arma_scratch, joined_partials, named_coefficients, partial_maxima
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.base import VARIANCE_SHARE
from streamssm.models.moments import differenced
from streamssm.models.part import acting_class
from streamssm.models.starting import SignalSummary
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.gaussian.candidates import SHARE_FACTORS
from streamssm.offline.fitting.objective import Estimate
from streamssm.offline.fitting.search import MAX_ITERATIONS, maximise
from streamssm.offline.fitting.space import Space, Values
from streamssm.offline.fitting.starts import is_variance

_MOST_VARIANCES = 8  # the Hessian takes their number squared in evaluations
MANY_STATES = 50  # from here on, a Kalman pass costs far more than the general search's own work
_WORST_CONDITION = 1e6
_NOISE = 1e-8  # the rounding allowed in the log-likelihood
_ENOUGH = 30  # rows after the diffuse ones
_CLOSE = 0.2  # in log-likelihood: the survey of ARMA maxima is only rough
_NEAR_UNIT_ROOT = 0.9995
_NO_ORDERS, _NO_AUTOCOVARIANCES = np.zeros(5, np.int64), np.zeros((0, 1))


class ReducedForm(ABC):
    """`form` is what the kernels take, and `n_diffuse` the number of rows that differencing uses up."""

    def __init__(self, space: Space, form: Form, n_diffuse: int, log_det: float) -> None:
        self.space, self.form, self.n_diffuse = space, form, n_diffuse
        self.constant = -n_diffuse / 2 * math.log(2 * math.pi) - log_det

    @abstractmethod
    def starts(self) -> list[Array]: ...

    @abstractmethod
    def values(self, x: Array, factor: float) -> Values:
        """The unknowns at the kernels' coordinates x, with this common factor on the variances."""

    @abstractmethod
    def is_accurate(self, x: Array, loglik: float) -> bool: ...

    def factor(self, x: Array) -> tuple[float, float]:
        """The concentrated log-likelihood of the differenced series, and the variances' best common factor."""
        return concentrated(x, self.form), self.form[3].item(2, 0)

    def estimate(self, tol: float) -> Estimate | None:
        """The highest maximum that a search from each start finds; None if the general search has to decide."""
        searches = [
            (newton(x, tol, self.form, np.empty((SCRATCH_ROWS + 2 * len(x), len(x)))), x) for x in self.starts()
        ]
        if not searches or not all(converged for (_, _, converged), _ in searches):
            return None
        (_, steps, _), x = max(searches, key=lambda search: search[0][0])
        loglik, factor = self.factor(x)
        return Estimate(self.values(x, factor), loglik + self.constant, steps) if self.is_accurate(x, loglik) else None


class _Differencing(NamedTuple):
    """What a structural model's reduced form needs besides the data."""

    polynomial: Array  # the transition's characteristic polynomial, which annihilates the start's effect
    log_det: float  # of the observability matrix
    autocovariances: Array  # (k, m + 1): those that each unknown causes, scaled to a variance of 1
    units: Array  # (k,): the value of each unknown that causes them
    groups: list[list[Array]]  # trial points; the best of each group is a start


class Structural(ReducedForm):
    """All states are diffuse, and all of the noise comes from the unknowns, which are variances."""

    def __init__(self, space: Space, plan: _Differencing, w: Array) -> None:
        m, self.plan, self.count = len(plan.polynomial) - 1, plan, len(w)
        super().__init__(
            space, (_NO_ORDERS, plan.autocovariances, w, np.empty((5, m + 1)), np.empty(len(w))), m, plan.log_det
        )

    def starts(self) -> list[Array]:
        return [max(group, key=lambda x: concentrated(x, self.form)).copy() for group in self.plan.groups]

    def values(self, x: Array, factor: float) -> Values:
        entries, space = x * x * self.plan.units * factor, self.space
        return {name: entries[space.spans[name]].reshape(p.shape) for name, p in space.parameters.items()}

    def is_accurate(self, x: Array, loglik: float) -> bool:
        """A common factor changes nothing but the rounding, which grows with the rows where roots are repeated."""
        return all(abs(self.factor(x * factor)[0] - loglik) < _NOISE + 1e-13 * abs(loglik) for factor in (0.7, 1.3))

    def is_accurate_at(self, z: Array) -> bool:
        return self.is_accurate(x := z / np.sqrt(self.plan.units), self.factor(x)[0])

    def function(self) -> ObjectiveFunction:
        return ObjectiveFunction(self.logliks, None, self.space.max_step)

    def logliks(self, z: Array) -> Array:
        """The diffuse log-likelihood at the points z (size, n) of `space`."""
        logliks, factors = np.array([self.factor(point / np.sqrt(self.plan.units)) for point in z.T]).T
        logliks += self.constant + self.count / 2 * (1 + np.log(factors) - factors)
        return np.where(np.isfinite(logliks), logliks, -np.inf)


class StructuralWithGaps(Structural):
    """Missing values are set to 0 and integrated out, as additive outliers (Gómez, Maravall and Peña 1999).

    `effects` (gaps, len(w)) holds what a unit at each gap adds to w.
    """

    def __init__(self, space: Space, plan: _Differencing, w: Array, effects: Array) -> None:
        super().__init__(space, plan, w)
        self.columns, self.count = np.vstack([effects, w]), len(w) - len(effects)

    def factor(self, x: Array) -> tuple[float, float]:
        white = np.empty(self.columns.shape)
        orders, autocovariances, _, work, _ = self.form
        for column, out in zip(self.columns, white, strict=True):
            concentrated(x, (orders, autocovariances, column, work, out))
        scale = white[-1] @ white[-1] / len(white[-1]) / work[2, 0]  # the geometric mean of the innovations' variances
        if not np.isfinite(white).all():
            return math.nan, math.nan
        pivots = np.diagonal(np.linalg.qr(white.T, mode="r")) ** 2 / scale
        factor, log_det = pivots[-1] / self.count, len(white[-1]) * np.log(scale) + np.log(pivots[:-1]).sum()
        return -(self.count * (np.log(2 * np.pi * factor) + 1) + log_det) / 2, factor

    def estimate(self, tol: float) -> Estimate | None:
        best = [max(((*self.factor(x), x) for x in group), key=lambda trial: trial[0]) for group in self.plan.groups]
        starts = [x * np.sqrt(self.plan.units * factor) for _, factor, x in best]
        found = maximise(self.function(), starts, self.space.nearest_limits, tol, MAX_ITERATIONS)
        if found is None or found.failure or not self.is_accurate_at(found.z):
            return None
        return Estimate(self.space.values(found.z), found.loglik, found.iterations)


class PureArima(ReducedForm):
    """One ARIMA component without observation noise, of which all is unknown."""

    def __init__(self, space: Space, part: ARIMA, y: Array, w: Array) -> None:
        self.part, self.y, self.period = part, y, part.seasonal_order[3]
        self.counts = [part.declared[key].shape[0] if key in part.declared else 0 for key in NAMES]
        work = arma_scratch(self.counts, self.period)
        form = np.array([*self.counts, self.period]), _NO_AUTOCOVARIANCES, w, work, np.empty(len(w))
        super().__init__(space, form, part.n_lags, 0.0)

    def starts(self) -> list[Array]:
        own = {key: p for key, p in self.part.declared.items() if key in NAMES}
        if not own:
            return [np.empty(0)]
        data = SignalSummary(self.y, np.ones(1), self.part.integrated, 1, 1)
        guess = {key: self.part.starting_value(key, data) for key in own}
        maxima = partial_maxima(self.form[2], self.counts, self.period, joined_partials(guess))
        partials = [x for loglik, x in maxima if loglik > maxima[0][0] - _CLOSE]
        if current := {key: p.value for key, p in own.items() if p.value is not None}:
            partials.append(joined_partials(guess | current).clip(-_NEAR_UNIT_ROOT, _NEAR_UNIT_ROOT))
        return list(map(np.arcsin, partials))

    def values(self, x: Array, factor: float) -> Values:
        found = named_coefficients(np.sin(x), self.counts) | {"var": np.array(factor)}
        return {p.name: found[key].reshape(p.shape) for key, p in self.part.declared.items()}

    def is_accurate(self, x: Array, loglik: float) -> bool:
        return bool((abs(np.sin(x[: sum(self.counts[:2])])) < _NEAR_UNIT_ROOT).all())


def reduced_form(system: LinearSystem, series: Series, space: Space) -> ReducedForm | None:
    """None unless the model has such a form, and the series is noisy, long enough and, for a small model, complete."""
    if not isinstance(system, ComponentSystem) or system.obs_dim > 1 or (plan := _plan_of(system, space)) is None:
        return None
    y, dt = series.observations[:, 0], series.rows.dt
    if np.count_nonzero(dt[1:] != 1) or math.isnan(y @ y):
        return _with_gaps(space, plan, y, dt) if system.size >= MANY_STATES and not isinstance(plan, ARIMA) else None
    if len(y) < 2 * system.size + space.size + 2 and (isinstance(plan, ARIMA) or len(y) < system.size + _ENOUGH):
        return None
    if isinstance(plan, ARIMA):
        w = np.array(differenced(y, [1] * plan.order[1] + [plan.seasonal_order[3]] * plan.seasonal_order[1]))
    else:
        w = np.convolve(y, plan.polynomial, "valid")
    if not _is_noisy(y, w):
        return None
    return PureArima(space, plan, series.observations, w) if isinstance(plan, ARIMA) else Structural(space, plan, w)


def _is_noisy(y: Array, w: Array) -> bool:
    """Whether the differences w of y hold more than rounding, and their squares lie well within floating point."""
    late = w[len(w) // 2 :]
    return bool(len(w) > 1 and 1e-200 < 1e-18 * (y @ y) < min(late @ late, 1e200) and late.max() > late.min())


def _with_gaps(space: Space, plan: _Differencing, y: Array, dt: Array) -> StructuralWithGaps | None:
    seen, m = ~np.isnan(y), len(plan.polynomial) - 1
    places = np.append(0, dt[1:].cumsum())[seen]
    n = int(places[-1] - places[0]) + 1
    if (dt[1:] < 1).any() or (dt % 1).any() or n - len(places) > m or len(places) < m + _ENOUGH:
        return None
    whole = np.full(n, np.nan)
    whole[(places - places[0]).astype(int)] = y[seen]
    gaps = np.flatnonzero(np.isnan(whole))
    lags = np.arange(m, n) - gaps[:, None]
    effects = np.where((lags >= 0) & (lags <= m), plan.polynomial[lags.clip(0, m)], 0.0)
    w = np.convolve(np.nan_to_num(whole), plan.polynomial, "valid")
    fills, _, rank, _ = np.linalg.lstsq(effects.T, w, rcond=1e-8)
    w -= fills @ effects  # this changes no likelihood, but a fill near the data keeps its digits
    return StructuralWithGaps(space, plan, w, effects) if rank == len(gaps) and _is_noisy(y[seen], w) else None


# Systems never change, and one is often fitted to many series.
_PLANS: WeakKeyDictionary[ComponentSystem, _Differencing | ARIMA | None] = WeakKeyDictionary()


def _plan_of(system: ComponentSystem, space: Space) -> _Differencing | ARIMA | None:
    if system not in _PLANS:
        _PLANS[system] = _plan(system, space)
    return _PLANS[system]


def _plan(system: ComponentSystem, space: Space) -> _Differencing | ARIMA | None:
    free = space.parameters.values()
    plain = all(p.free and p.free.bounds is None and p.prior is None and p.transform.entries.all() for p in free)
    if (
        not (plain and free)
        or system.inputs
        or system.measure_varies
        or system.initial
        or system.size > system.state_dim
    ):
        return None
    part, noise = system.components[0], system.obs.declared["var"]
    if len(system.components) == 1 and isinstance(part, ARIMA) and acting_class(part) is ARIMA and not noise.free:
        is_pure = not part.declared.keys() & {"drift", "loadings"} and not noise.typical().any()
        return part if is_pure and part.are_unknown(*part.declared) else None
    return _differencing(system, space) if space.size <= _MOST_VARIANCES and all(map(is_variance, free)) else None


def _differencing(system: ComponentSystem, space: Space) -> _Differencing | None:
    """With a(B) the polynomial, a(B) y[t] = a(B) ε[t] + Σ b[j] η[t - j], where b[j] = Σ a[i] Z T^(j - i)."""
    k, m = space.size, system.size
    trial = 1 + 1 / np.arange(2.0, k + 2)  # it shows whether the unknowns act as variances, in a user's component too
    values = space.from_entries(np.hstack([np.eye(k), trial[:, None]]))
    (transition, cov, intercept), (design, offset) = system.move(values, UNIT_ROW), system.measure(values, UNIT_ROW)
    if transition.shape[-1] > 1 or design.shape[-1] > 1 or intercept.any() or offset.any():
        return None
    if not system.initial_law(values, UNIT_ROW).diffuse.all():
        return None
    powers, step = np.empty((m + 1, m)), np.ascontiguousarray(transition[..., 0])
    powers[0] = design[0, :, 0]
    for j in range(m):
        powers[j + 1] = powers[j] @ step
    sign, log_det = np.linalg.slogdet(powers[:m])
    if not sign or abs(inverse := np.linalg.inv(powers[:m])).sum(axis=0).max() * abs(powers).max() > _WORST_CONDITION:
        return None
    a = np.append(1.0, -(powers[m] @ inverse)[::-1])
    a = np.where(abs(a - a.round()) < 1e-11, a.round(), a)
    if abs(a[-1]) != 1:  # a root off the unit circle
        return None
    lags = np.arange(m)[:, None] - np.arange(m)
    b, below = np.where(lags >= 0, a[lags], 0.0) @ powers[:m], lags >= 0
    autocovariances = np.zeros((k + 1, 1)) + system.noise(values, UNIT_ROW)[0].T * np.correlate(a, a, "full")[m:]
    for i, own in enumerate(autocovariances):
        own += np.bincount(lags[below], (b @ cov[..., i % cov.shape[-1]] @ b.T)[below], m + 1)
    autocovariances, mixed = autocovariances[:k], autocovariances[k]
    if not (autocovariances[:, 0].min() > 0 and abs(trial @ autocovariances - mixed).max() < 1e-12 * mixed[0]):
        return None
    units = 1 / autocovariances[:, 0]
    groups = [[np.sqrt(entries / units) for entries in group] for group in _trial_variances(system, space)]
    return _Differencing(a, float(log_det), autocovariances * units[:, None], units, groups)


def _trial_variances(system: ComponentSystem, space: Space) -> list[list[Array]]:
    """The groups of the general search, which depend on the data only through a common factor."""
    guess, groups = np.full(space.size, VARIANCE_SHARE), list[list[Array]]()

    def scaled(factors: dict[str, float]) -> Array:
        entries = guess.copy()
        for name, factor in factors.items():
            entries[space.spans[name]] *= factor
        return entries

    for part in system.components:
        for key, p in part.declared.items():
            if p.free:
                guess[space.spans[p.name]] = part.variance_share(key)
    for part in system.components:
        for group in part.variance_trials():
            groups.append([scaled({part.declared[key].name: f for key, f in trial.factors.items()}) for trial in group])
    names = list(space.spans)[: 1 if len(space.spans) == 2 else None]
    groups = groups or [[guess, *(scaled({name: factor**2}) for name in names for factor in SHARE_FACTORS)]]
    current = {name: p.value for name, p in space.parameters.items() if p.value is not None}
    if len(current) == len(space.parameters) and (entries := space.entries(current)).any():
        # Newton's method would never leave a variance of exactly 0.
        groups.append([np.where(entries > 0, entries, 1e-8 * guess * entries.max())])
    return groups
