"""The ensemble Kalman filter."""

import math
import numbers
from collections.abc import Iterator
from functools import partial

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.core.values import whole_number
from streamssm.filters.forecasts.base import GaussianForecast
from streamssm.filters.gaussian.base import GaussianFilter
from streamssm.filters.gaussian.ensemble.analysis import locally_transformed, log_density, spectrum, transformed
from streamssm.filters.gaussian.ensemble.localisation import neighbours
from streamssm.filters.gaussian.ensemble.members import AdditiveMembers, LinearMembers, Members
from streamssm.filters.gaussian.innovations import Innovation
from streamssm.filters.gaussian.moments import centred_draws, deviations_with
from streamssm.models.base import BaseModel
from streamssm.models.matrices import noise_factor
from streamssm.models.methods import concrete_as, require
from streamssm.models.mixing import refuse_mixing
from streamssm.models.noise import check_width
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.markov import Function
from streamssm.particles._random import whole_seed

_START, _MOVE, _SET = range(3)  # a step's random streams
_NONE_MISSING = np.zeros(1, bool)
_MANY_MEMBERS = 500


class EnsembleKalmanFilter(GaussianFilter[Array], tag="EnsembleKalmanFilter"):
    """A square-root ensemble Kalman filter, for models with too many states for a covariance matrix.

    The members move through the model, each with its own noise. An observation then transforms them so that their mean
    and covariance are those of a Kalman update (Bishop, Etherton and Majumdar 2001; Hunt, Kostelich and Szunyogh 2007).

    Parameters
    ----------
    model : model
        A `Nonlinear` model, or a linear Gaussian one whose start is not diffuse.
    n_members : int, default 50
        The size of the ensemble.
    inflation : float, default 1
        Multiplies the members' distances from their mean before each observation. Small ensembles need about 1.03.
    localisation : float, optional
        A radius, in the units of the model's `distance`. An entry of y counts less for a state the further away it is:
        about a fifth as much at the radius, and not at all from twice the radius on.
    seed : int or numpy.random.Generator, optional
        Fixes the draws.
    gate : float, optional
        A probability, such as 0.999, beyond which an observation is left out, as for `KalmanFilter`.
    history : int or "all", default 0
        How many of the latest observations to keep.
    freq : str, timedelta or number, optional
        The length of a step. By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> field = ssm.Nonlinear(
    ...     lambda x: np.roll(x, 1, axis=0), lambda x: x, state_cov=0.0, obs_cov=1.0,
    ...     initial=(np.zeros(200), 1.0), distance=lambda i, j: abs(i - j),
    ... )
    >>> f = ssm.EnsembleKalmanFilter(field, n_members=20, localisation=0.5, seed=1)
    >>> out = f.run(np.ones((9, 200)))
    >>> f.members.shape, round(float(f.mean.mean()), 1)
    ((200, 20), 0.9)
    """

    _seed: int
    _inflation: float
    _radius: float | None
    _distance: Function | None
    _members: Members

    def __init__(
        self,
        model: BaseModel,
        *,
        n_members: int = 50,
        inflation: float = 1.0,
        localisation: float | None = None,
        seed: Seed = None,
        gate: float | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, gate=gate, history=history, freq=freq, snap=snap, late=late)
        require(self._bound, "filter", "ensemble")
        self._n = whole_number(n_members, "n_members", 2, ValueError)
        if not (isinstance(inflation, numbers.Real) and 1 <= float(inflation) < math.inf):
            raise ValueError(f"inflation must be a factor of at least 1, such as 1.03, not {inflation!r}")
        if not (localisation is None or (isinstance(localisation, numbers.Real) and float(localisation) > 0)):
            raise ValueError(f"localisation must be a radius above 0, not {localisation!r}")
        self._inflation, self._radius = float(inflation), localisation and float(localisation)
        self._seed = self._options["seed"] = whole_seed(seed)
        system = self._bound.concrete()
        self._distance = system.distance if isinstance(system, AdditiveSystem) else None
        if self._radius and self._distance is None:
            raise ModelError(
                "localisation needs Nonlinear(distance=), a function of a state's and an observation's index"
            )
        if isinstance(system, LinearSystem):
            self._members = LinearMembers(system)
            if not system.move_varies:
                self._start(self._blank_step())
        else:
            self._members = AdditiveMembers(concrete_as(self._bound, AdditiveSystem, type(self).__name__))
            refuse_mixing(self._bound)

    @property
    def n_members(self) -> int:
        """The size of the ensemble."""
        return self._n

    @property
    def members(self) -> Array:
        """A copy of the ensemble, of shape (state_dim, n_members)."""
        return self._bound.state_wrapping.in_range(self._current[: self._bound.state_dim].copy())

    @property
    def var(self) -> Array:
        """The states' variances, of shape (state_dim,). Unlike `cov`, they need no matrix."""
        return self._marginals(self._current)[1]

    def _rng(self, count: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, count, purpose])

    def _start(self, step: Step) -> Array:
        return self._members.first(self._n, step, self._rng(0, _START))

    def _moved(self, members: Array, step: Step) -> Array:
        with np.errstate(all="ignore"):
            members = self._members.moved(members, step, self._rng(step.count, _MOVE))
            if not math.isfinite(np.vdot(members, members)):
                raise DataError("a member is not finite after the move; check the transition and its inputs")
        return self._bound.state_wrapping.gathered(members)

    def _prior(self, members: Array, step: Step) -> tuple[Array, Array]:
        """The mean (dim, 1) of the moved members, and their inflated deviations from it."""
        members = self._moved(members, step)
        mean = members.mean(axis=1, keepdims=True)
        return mean, self._inflation * (members - mean)

    def _compared(self, members: Array, y: Array, step: Step) -> tuple[Array, Array, Array, Array]:
        """For the entries of y that are seen: their positions, the innovation, the noise, and the members' loads."""
        with np.errstate(all="ignore"):
            entries, signal, noise, wrapping = self._members.predicted(members, step, np.isnan(y))
            check_width(own := y[entries], signal)
            seen, signal = ~np.isnan(own), wrapping.gathered(signal, wraps_mean=False)
            mean = signal.mean(axis=1, keepdims=True)
            value = wrapping.difference(np.where(seen[:, None], own[:, None], mean), mean)[seen, 0]
            loads = (signal - mean)[seen] / math.sqrt(self._n - 1)
            if not math.isfinite(np.vdot(loads, loads)):
                raise DataError("observation is not finite at some member; check it and its inputs")
        noise = noise[np.ix_(seen, seen)] if noise.ndim == 2 else noise[seen]
        if not (noise_factor(noise[..., None])[..., 0].diagonal() if noise.ndim == 2 else noise).all():
            raise ModelError("the observations' noise is singular; an ensemble needs some variance in every entry")
        return np.arange(len(y))[entries][seen], value, noise, loads

    def _innovate(self, state: Array, y: Array, step: Step) -> Innovation:
        return Innovation(*self._compared(np.add(*self._prior(state, step)), y, step))

    def _advance(self, state: Array, y: Array, step: Step) -> tuple[Array, float]:
        if np.isnan(y).all():
            return self._moved(state, step), 0.0
        mean, deviations = self._prior(state, step)
        entries, value, noise, loads = self._compared(mean + deviations, y, step)
        if noise.ndim == 2 and self._radius:
            raise ModelError("localisation needs the entries of y to have independent noise; give a diagonal")
        with np.errstate(all="ignore"):
            both = np.column_stack([value, loads])
            root = np.sqrt(noise) if noise.ndim == 1 else np.linalg.cholesky(noise)
            both = both / root[:, None] if noise.ndim == 1 else np.linalg.solve(root, both)
            if not math.isfinite(np.vdot(both, both)):
                raise DataError("y is so large that the state overflows")
            whole = spectrum(both[:, 1:], both[:, 0])
            log_scale = np.log(root if root.ndim == 1 else root.diagonal()).sum()
            logp = log_density(whole, both[:, 1:], both[:, 0]) - log_scale
        if not self._radius:
            return mean + transformed(deviations, whole), logp
        spread = np.zeros((len(y), self._n + 1))
        spread[entries] = both
        near = neighbours(self._distance, self._radius, len(mean), len(y))
        return mean + locally_transformed(deviations, spread[:, 1:], spread[:, 0], near), logp

    def _mean(self, state: Array) -> Array:
        return self._marginals(state)[0]

    def _marginals(self, state: Array) -> tuple[Array, Array]:
        wrapping = self._bound.state_wrapping
        members = wrapping.gathered(state[: self._bound.state_dim])
        return wrapping.in_range(members.mean(axis=1)), members.var(axis=1, ddof=1)

    def _moments(self, state: Array) -> tuple[Array, Array]:
        members = self._bound.state_wrapping.gathered(state[: self._bound.state_dim])
        return self._mean(state), np.atleast_2d(np.cov(members))

    def _state_with(self, state: Array, mean: Array, cov: Array | None) -> Array:
        members, m = state.copy(), len(mean)
        if cov is None:
            members[:m] += (mean - self._mean(members))[:, None]
        else:
            members[:m] = centred_draws(mean, cov, (m, self._n), self._rng(self._steps, _SET))
        return members

    def _predictions(self, members: Array, rows: Rows) -> Iterator[tuple[Array, Array]]:
        """Each row's signals (obs_dim, n) and noise."""
        for step in rows:
            members = self._moved(members, step)
            _, signal, noise, wrapping = self._members.predicted(members, step, _NONE_MISSING)
            yield wrapping.gathered(signal, wraps_mean=False), noise

    def _forecast(self, state: Array, rows: Rows) -> GaussianForecast:
        moments = [
            (signal.mean(axis=1), signal.var(axis=1, ddof=1) + (noise if noise.ndim == 1 else noise.diagonal()))
            for signal, noise in self._predictions(state, rows)
        ]
        mean, var = np.array(moments).swapaxes(0, 1)
        paths, cov = partial(self._paths, state, rows), partial(self._forecast_cov, state, rows)
        return GaussianForecast(mean, var, rows, paths, self._bound.obs_wrapping, cov)

    def _forecast_cov(self, state: Array, rows: Rows) -> Array:
        found = self._predictions(state, rows)
        return np.array([np.cov(signal) + (np.diag(noise) if noise.ndim == 1 else noise) for signal, noise in found])

    def _paths(self, state: Array, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        """A path starts from a member of a large ensemble, or from a normal draw with a small one's moments."""
        state, paths = self._bound.state_wrapping.gathered(state), []
        if self._n > _MANY_MEMBERS:
            members = state[:, rng.integers(self._n, size=n)]
        else:
            mean = state.mean(axis=1, keepdims=True)
            members = mean + (state - mean) @ rng.standard_normal((self._n, n)) / math.sqrt(self._n - 1)
        for step in rows:
            members = self._members.moved(members, step, rng)
            _, signal, noise, _ = self._members.predicted(members, step, _NONE_MISSING)
            paths.append((signal + deviations_with(noise, signal.shape, rng)).T)
        return np.stack(paths, axis=1)

    def _verify(self) -> None:
        if self._state is not None and (self._state.shape, self._state.dtype) != ((self._members.dim, self._n), float):
            raise ValueError("the members do not fit the model")
