"""What the particle filters have in common: their options, estimates, forecasts and checkpoints."""

import numbers
from typing import Any

import numpy as np

from streamssm import particles
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.dynamics import KEYS, Dynamics, dynamics_of
from streamssm.filters.smc.forecast import CloudForecast
from streamssm.filters.smc.lineage import Lagged, Lineage
from streamssm.filters.smc.weighted import Cloud
from streamssm.particles._arrays import MAX_PARTICLES
from streamssm.particles._random import PURPOSES, root_key, whole_seed
from streamssm.particles._resampling import SCHEMES

# A step's random streams, as offsets from its key; the move takes the first.
RESAMPLE, LOOKAHEAD, FORECAST = KEYS, 2 * KEYS, 3 * KEYS


class CloudFilter(Filter, tag="CloudFilter"):
    """A filter whose state is a `Cloud`. A subclass defines `_prepare`, the step of its algorithm."""

    _dynamics: Dynamics
    _lineage: Lineage | None
    _hides_states: bool
    _root: int
    _resampling: str
    _ess_threshold: float

    def __init__(
        self,
        model: Any,
        *,
        n_particles: int,
        seed: Any,
        resampling: str,
        ess_threshold: float,
        lag: int | None,
        **common: Any,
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
        self._lineage = None if lag is None else Lineage(whole_number(lag, "lag", 0, ValueError))
        self._dynamics = self._first_dynamics()
        self._hides_states = self._dynamics.dim > model.state_dim

    def _first_dynamics(self) -> Dynamics:
        return dynamics_of(self._model, method=type(self).__name__)

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        """Prepares the cloud's next step without committing it. Returns log p(y | the past) and the parents."""
        raise NotImplementedError

    def _is_guided(self, proposal: str) -> bool:
        if not isinstance(proposal, str) or proposal not in ("bootstrap", "guided"):
            raise ValueError(f"proposal must be 'bootstrap' or 'guided', not {proposal!r}")
        self._dynamics.check(self._blank_step(), proposal == "guided")
        return proposal == "guided"

    @property
    def mean(self) -> Array:
        """The state's mean given the data so far, of shape (state_dim,)."""
        return self._mean(self._state or self._current).copy()

    @property
    def n_particles(self) -> int:
        return self._n

    @property
    def particles(self) -> Array:
        """A copy of the cloud, of shape (state_dim, n_particles). It goes with `weights`."""
        return self._current.state[: self._model.state_dim].copy()

    @property
    def weights(self) -> Array:
        """The particles' weights, which sum to 1. Any resampling that they call for opens the next update."""
        return self._current.weights()

    @property
    def ess(self) -> float:
        """The effective sample size of the weights, from 1 to `n_particles`."""
        return min(max(self._current.ess, 1.0), float(self._n))

    def quantile(self, q: Any) -> Array:
        """Each state's quantile, of shape (state_dim,); for several `q`, their shape comes first."""
        cloud, m = self._current, self._model.state_dim
        found = particles.quantile(cloud.state[:m], cloud.weights(), q)
        if cloud.flat is None:
            return found
        side = np.asarray(q, float)[..., None] - 0.5
        return np.where(cloud.flat[:m].any(axis=1) & (side != 0), np.copysign(np.inf, side), found)

    @property
    def lagged(self) -> Lagged:
        """The `.mean` and `.cov` of the state `lag` updates ago, given all the data so far."""
        if self._lineage is None:
            raise AttributeError(f"this filter keeps no past states; make it with {type(self).__name__}(model, lag=k)")
        return self._lineage.oldest(self._current, self._model.state_dim)

    def _start(self, step: Step) -> Cloud:
        return Cloud(self._dynamics.dim, self._n)

    @property
    def _current(self) -> Cloud:
        if self._state is not None:
            return self._state
        cloud, step = super()._current, self._blank_step()
        step.dt = 0.0
        state = self._dynamics.initial(self._n, step, self._root)
        cloud.restore(state, cloud.log_weights, self._dynamics.flat_after(None, step, True), started=False)
        return cloud

    def _advance(self, state: Cloud, y: Array, step: Step) -> tuple[Cloud, float]:
        return state, self._prepare(state, observed(y), step, self._root + step.count * PURPOSES)[0]

    def _take(self, y: Array, step: Step) -> float:
        cloud = self._state or self._start(step)
        cloud.keeps_slide = self._lineage is not None
        logp, parents = self._prepare(cloud, observed(y), step, self._root + step.count * PURPOSES)
        cloud.warn_if_collapsed()
        cloud.commit()
        self._state = cloud
        if self._lineage is not None:
            self._lineage.extend(cloud, parents, self._dynamics, step)
        return logp

    def _mean(self, state: Cloud) -> Array:
        return state.mean[: self._model.state_dim] if self._hides_states else state.mean

    def _moments(self, state: Cloud, diagonal: bool = False) -> tuple[Array, Array]:
        m = self._model.state_dim
        return state.mean[:m], diffuse.widened(state.cov(diagonal), state.flat)[:m, :m]

    def _marginals(self, state: Cloud) -> tuple[Array, Array]:
        mean, cov = self._moments(state, diagonal=True)
        return mean, cov.diagonal()

    def _details(self, state: Cloud) -> dict[str, Any]:
        return {"ess": state.ess}

    def _forecast(self, state: Cloud, rows: Rows) -> CloudForecast:
        return CloudForecast(self._dynamics, state, rows, self._root + rows.count * PURPOSES + FORECAST)

    def _export(self, state: Cloud) -> dict[str, Any]:
        lineage = self._lineage or Lineage(0)
        return state.export() | {"ancestors": lineage.states, "bases": lineage.bases}

    def _restore(self, saved: dict[str, Any]) -> Cloud:
        cloud = Cloud.from_export(saved, self._dynamics.dim, self._n)
        if self._lineage is not None:
            lag, states, bases = self._lineage.lag, saved["ancestors"], saved["bases"]
            if len(states) > lag + 1 or any(s.shape != cloud.state.shape or s.dtype != float for s in states):
                raise ValueError("the past states do not fit the cloud")
            self._lineage = Lineage(lag, states, bases)
        return cloud


def observed(y: Array) -> Array | None:
    first = y.item(0)
    return y if first == first or not np.isnan(y).all() else None
