"""The log-likelihood of a series."""

from typing import NamedTuple

from streamssm.core.types import FrequencyLike, Inputs, Observations, Seed, TimesLike
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose
from streamssm.models.systems.base import bind
from streamssm.offline.smoothing.gaussian import regular_loglik


class LogLikelihood(NamedTuple):
    """A log-likelihood with every constant, its Monte Carlo standard error (0 if none), and the method used."""

    value: float
    se: float
    likelihood: str

    def __float__(self) -> float:
        return self.value


def loglik(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    likelihood: str = "auto",
    n_draws: int | None = None,
    seed: Seed = None,
    **options: object,
) -> LogLikelihood:
    """The log-likelihood of a series, with every constant.

    Parameters
    ----------
    model : model
        The model, at its current values.
    y : array of shape (n,) or (n, obs_dim), pandas object or history
        The observations, with NaN where they are missing.
    inputs : mapping or data frame, optional
        For each of the model's `input_names`, one value a row or one for all.
    time : array of shape (n,), optional
        Numbers or dates. By default they are y's dates, or else one step apart.
    freq, snap : optional
        The length of a step, and whether to round times to steps, as for a filter.
    likelihood : str, default "auto"
        The method, such as "exact", "laplace", "importance", "ep", "corrected", "kim" or "particle". "auto" is exact
        wherever that is possible. For another family it is Laplace's approximation, or "ep" if the tails are heavy.
    n_draws : int, optional
        The number of importance draws or particles.
    seed : int or Generator, optional
        Fixes the random numbers.
    **options
        The method's own.

    Returns
    -------
    LogLikelihood
        The `value`, its Monte Carlo standard error `se`, and the name of the `likelihood` that was used.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> round(ssm.offline.loglik(model, ssm.datasets.nile().y).value, 6)
    -633.464564
    """
    system = bind(model, "loglik")
    if inputs is None and time is None and likelihood in ("auto", "exact") and not options:
        value = regular_loglik(system, y)
        if value is not None:
            return LogLikelihood(value, 0.0, "exact")
    method = choose("loglik", system, likelihood, "likelihood")
    name, compute = method.name, method.load(tuple)
    value, se, *chosen = compute(
        system.concrete(), whole_series(system, y, inputs, time, freq, snap), n_draws, seed, **options
    )
    return LogLikelihood(float(value), float(se), chosen[0] if chosen else name)
