"""The base of every observation family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.models.families import numerical
from streamssm.models.part import Part
from streamssm.models.starting import SignalSummary


class Derivatives(NamedTuple):
    """The derivatives of log p(y | signal) in the signal.

    `curvature` is never negative, so a Newton step `slope / curvature` always points uphill. It is `-hessian` for a
    log-concave family. It may be as good as 0 beside a slope that is not, as for a return of exactly 0.

    Attributes
    ----------
    slope : array of shape (signal_dim, n)
        The gradient.
    hessian, curvature : arrays of shape (signal_dim, signal_dim, n)
        The second derivatives, and the matrix that Newton's method uses in place of their negative.

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.Gaussian(2.0).derivatives(np.array([[1.0]]), np.array([[0.0]]), {"var": np.array([2.0])}).slope
    array([[0.5]])
    """

    slope: Array
    hessian: Array
    curvature: Array


def _checking_shape(log_density: Callable[..., object]) -> Callable[..., Array]:
    """Guards every method against a user's density that would broadcast silently."""

    @wraps(log_density)
    def checked(self: "Family", y: Array, signal: Array, p: Batch) -> Array:
        values = np.asarray(log_density(self, y, signal, p), np.float64)
        n = max(array.shape[-1] for array in (y, signal, *p.values()))
        if values.shape not in ((n,), (1, n)):
            raise ModelError(f"{type(self).__name__}.log_density returned shape {values.shape}, not {(n,)}")
        return values.reshape(n)

    return checked


class Family(Part, ABC):
    """How an observation depends on the signal.

    In every method `signal` is (signal_dim, n), `y` is (obs_dim, 1 or n), and `p[argument]` has a last axis of length
    1 or n. The n are particles, draws or rows. A new family needs only `log_density` and `sample`; the other methods
    then work numerically, and can be replaced by exact ones. Set `discrete = True` if y takes whole values.

    Parameters
    ----------
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> class Laplace(Family):
    ...     def __init__(self, scale=None):
    ...         super().__init__()
    ...         self.declare("scale", scale)
    ...     def log_density(self, y, signal, p):
    ...         return -abs(y[0] - signal[0]) / p["scale"] - np.log(2 * p["scale"])
    ...     def sample(self, signal, p, rng):
    ...         return rng.laplace(signal, p["scale"])
    >>> Laplace(0.5).log_density(np.array([[1.0]]), np.array([[1.5, 2.0]]), {"scale": np.array([0.5])})
    array([-1., -2.])
    """

    discrete = False

    def __init_subclass__(cls) -> None:
        if "log_density" in vars(cls) and not cls.__module__.startswith(__package__):
            cls.log_density = _checking_shape(cls.log_density)  # type: ignore[method-assign]

    def __init__(self, name: str = "obs") -> None:
        super().__init__(name)

    def for_signal(self, signal_dim: int) -> Self:
        """The family as it applies to a signal of this size; a `ModelError` if it cannot.

        Parameters
        ----------
        signal_dim : int
            The number of entries of the model's signal.

        Returns
        -------
        Family
        """
        if signal_dim != 1:
            raise ModelError(f"{type(self).__name__} takes a scalar signal, but the model's has {signal_dim} entries")
        return self

    def starting_value(self, argument: str, data: SignalSummary) -> float | None:
        """As `Part.starting_value`. Tails start moderately heavy, and counts moderately overdispersed."""
        return {"df": 8.0, "size": 5.0}.get(argument)

    def obs_dim(self, signal_dim: int) -> int:
        """The number of entries of y; by default, that of the signal.

        Parameters
        ----------
        signal_dim : int
            The number of entries of the model's signal.

        Returns
        -------
        int
        """
        return signal_dim

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        """Which of the n observations lie outside the support, and what one must be; None if all numbers are in it.

        NaN is a missing value, and is not invalid.

        Parameters
        ----------
        y : array of shape (obs_dim, 1 or n)
            The observations, with NaN where missing.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        (boolean array of shape (n,), str) or None
        """
        return None

    def admits(self, y: float, p: Batch) -> bool:
        """A quick check of one finite scalar observation. If it is false, `invalid` decides and says why.

        Parameters
        ----------
        y : float
            The observation.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        bool
        """
        return type(self).invalid is Family.invalid

    def admits_vector(self, y: Array) -> bool:
        """A quick check of one vector observation, whatever the arguments. If it is false, `invalid` decides.

        Parameters
        ----------
        y : array of shape (obs_dim,)
            The observation.

        Returns
        -------
        bool
        """
        return False

    @abstractmethod
    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        """log p(y | signal) with every constant.

        Parameters
        ----------
        y : array of shape (obs_dim, 1 or n)
            The observations, with NaN where missing.
        signal : array of shape (signal_dim, n)
            The signals.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        array of shape (n,)
        """

    @abstractmethod
    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        """One observation for each signal.

        Parameters
        ----------
        signal : array of shape (signal_dim, n)
            The signals.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Returns
        -------
        array of shape (obs_dim, n)
        """

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        """The mean and variance of each entry of y given the signal. By default, from draws.

        Parameters
        ----------
        signal : array of shape (signal_dim, n)
            The signals.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        mean, var : arrays of shape (obs_dim, n)
        """
        draws = numerical.repeated_draws(self.sample, signal, p)
        return draws.mean(axis=1), draws.var(axis=1)

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        """P(entry <= y | signal) for each entry. By default, from draws.

        Parameters
        ----------
        y : array of shape (obs_dim, 1 or n)
            The observations, with NaN where missing.
        signal : array of shape (signal_dim, n)
            The signals.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        array of shape (obs_dim, n)
        """
        return (numerical.repeated_draws(self.sample, signal, p) <= y[:, None]).mean(axis=1)

    def derivatives(self, y: Array, signal: Array, p: Batch) -> Derivatives:
        """The derivatives of `log_density` in the signal; 0 where y is missing. By default, by differences.

        Parameters
        ----------
        y : array of shape (obs_dim, 1 or n)
            The observations, with NaN where missing.
        signal : array of shape (signal_dim, n)
            The signals.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        Derivatives
        """
        slope, hessian = numerical.differences(lambda moved: self.log_density(y, moved, p), signal)
        missing = np.isnan(y).all(axis=0)
        slope, hessian = np.where(missing, 0, slope), np.where(missing, 0, hessian)
        return Derivatives(slope, hessian, numerical.safe_curvature(slope, hessian))

    def rough_signal(self, y: Array, p: Batch) -> Array:
        """A signal that explains y well, finite also at the edge of the support, as for a count of 0.

        It is NaN where y is missing or says nothing of where the signal lies. By default it comes from a search.

        Parameters
        ----------
        y : array of shape (obs_dim, 1 or n)
            The observations, with NaN where missing.
        p : dict of arrays
            The value of each declared argument, with a last axis of length 1 or n.

        Returns
        -------
        array of shape (signal_dim, n)
        """
        signal_dim = next(dim for dim in range(1, 1000) if self.obs_dim(dim) == len(y))
        n = max(values.shape[-1] for values in (y, *p.values()))
        return numerical.search(lambda signal: self.log_density(y, signal, p), y, (signal_dim, n))
