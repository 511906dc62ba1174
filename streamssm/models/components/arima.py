"""Seasonal ARIMA processes."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.arma_maxima import NAMES, arma_maxima, joined_partials
from streamssm.models.components.autoregression import is_fixed_nonstationary
from streamssm.models.components.base import Component
from streamssm.models.constraints import INVERTIBLE, STATIONARY
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.moments import arma_estimates, differenced
from streamssm.models.part import check_state_count
from streamssm.models.starting import SignalSummary, Trial


def _orders(given: Sequence[int], letters: str, what: str) -> list[int]:
    if not np.iterable(given) or len(list(given)) != len(letters.split()):
        raise ModelError(f"{what} must be ({letters}), not {given!r}")
    return [whole_number(number, f"each entry of {what}") for number in given]


def _times_lags(polynomial: Array, coef: Array | None, sign: float, period: int) -> Array:
    """The polynomial (length, n) times 1 + sign * (coef[0] B^period + coef[1] B^(2 period) + ...)."""
    if coef is None:
        return polynomial
    size = len(polynomial)
    result = np.zeros((size + period * len(coef), max(polynomial.shape[1], coef.shape[1])))
    result[:size] = polynomial
    for k, value in enumerate(coef, 1):
        result[k * period : k * period + size] += sign * value * polynomial
    return result


class ARIMA(Component):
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
        The coefficients. They are unknown by default, and then held to be stationary or invertible.
    var : number, optional
        The variance of the innovations; unknown by default.
    drift : number, optional
        The mean change of the process in one step, for a process with exactly one difference, plain or seasonal. With
        True or None it is unknown. By default there is none.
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
        name: str = "arima",
    ) -> None:
        super().__init__(name)
        p, d, q = _orders(order, "p, d, q", f"the order of {name}")
        given = (0, 0, 0, 2) if seasonal_order is None else seasonal_order
        seasonal_p, seasonal_d, seasonal_q, period = _orders(given, "P, D, Q, period", f"the seasonal_order of {name}")
        if period < 2 and seasonal_p + seasonal_d + seasonal_q:
            raise ModelError(f"the period of {name} must be at least 2, not {period}")
        self.order, self.seasonal_order = (p, d, q), (seasonal_p, seasonal_d, seasonal_q, period)
        self.n_lags = lags = d + seasonal_d * period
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
                self.declare(argument, value, constraint, (count,))
            elif value is not None and np.size(np.asarray(value, object)):
                raise ModelError(f"{name}.{argument} is given, but its order is 0")
        self.declare_variance("var", var)
        if drift is not False:
            if d + seasonal_d != 1:
                raise ModelError(
                    f"{name} has {d + seasonal_d} differences, and a drift needs exactly one: two remove it, and with "
                    "none a mean is FixedEffects(['intercept'])"
                )
            self.declare("drift", None if drift is True else drift)
        self.state_names = (
            *(f"{name}.lag{k + 1}" for k in range(lags)),
            *(f"{name}.arma{k}" for k in range(size - lags)),
        )
        self._lay_out([1] * d + [period] * seasonal_d)

    def _lay_out(self, differences: list[int]) -> None:
        lags, size = self.n_lags, len(self.state_names)
        polynomial = np.ones((1, 1))
        for lag in differences:
            polynomial = _times_lags(polynomial, np.ones((1, 1)), -1, lag)
        design, transition = np.eye(1, size, lags), np.zeros((size, size))
        design[0, :lags] = -polynomial[1:, 0]
        transition[:lags, :lags] = np.eye(lags, k=-1)
        transition[lags:, lags:] = np.eye(size - lags, k=1)
        transition[: min(lags, 1)] = design
        self._design, self._transition = constant(design), constant(transition)

    def _polynomial(self, p: Batch, kind: str, sign: float) -> Array:
        plain = _times_lags(np.ones((1, 1)), p.get(kind), sign, 1)
        return _times_lags(plain, p.get(f"seasonal_{kind}"), sign, self.seasonal_order[3])

    def move(self, p: Batch, rows: Rows) -> Move:
        ar, ma, lags = self._polynomial(p, "ar", -1), self._polynomial(p, "ma", 1), self.n_lags
        transition = self._transition.repeat(ar.shape[1], axis=2)
        transition[lags : lags + len(ar) - 1, lags] = -ar[1:]
        loading = np.zeros((len(transition), ma.shape[1]))
        loading[lags : lags + len(ma)] = ma
        # The differenced process has the mean lags * drift, and the AR polynomial at 1 turns that into an intercept.
        intercept = np.eye(len(transition), 1, -lags) * lags * p["drift"] * ar.sum(axis=0) if "drift" in p else None
        return Move(transition, loading[:, None] * loading * p["var"], intercept)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(self._design)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        if any(is_fixed_nonstationary(self.declared[key], p[key]) for key in ("ar", "seasonal_ar") if key in p):
            return np.ones(len(self.state_names), bool)
        return np.arange(len(self.state_names)) < self.n_lags

    def starting_value(self, argument: str, data: SignalSummary) -> Array:
        if argument == "drift":
            return np.nanmean(self._differenced(data)) / self.n_lags
        if self.name not in data.estimates:
            steps = dict(zip(NAMES, (1, self.seasonal_order[3]) * 2, strict=True))
            lags = {key: np.arange(1, p.shape[0] + 1) * steps[key] for key, p in self.declared.items() if key in steps}
            data.estimates[self.name] = arma_estimates(self._stationary_part(data), lags)
        return data.estimates[self.name][argument]

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # The highest maxima of the component's own likelihood.
        own, y = [key for key in NAMES if key in self.declared], self._stationary_part(data)
        if not any(map(self.are_unknown, own)) or len(y) <= 2 * (len(self.state_names) - self.n_lags):
            return []
        guess = {key: self.starting_value(key, data) for key in own}
        counts = [len(guess.get(key, ())) for key in NAMES]
        y = y - np.nanmean(y) if data.n_processes > 1 else y
        return [[Trial(coefs)] for _, coefs in arma_maxima(y, counts, self.seasonal_order[3], joined_partials(guess))]

    def _stationary_part(self, data: SignalSummary) -> Array:
        w = self._differenced(data)
        return w - np.nanmean(w) if "drift" in self.declared else w

    def _differenced(self, data: SignalSummary) -> Array:
        d, (_, seasonal_d, _, period) = self.order[1], self.seasonal_order
        return differenced(data.signal[:, 0], [1] * (d or (data.integrated and not seasonal_d)) + [period] * seasonal_d)
