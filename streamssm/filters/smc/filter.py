"""What the particle filters have in common: their options, estimates, forecasts and checkpoints."""

import math
import numbers
import warnings

import numpy as np
from numpy.typing import ArrayLike

from streamssm import particles
from streamssm.core.errors import DegeneracyWarning, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Json, Seed, Tree
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.gaussian.moments import centred_draws
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.dynamics import KEYS, Dynamics, is_guided
from streamssm.filters.smc.forecast import cloud_forecast
from streamssm.filters.smc.lineage import Lagged, Lineage, wrapped_moments
from streamssm.filters.smc.static_states import distinct_values
from streamssm.filters.smc.switching import SwitchingDynamics
from streamssm.models.base import BaseModel
from streamssm.models.mixing import refuse_mixing
from streamssm.models.systems.base import Kind
from streamssm.particles._arrays import MAX_PARTICLES
from streamssm.particles._random import PURPOSES, root_key, whole_seed
from streamssm.particles._resampling import SCHEMES

# A step's random streams, as offsets from its key; the move takes the first.
RESAMPLE, LOOKAHEAD, FORECAST, INNER_DRAWS = KEYS, 2 * KEYS, 3 * KEYS, 3 * KEYS + 1
# With fewer distinct values than this, a state's mean is typically a quarter of its sd off, or more.
_LEAST_DISTINCT = 15


class CloudFilter(Filter, tag="CloudFilter"):
    """A filter whose state is a `Cloud`. A subclass defines `_prepare`, the step of its algorithm."""

    _dynamics: Dynamics
    _lineage: Lineage | None
    _has_plain_mean: bool  # whether the cloud has no rows but the states, and none of them wraps
    _root: int
    _next_check: float  # the count of observations at which to look for states that have lost their variety
    _resampling: str
    _ess_threshold: float

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int,
        seed: Seed,
        resampling: str,
        ess_threshold: float,
        lag: int | None,
        **common: Json,
    ) -> None:
        super().__init__(model, **common)
        self._n = whole_number(n_particles, "n_particles", 1, ValueError)
        if self._n > MAX_PARTICLES:
            raise ValueError(f"n_particles must be below 2**31, not {n_particles}")
        if not isinstance(resampling, str) or resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {', '.join(SCHEMES)}, not {resampling!r}")
        if not (isinstance(ess_threshold, numbers.Real) and 0 <= float(ess_threshold) <= 1):
            raise ValueError(f"ess_threshold must be a share of the particles, from 0 to 1, not {ess_threshold!r}")
        self._resampling, self._ess_threshold = resampling, float(ess_threshold)
        self._options["seed"] = whole_seed(seed)
        self._root = root_key(self._options["seed"])
        if lag is not None and self._bound.kind is Kind.CONDITIONAL:
            raise ModelError("lag= cannot smooth a ConditionallyLinear model, whose particles hold no past states")
        if lag is not None and self._bound.kind is Kind.SWITCHING:
            raise ModelError("lag= cannot smooth a Switching model; use streamssm.offline.smooth on the history")
        self._lineage = None if lag is None else Lineage(whole_number(lag, "lag", 0, ValueError))
        self._dynamics = self._first_dynamics()
        refuse_mixing(self._bound)
        self._next_check = 2
        self._has_plain_mean = self._dynamics.dim == self._bound.state_dim and not self._bound.state_wrapping

    def _first_dynamics(self) -> Dynamics:
        return dynamics_of(self._bound, method=type(self).__name__)

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        """Prepares the cloud's next step without committing it. Returns log p(y | the past) and the parents."""
        raise NotImplementedError

    def _is_guided(self, proposal: str) -> bool:
        self._dynamics.check(self._blank_step(), is_guided(proposal))
        return proposal == "guided"

    @property
    def mean(self) -> Array:
        """The state's mean given the data so far, of shape (state_dim,)."""
        return self._mean(self._state or self._current).copy()

    @property
    def n_particles(self) -> int:
        """The size of the cloud."""
        return self._n

    @property
    def particles(self) -> Array:
        """A copy of the cloud, of shape (state_dim, n_particles). It goes with `weights`."""
        return self._bound.state_wrapping.in_range(self._drawn(self._current.state).copy())

    def _drawn(self, state: Array) -> Array:
        """The model's states of each particle, with a draw where it carries Kalman moments."""
        return self._dynamics.draws(state, self._root + self._steps * PURPOSES + INNER_DRAWS)[: self._bound.state_dim]

    @property
    def weights(self) -> Array:
        """The particles' weights, which sum to 1. If they call for resampling, that opens the next update."""
        return self._current.weights()

    @property
    def ess(self) -> float:
        """The effective sample size of the weights, from 1 to `n_particles`."""
        return min(max(self._current.ess, 1.0), float(self._n))

    def quantile(self, q: ArrayLike) -> Array:
        """Each state's quantiles given the data so far.

        Parameters
        ----------
        q : float or array
            Probabilities from 0 to 1.

        Returns
        -------
        array
            Of the shape of `q`, then (state_dim,).
        """
        cloud, m = self._current, self._bound.state_dim
        state, weights = self._drawn(cloud.state), cloud.weights()
        found = particles.quantile(self._bound.state_wrapping.gathered(state, weights), weights, q)
        if cloud.directions is None:
            return found
        side = np.asarray(q, float)[..., None] - 0.5
        return np.where(cloud.directions[:m].any(axis=1) & (side != 0), np.copysign(np.inf, side), found)

    @property
    def regime_probs(self) -> Array:
        """For a `Switching` model, the probability of each regime at the last observation, given the data so far."""
        if self._bound.kind is not Kind.SWITCHING:
            raise AttributeError(f"{self._bound.description} has no regimes; regime_probs is for a Switching model")
        assert isinstance(self._dynamics, SwitchingDynamics)
        return self._dynamics.regime_probs(self._current.state, self._current.weights())

    @property
    def lagged(self) -> Lagged:
        """The `.mean` and `.cov` of the state `lag` updates ago, given all the data so far."""
        if self._lineage is None:
            raise AttributeError(f"this filter keeps no past states; make it with {type(self).__name__}(model, lag=k)")
        return self._lineage.oldest(self._current, self._bound)

    def _start(self, step: Step) -> Cloud:
        return Cloud(self._dynamics.dim, self._n)

    @property
    def _current(self) -> Cloud:
        if self._state is not None:
            return self._state
        cloud, step = super()._current, self._blank_step()
        step.dt = 0.0
        state = self._dynamics.initial(self._n, step, self._root)
        cloud.restore(state, cloud.log_weights, self._dynamics.diffuse_after(None, step, True), started=False)
        return cloud

    def _advance(self, state: Cloud, y: Array, step: Step) -> tuple[Cloud, float]:
        return state, self._prepare(state, observed(y), step, self._root + step.count * PURPOSES)[0]

    def _take(self, y: Array, step: Step) -> float:
        cloud = self._state or self._start(step)
        cloud.keeps_correction = self._lineage is not None
        logp, parents = self._assimilate(cloud, observed(y), step)
        self._state = cloud
        if self._lineage is not None:
            self._lineage.extend(cloud, parents, self._dynamics, step)
        return logp

    def _assimilate(self, cloud: Cloud, y: Array | None, step: Step, warns: bool = True) -> tuple[float, Array]:
        """One whole step of the cloud. Warnings come before it is committed, since they may be raised as errors."""
        if warns and step.count >= self._next_check:
            self._check_static_states(cloud, step)
        found = self._prepare(cloud, y, step, self._root + step.count * PURPOSES)
        cloud.commit(warns)
        return found

    def _check_static_states(self, cloud: Cloud, step: Step) -> None:
        """Warns once, when a state that gets no noise rests on few values. The checks grow rarer with the stream."""
        direction = self._dynamics.static_direction(step)
        if direction is None:
            self._next_check = 2 * step.count if self._bound.inputs else math.inf
        elif cloud.directions is not None or not cloud.started:
            self._next_check = step.count + 1
        elif distinct_values(direction, cloud.state, cloud.weights()) >= min(_LEAST_DISTINCT, 1 + self._n / 20):
            self._next_check = 1.1 * step.count
        else:
            best = "KalmanFilter" if self._bound.kind is Kind.GAUSSIAN else "LaplaceFilter"
            warnings.warn(
                "some states have no noise, and resampling has left the particles with few values of them, so the "
                f"estimates cannot be trusted; use {best}, give those states a variance, or make them parameters",
                DegeneracyWarning,
                stacklevel=2,
            )
            self._next_check = math.inf

    def _mean(self, state: Cloud) -> Array:
        if self._has_plain_mean:
            return state.mean
        if self._bound.state_wrapping:
            return self._moments(state, diagonal=True)[0]
        return state.mean[: self._bound.state_dim]

    def _moments(self, state: Cloud, diagonal: bool = False) -> tuple[Array, Array]:
        m = self._bound.state_dim
        if self._bound.state_wrapping:
            return wrapped_moments(self._bound.state_wrapping, state.state[:m], state.weights())
        cov = state.cov(m, diagonal) + self._dynamics.inner_cov(state.mean)
        return state.mean[:m], diffuse.widened(cov, None if state.directions is None else state.directions[:m])

    def _marginals(self, state: Cloud) -> tuple[Array, Array]:
        mean, cov = self._moments(state, diagonal=True)
        return mean, cov.diagonal()

    def _state_with(self, state: Cloud, mean: Array, cov: Array | None) -> Cloud:
        cloud, drawn, m = Cloud(*state.state.shape), state.state.copy(), len(mean)
        if cov is None:
            drawn[:m] += (mean - self._mean(state))[:, None]
        else:
            rng = np.random.default_rng([self._root % 2**63, self._steps])
            drawn = drawn.take(particles.resample(state.weights(), seed=rng), axis=1)  # for any hidden states
            drawn[:m] = centred_draws(mean, cov, (m, self._n), rng)
        cloud.restore(drawn, state.log_weights if cov is None else np.zeros(self._n))
        self._lineage = self._lineage and Lineage(self._lineage.lag, [drawn])
        return cloud

    def _details(self, state: Cloud) -> Tree:
        if isinstance(self._dynamics, SwitchingDynamics):
            return {"ess": state.ess, "regime_probs": self._dynamics.regime_probs(state.state, state.weights())}
        return {"ess": state.ess}

    def _forecast(self, state: Cloud, rows: Rows) -> Forecast:
        return cloud_forecast(
            self._dynamics, state, state.directions, rows, self._root + rows.count * PURPOSES + FORECAST
        )

    def _export(self, state: Cloud) -> Tree:
        lineage = self._lineage or Lineage(0)
        return state.export() | {"ancestors": lineage.states, "bases": lineage.bases}

    def _restore(self, saved: Tree) -> Cloud:
        cloud = Cloud(self._dynamics.dim, self._n)
        cloud.load(saved)
        if self._lineage is not None:
            lag, states, bases = self._lineage.lag, saved["ancestors"], saved["bases"]
            if len(states) > lag + 1 or any(s.shape != cloud.state.shape or s.dtype != float for s in states):
                raise ValueError("the past states do not fit the cloud")
            self._lineage = Lineage(lag, states, bases)
        return cloud


def observed(y: Array) -> Array | None:
    first = y.item(0)
    return y if first == first or not np.isnan(y).all() else None
