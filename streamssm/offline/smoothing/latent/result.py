"""What `smooth` returns for a family that is not Gaussian."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Inputs, Time, TimesLike
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.checks import check_mean
from streamssm.filters.forecasts.weighted import Mixture, WeightedForecast
from streamssm.filters.gaussian.moments import Moments
from streamssm.filters.series import future_rows
from streamssm.models.simulation import draw_paths
from streamssm.offline.smoothing.latent.identification import loads_on, unbounded_states, unknown_ahead
from streamssm.offline.smoothing.latent.newton import SignalMode
from streamssm.offline.smoothing.latent.prior import Prior
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.weights import Weights
from streamssm.offline.smoothing.result import SmoothResult, quadratic

_FORECAST_PATHS, _FORECAST_NUMBERS = 8_000, 4_000_000


class LatentStates(SmoothResult):
    """Moments of the states, (n + 1, ...) from the start on, which are infinite along what the data do not bound."""

    def __init__(self, at_mode: SignalMode, mean: Array, cov: Array, loglik: float | None = None) -> None:
        prior, self._finite_cov, self.unidentified = at_mode.prior, cov[1:], at_mode.unidentified
        self._directions = None if prior.unbounded is None else unbounded_states(prior)
        if self._directions is not None:
            square, sizes = (part @ part.mT for part in (self._directions, abs(self._directions)))
            cov = np.where(abs(square) > 1e-9 * sizes, np.copysign(np.inf, square), cov)
        super().__init__(prior.system, prior.series, mean[1:], cov[1:], Moments(mean[0], cov[0]), loglik)

    def _variance(self, design: Array, span: slice) -> Array:
        var = quadratic(design, self._finite_cov[:, span, span])
        return var if self._directions is None else np.where(loads_on(design, self._directions[1:, span]), np.inf, var)


class LatentSmoothResult(LatentStates):
    """A `SmoothResult` that also gives the mean of any function of the states, and forecasts of y.

    After importance weighting, `mean_se` and `loglik_se` are Monte Carlo standard errors, and `ess` is the effective
    number of draws. They are 0, 0 and None for a Gaussian approximation.
    """

    loglik_se: float = 0.0
    ess: float | None = None

    def __init__(
        self,
        proposal: Proposal,
        mean: Array,
        cov: Array,
        loglik: float,
        n_draws: int,
        seed: int,
        weighted: bool = False,
    ) -> None:
        super().__init__(proposal.at_mode, mean, cov, loglik)
        self.mean_se = np.zeros(self.mean.shape)
        self._proposal, self._n_draws, self._seed, self._weighted = proposal, n_draws, seed, weighted

    def _batches(self) -> Iterator[tuple[Array, Array]]:
        """The same draws at every call."""
        if self._weighted:
            return self._proposal.batches(self._n_draws, self._seed)
        errors = self._proposal.errors(self._n_draws, self._seed)
        return ((part, np.zeros((2, part.shape[2]))) for part in errors)

    def expect(self, function: Callable[[Array], ArrayLike], of: str = "states") -> Array:
        """The posterior mean of a function of the whole path.

        Parameters
        ----------
        function : callable
            It takes k paths at a time, and returns an array with a first axis of k.
        of : {"states", "signal"}
            Whether the paths are states (k, n, state_dim), or k signals that are each shaped like `signal`.

        Examples
        --------
        >>> import streamssm as ssm
        >>> model = ssm.Model(ssm.AR(1, coef=[0.8], var=0.2), ssm.Poisson())
        >>> ssm.offline.smooth(model, [0, 1, 6, 9, 2], seed=1).expect(np.exp, of="signal").round()
        array([1., 2., 4., 5., 3.])
        """
        if of not in ("states", "signal"):
            raise ValueError(f"of must be 'states' or 'signal', not {of!r}")
        prior, mean, weights, total = self._proposal.prior, self._proposal.smoothed.mean[1:, :, None], Weights(), 0.0
        for errors, log_weights in self._batches():
            paths = np.concatenate([mean + errors[1:], mean - errors[1:]], axis=2)
            if of == "signal":
                paths = prior.signals(paths) + prior.offset[..., None]
            paths = paths.transpose(2, 0, 1)
            values = np.asarray(function(user_shape(paths) if of == "signal" else paths), float)
            if values.shape[:1] != (len(paths),):
                raise ValueError(f"the function returned shape {values.shape} for {len(paths)} paths, not one row each")
            shares, shrink = weights.add(log_weights)
            total = shrink * total + np.tensordot(shares.ravel(), values, 1)
        return np.divide(total, weights.total)

    @cached_property
    def _last(self) -> tuple[Array, Array]:
        """Draws of the last state (m, k), and their weights."""
        ends, logs = zip(*((np.hstack([e[-1], -e[-1]]), w.ravel()) for e, w in self._batches()), strict=True)
        weights = np.exp(np.concatenate(logs) - max(map(np.max, logs)))
        return self._proposal.smoothed.mean[-1, :, None] + np.hstack(ends), weights / weights.sum()

    def _ahead(self, rows: Rows, n: int, rng: np.random.Generator) -> tuple[Array, ...]:
        states, weights = self._last
        picks = weights.cumsum()[:-1].searchsorted((rng.permutation(n) + rng.random()) / n, side="right")
        system = self._proposal.prior.system
        return draw_paths(system, system.values(), rows, states[:, picks], rng)

    def forecast(self, horizon: int = 1, inputs: Inputs = None, *, time: Time | TimesLike | None = None) -> Forecast:
        """As `Filter.forecast`, for the observations after the series. It is found by simulation."""
        system, past = self._proposal.prior.system, self._proposal.prior.series.rows
        rows = future_rows(system, horizon, inputs, time, past.timeline, past.index[-1], past.count + len(past))
        horizon = len(rows)
        n = max(min(max(_FORECAST_PATHS, self._n_draws), _FORECAST_NUMBERS // horizon), 200)
        signals = self._ahead(rows, n, np.random.default_rng([self._seed, 2]))[1]
        even, values = np.full(n, 1 / n), system.values()
        steps = [Mixture(signals[t], even, system.obs_arguments(values, rows.part(t, t + 1))) for t in range(horizon)]
        unknown = None
        if self.unidentified:
            later = Series(np.full((horizon, system.obs_dim), np.nan), rows)
            unknown = unknown_ahead(self._proposal.prior, Prior.of(system, later))
            if system.obs_dim != system.signal_dim:
                unknown = np.repeat(unknown.any(axis=1, keepdims=True), system.obs_dim, axis=1)
        forecast = WeightedForecast(system.obs, steps, rows, partial(self._paths, rows), diffuse=unknown)
        return check_mean(forecast, system, float(np.nan_to_num(self.y).max()))

    def _paths(self, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        return self._ahead(rows, n, rng)[2].transpose(2, 0, 1)
