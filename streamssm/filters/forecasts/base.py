"""The distribution of the next observations."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.floats import as_floats, user_shape
from streamssm.core.rows import Rows
from streamssm.core.series import frame
from streamssm.core.types import Array, Seed
from streamssm.core.values import whole_number
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.models.angles import FLAT, Wrapping

if TYPE_CHECKING:
    import pandas as pd

NO_PATHS = "the forecast is still diffuse, so it has no paths; take more data first, or give initial="


class Forecast:
    """What y may be at each step ahead. Its arrays are (horizon,), or (horizon, obs_dim) for a vector.

    The mean of an angle lies from -π to π. Its quantiles lie on the same turn, so they keep their order and may pass π.

    Filters and fits make forecasts. A filter of your own uses `from_paths`, or a subclass with `_cdf` and `_paths`.

    Parameters
    ----------
    mean, var : arrays of shape (horizon, obs_dim)
        The moments of y at each step.
    rows
        The steps, as `Filter._forecast` is given them.
    discrete : bool, default False
        Whether y takes whole values.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
    >>> _ = f.update(5.0)
    >>> lower, upper = f.forecast(2).interval(0.95)
    >>> lower.round(2), upper.round(2)
    (array([1.61, 1.08]), array([8.39, 8.92]))
    """

    _wrapping = FLAT  # which entries of y are angles

    def __init__(self, mean: Array, var: Array, rows: Rows, discrete: bool = False) -> None:
        self._mean, self._var, self._rows, self._discrete = mean, var, rows, discrete

    @staticmethod
    def from_paths(paths: Array, rows: Rows) -> "Forecast":
        """The forecast that equally likely paths describe, for a filter of your own.

        Parameters
        ----------
        paths : array of shape (n, horizon, obs_dim)
        rows
            The steps, as `Filter._forecast` is given them.
        """
        return _PathForecast(np.asarray(paths, float), rows)

    @property
    def mean(self) -> Array:
        """The mean at each step."""
        return user_shape(self._mean)

    @property
    def var(self) -> Array:
        """The variance at each step."""
        return user_shape(self._var)

    @property
    def cov(self) -> Array:
        """The covariance of y's entries at each step, of shape (horizon, obs_dim, obs_dim)."""
        return self.var[..., None, None] if self._var.shape[-1] == 1 else self._cov()

    @property
    def time(self) -> Array:
        """The time of each step: numbers, or dates when dates came in."""
        return self._rows.timeline.labels(self._rows.index)

    @property
    def rows(self) -> Rows:
        """The steps ahead, with their positions and inputs."""
        return self._rows

    @property
    def discrete(self) -> bool:
        """Whether y takes only whole numbers."""
        return self._discrete

    def quantile(self, q: ArrayLike) -> Array:
        """The quantile at each step.

        Parameters
        ----------
        q : float or array
            Probabilities from 0 to 1. Several lie along a last axis of the result.
        """
        levels = np.asarray(q, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be from 0 to 1, not {q!r}")
        found = [user_shape(self._quantile(level)) for level in levels.ravel().tolist()]
        return np.stack(found, axis=-1).reshape(*self.mean.shape, *levels.shape)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of the central interval at each step.

        Parameters
        ----------
        level : float, default 0.95
            The interval's probability.
        """
        low, high = tails(level)
        return self.quantile(low), self.quantile(high)

    def cdf(self, y: ArrayLike) -> Array:
        """P(Y <= y) at each step.

        Parameters
        ----------
        y : float or array
            One value for all steps, or one for each.
        """
        values = as_floats(y, "y")
        try:
            values = np.broadcast_to(values, self.mean.shape if self.mean.size > 1 else values.shape or (1,))
        except ValueError:
            raise ValueError(f"y has shape {values.shape}, but the forecast has {self.mean.shape}") from None
        if values.size != self.mean.size:  # one step and many values
            return np.reshape([self._cdf(self._near(np.full((1, 1), value))) for value in values.ravel()], values.shape)
        return user_shape(self._cdf(self._near(values.reshape(self._mean.shape))))

    def _near(self, y: Array) -> Array:
        """y (horizon, obs_dim), with each angle on the turn of its mean."""
        if not self._wrapping:
            return y
        finite = np.isfinite(y)
        return np.where(finite, self._wrapping.around(self._mean.T, np.where(finite, y, self._mean).T).T, y)

    def sample(self, n: int, seed: Seed = None) -> Array:
        """Joint paths, of shape (n, horizon) or (n, horizon, obs_dim).

        Parameters
        ----------
        n : int
            The number of paths.
        seed : int or numpy.random.Generator, optional
            Fixes the draws.
        """
        paths = self._paths(whole_number(n, "n", 1, ValueError), np.random.default_rng(seed))
        return user_shape(self._wrapping.in_range(paths.T).T)

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A data frame of the mean, the variance and the interval, indexed by time.

        Parameters
        ----------
        level : float, default 0.95
            The interval's probability.
        """
        lower, upper = self.interval(level)
        timeline, columns = self._rows.timeline, {"mean": self.mean, "var": self.var, "lower": lower, "upper": upper}
        return frame(columns, timeline.index(self._rows.index), timeline.names.columns)

    def __repr__(self) -> str:
        mean, sd = (np.array2string(v, precision=4, threshold=6, separator=", ") for v in (self.mean, self.var**0.5))
        return f"<Forecast mean={mean} sd={sd}>"

    def _cov(self) -> Array:
        raise AttributeError("this forecast knows only each entry's variance; estimate the rest from sample()")

    def _cdf(self, y: Array) -> Array:
        """Of y (horizon, obs_dim), entry by entry."""
        raise NotImplementedError

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        """(n, horizon, obs_dim)."""
        raise NotImplementedError

    def _quantile(self, q: float) -> Array:
        return invert_cdf(self._cdf, q, self._mean, self._var, self._discrete)


class _PathForecast(Forecast):
    def __init__(self, paths: Array, rows: Rows) -> None:
        if paths.ndim != 3 or paths.shape[1] != len(rows):
            raise ValueError(f"paths must have shape (n, {len(rows)}, obs_dim), not {paths.shape}")
        super().__init__(paths.mean(axis=0), paths.var(axis=0), rows)
        self._all = paths

    def _cov(self) -> Array:
        errors = self._all - self._mean
        return np.einsum("nhi,nhj->hij", errors, errors) / len(errors)

    def _cdf(self, y: Array) -> Array:
        return (self._all <= y).mean(axis=0)

    def _quantile(self, q: float) -> Array:
        return np.quantile(self._all, q, axis=0, method="inverted_cdf")

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        return self._all[rng.integers(len(self._all), size=n)]


def tails(level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise ValueError(f"an interval's probability must lie between 0 and 1, such as 0.95, not {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def normal_quantile(mean: Array, var: Array, q: float) -> Array:
    from statistics import NormalDist

    score = NormalDist().inv_cdf(q) if 0 < q < 1 else np.copysign(np.inf, q - 0.5)
    with np.errstate(invalid="ignore"):
        return np.where((var == 0) | (score == 0), mean, mean + score * np.sqrt(var))


def normal_cdf(mean: Array, var: Array, y: Array) -> Array:
    from scipy.special import ndtr

    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((var == 0) | np.isinf(y), y >= mean, ndtr((y - mean) / np.sqrt(var)))


class GaussianForecast(Forecast):
    """Normal at each step. `paths(n, rng)` draws joint paths (n, horizon, obs_dim), and `cov()` gives `cov`."""

    def __init__(
        self,
        mean: Array,
        var: Array,
        rows: Rows,
        paths: Callable[[int, np.random.Generator], Array] | None,
        wrapping: Wrapping = FLAT,
        cov: Callable[[], Array] | None = None,
    ) -> None:
        super().__init__(wrapping.in_range(mean.T).T, var, rows)
        self._draw, self._wrapping, self._whole = paths, wrapping, cov

    def _cov(self) -> Array:
        return super()._cov() if self._whole is None else self._whole()

    def _quantile(self, q: float) -> Array:
        return normal_quantile(self._mean, self._var, q)

    def _cdf(self, y: Array) -> Array:
        return normal_cdf(self._mean, self._var, y)

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        if self._draw is None or np.isinf(self._var).any():
            raise ModelError(NO_PATHS)
        return self._draw(n, rng)
