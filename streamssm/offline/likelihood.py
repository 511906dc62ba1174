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
    """log p(y) at the model's current values, as `.value` and `.se`.

    `likelihood` is "exact", "laplace", "importance", "ep", "corrected" or "particle"; "auto" is exact wherever that can
    be had, and Laplace's for another family. `n_draws` counts importance draws or particles.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> round(ssm.offline.loglik(model, ssm.datasets.nile().y).value, 6)
    -633.464564
    """
    system = bind(model, "loglik")
    if inputs is None and time is None and likelihood in ("auto", "exact") and not options:
        value = regular_loglik(bind(model, "loglik"), y)
        if value is not None:
            return LogLikelihood(value, 0.0, "exact")
    method = choose("loglik", system, likelihood, "likelihood")
    name, compute = method.name, method.load(tuple)
    value, se, *chosen = compute(
        system.concrete(), whole_series(system, y, inputs, time, freq, snap), n_draws, seed, **options
    )
    return LogLikelihood(float(value), float(se), chosen[0] if chosen else name)
