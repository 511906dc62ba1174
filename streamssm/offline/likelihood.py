"""The log-likelihood of a series."""

from typing import Any, NamedTuple

from streamssm.filters.choice import filters_for
from streamssm.filters.series import whole_series
from streamssm.offline.dispatch import choose
from streamssm.offline.smoothing.gaussian import regular_loglik

_BY_PARTICLES = {"particle": "smoothing.particle.likelihood:particle_loglik"}
# Each takes (model, series, n_draws, seed, **options), and returns the value and its standard error.
_METHODS = {
    "Switching": {name: f"smoothing.switching.passes:{name}_loglik" for name in ("kim", "imm", "single", "particle")},
    "Nonlinear": {
        "unscented": "smoothing.nonlinear:unscented_loglik",
        "extended": "smoothing.nonlinear:extended_loglik",
        **_BY_PARTICLES,
    },
    "GLARMA": {"exact": "smoothing.glarma:exact_loglik"},
    "gaussian": {
        **dict.fromkeys(
            ("exact", "laplace", "importance", "ais", "ep", "corrected"), "smoothing.gaussian:exact_loglik"
        ),
        **_BY_PARTICLES,
    },
    "non_gaussian": {
        "laplace": "smoothing.latent.likelihoods:laplace_loglik",
        "importance": "smoothing.latent.likelihoods:importance_loglik",
        "ais": "smoothing.latent.likelihoods:importance_loglik",
        "ep": "smoothing.latent.likelihoods:ep_loglik",
        "corrected": "fitting.latent.expansion:corrected_loglik",
        **_BY_PARTICLES,
        **{name: f"smoothing.latent.mixtures:{name}_loglik" for name in ("kim", "imm", "single")},
    },
    "Custom": _BY_PARTICLES,
}


class LogLikelihood(NamedTuple):
    """A log-likelihood with every constant, its Monte Carlo standard error (0 if none), and the method used."""

    value: float
    se: float
    likelihood: str

    def __float__(self) -> float:
        return self.value


def loglik(
    model: Any,
    y: Any,
    *,
    inputs: Any = None,
    time: Any = None,
    freq: Any = None,
    snap: bool = False,
    likelihood: str = "auto",
    n_draws: int | None = None,
    seed: Any = None,
    **options: Any,
) -> LogLikelihood:
    """log p(y) at the model's current values, as `.value` and `.se`.

    `likelihood` is "exact", "laplace", "importance", "ep", "corrected" or "particle"; "auto" is exact wherever that can
    be had, and Laplace's for another family. `n_draws` counts importance draws or particles.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> round(ssm.offline.loglik(model, ssm.datasets.nile().y).value, 6)
    -633.464564
    """
    if inputs is None and time is None and likelihood in ("auto", "exact") and not options:
        value = regular_loglik(model, y)
        if value is not None:
            return LogLikelihood(value, 0.0, "exact")
    name, compute = choose(_METHODS, model, "loglik", "likelihood", likelihood, filters_for(model))
    value, se = compute(model._concrete(), whole_series(model, y, inputs, time, freq, snap), n_draws, seed, **options)
    return LogLikelihood(float(value), float(se), name)
