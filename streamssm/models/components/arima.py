"""Seasonal ARIMA processes."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.arma_maxima import NAMES, arma_maxima, joined_partials
from streamssm.models.components.autoregression import is_fixed_nonstationary
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import INVERTIBLE, STATIONARY
from streamssm.models.matrices import Move, constant
from streamssm.models.moments import arma_estimates, differenced
from streamssm.models.part import check_state_count
from streamssm.models.starting import SignalSummary, Trial


def _orders(given: Sequence[int], letters: str, what: str) -> list[int]:
    if not np.iterable(given) or len(list(given)) != len(letters.split()):
        raise ModelError(f"{what} must be ({letters}), not {given!r}")
    return [whole_number(number, f"each entry of {what}") for number in given]


def _times_lags(polynomial: Array, coef: Array | None, sign: float, period: int) -> Array:
    """Each polynomial (copies, length, n) times 1 + sign * (coef[0] B^period + coef[1] B^(2 period) + ...)."""
    if coef is None:
        return polynomial
    copies, size, n = polynomial.shape
    result = np.zeros((max(copies, len(coef)), size + period * coef.shape[1], max(n, coef.shape[2])))
    result[:, :size] = polynomial
    for k, value in enumerate(coef.swapaxes(0, 1), 1):
        result[:, k * period : k * period + size] += sign * value[:, None] * polynomial
    return result


class ARIMA(Panel):
    """A seasonal ARIMA process.

    The signs are those of x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + .... The first d + D * period states are
    lags of the process and start diffuse; the rest are the differenced process in Harvey's (1989) form and start
    stationary. For a pure ARIMA series use `Model(ARIMA(...), Gaussian(var=0))`.

    Parameters
    ----------
    order : (p, d, q)
        The numbers of AR terms, differences and MA terms.
    seasonal_order : (P, D, Q, period), optional
        The same at the seasonal lag.
    ar, ma, seasonal_ar, seasonal_ma : arrays of shape (p,), (q,), (P,) and (Q,), optional
        The coefficients. They are unknown by default, and then held to be stationary or invertible. Copies have a row
        each, unless one row is given for all.
    var : number, or array of shape (dim,) or (dim, dim), optional
        The variance of the innovations; unknown by default.
    drift : number or array of shape (dim,), optional
        The mean change of the process in one step, for a process with exactly one difference, plain or seasonal. With
        True or None it is unknown. By default there is none.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "arima"
        The prefix of its states and parameters.

    Examples
    --------
    >>> len(ARIMA((0, 1, 1), (0, 1, 1, 12)).state_names)
    27
    """

    noise_enters_signal = True

    def __init__(
        self,
        order: Sequence[int],
        seasonal_order: Sequence[int] | None = None,
        ar: Value = None,
        ma: Value = None,
        seasonal_ar: Value = None,
        seasonal_ma: Value = None,
        var: Value = None,
        *,
        drift: Value | bool = False,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "arima",
    ) -> None:
        super().__init__(name, dim, loadings, var)
        p, d, q = _orders(order, "p, d, q", f"the order of {name}")
        given = (0, 0, 0, 2) if seasonal_order is None else seasonal_order
        seasonal_p, seasonal_d, seasonal_q, period = _orders(given, "P, D, Q, period", f"the seasonal_order of {name}")
        if period < 2 and seasonal_p + seasonal_d + seasonal_q:
            raise ModelError(f"the period of {name} must be at least 2, not {period}")
        self.order, self.seasonal_order = (p, d, q), (seasonal_p, seasonal_d, seasonal_q, period)
        self.n_lags = self.held_lags = lags = d + seasonal_d * period
        self.integrated = lags > 0
        size = lags + max(p + seasonal_p * period, q + seasonal_q * period + 1)
        check_state_count(size, name)
        for argument, value, count, constraint in [
            ("ar", ar, p, STATIONARY),
            ("ma", ma, q, INVERTIBLE),
            ("seasonal_ar", seasonal_ar, seasonal_p, STATIONARY),
            ("seasonal_ma", seasonal_ma, seasonal_q, INVERTIBLE),
        ]:
            if count:
                self._declare_each(argument, value, constraint, (count,))
            elif value is not None and np.size(np.asarray(value, object)):
                raise ModelError(f"{name}.{argument} is given, but its order is 0")
        self._declare_noise("var", var)
        drift = bool(drift) if isinstance(drift, np.bool_) else drift
        if drift is not False:
            if d + seasonal_d != 1:
                raise ModelError(
                    f"{name} has {d + seasonal_d} differences, and a drift needs exactly one: two remove it, and with "
                    "none a mean is FixedEffects(['intercept'])"
                )
            self._declare_each("drift", None if drift is True else drift)
        names = [*(f"{name}.lag{k + 1}" for k in range(lags)), *(f"{name}.arma{k}" for k in range(size - lags))]
        self._lay_out(names, [1] * d + [period] * seasonal_d)

    def _lay_out(self, names: list[str], differences: list[int]) -> None:
        lags, size = self.n_lags, len(names)
        polynomial = np.ones((1, 1, 1))
        for lag in differences:
            polynomial = _times_lags(polynomial, np.ones((1, 1, 1)), -1, lag)
        design, transition = np.eye(1, size, lags), np.zeros((size, size))
        design[0, :lags] = -polynomial[0, 1:, 0]
        transition[:lags, :lags] = np.eye(lags, k=-1)
        transition[lags:, lags:] = np.eye(size - lags, k=1)
        transition[: min(lags, 1)] = design
        self._transition = constant(transition)
        self._set_states(names, design[0])

    def lag_design(self, lag: int) -> Array:
        return constant(np.eye(self.dim, len(self.state_names), (lag - 1) * self.dim)) if lag else self._design

    def _polynomial(self, p: Batch, kind: str, sign: float) -> Array:
        plain, seasonal = (self._each(p, key) if key in p else None for key in (kind, f"seasonal_{kind}"))
        return _times_lags(_times_lags(np.ones((1, 1, 1)), plain, sign, 1), seasonal, sign, self.seasonal_order[3])

    def move(self, p: Batch, rows: Rows) -> Move:
        ar, ma = self._polynomial(p, "ar", -1), self._polynomial(p, "ma", 1)
        lags, size, intercept = self.n_lags, len(self._transition), None
        transition = np.empty((len(ar), size, size, ar.shape[2]))
        transition[:] = self._transition
        transition[:, lags : lags + ar.shape[1] - 1, lags] = -ar[:, 1:]
        weights = np.zeros((len(ma), size, ma.shape[2]))
        weights[:, lags : lags + ma.shape[1]] = ma
        if "drift" in p:
            # The differenced process has the mean lags * drift, which the AR polynomial at 1 turns into an intercept.
            drift = self._each(p, "drift")[:, None]
            intercept = self._stacked(np.eye(size, 1, -lags) * lags * drift * ar.sum(axis=1, keepdims=True))
        return Move(self._interleaved(transition), self._noise(weights, p["var"]), intercept)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        diffuse = np.arange(len(self.state_names)) < self.n_lags * self.dim
        for key in p.keys() & {"ar", "seasonal_ar"}:
            diffuse |= np.resize(is_fixed_nonstationary(self.declared[key], self._each(p, key)), len(diffuse))
        return diffuse

    def starting_value(self, argument: str, data: SignalSummary) -> Array:
        if argument == "loadings":
            return np.asarray(super().starting_value(argument, data))
        if argument == "drift":
            return self._for_all(argument, [np.nanmean(w) / self.n_lags for w in self._differenced(data)])
        if self.name not in data.estimates:
            steps = dict(zip(NAMES, (1, self.seasonal_order[3]) * 2, strict=True))
            lags = {key: np.arange(1, p.shape[-1] + 1) * steps[key] for key, p in self.declared.items() if key in steps}
            each = [arma_estimates(w, lags) for w in self._stationary_parts(data)]
            data.estimates[self.name] = {key: self._for_all(key, [own[key] for own in each]) for key in lags}
        return data.estimates[self.name][argument]

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # The highest maxima of each copy's own likelihood; several copies start at their highest alone.
        own, copies = [key for key in NAMES if key in self.declared], self._stationary_parts(data)
        if not any(map(self.are_unknown, own)) or len(copies[0]) <= 2 * (len(self._transition) - self.n_lags):
            return []
        guesses, maxima = {key: np.atleast_2d(self.starting_value(key, data)) for key in own}, []
        for i, y in enumerate(copies):
            guess = {key: rows[i % len(rows)] for key, rows in guesses.items()}
            counts = [len(guess.get(key, ())) for key in NAMES]
            y = y - np.nanmean(y) if data.n_processes > 1 else y
            found = arma_maxima(y, counts, self.seasonal_order[3], joined_partials(guess))
            maxima.append([coefs for _, coefs in (found if self.dim == 1 else found[:1])])
        return [
            [Trial({key: self._for_all(key, [coefs[key] for coefs in each]) for key in own})]
            for each in zip(*maxima, strict=False)
        ]

    def _stationary_parts(self, data: SignalSummary) -> list[Array]:
        return [w - np.nanmean(w) if "drift" in self.declared else w for w in self._differenced(data)]

    def _differenced(self, data: SignalSummary) -> list[Array]:
        d, (_, seasonal_d, _, period) = self.order[1], self.seasonal_order
        lags = [1] * (d or (data.integrated and not seasonal_d)) + [period] * seasonal_d
        return [differenced(y, lags) for y in self._rough_copies(data).T]
