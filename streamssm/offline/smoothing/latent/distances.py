"""How close the signal's posterior is to the Gaussian at its mode."""

from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, FrequencyLike, Inputs, Observations, Seed, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import whole_series
from streamssm.kernels.smoothing.record import record
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.newton import signal_mode
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.smoothing import resampled
from streamssm.offline.smoothing.latent.weights import draw_count
from streamssm.particles._random import whole_seed


class Gaussianity(NamedTuple):
    """Sorted squared `distances` of posterior draws from the mode, and the matching `quantiles` of χ²(`df`).

    `correlation` is that of the two. `pvalue` is Kolmogorov and Smirnov's, small if the posterior is not that Gaussian.
    """

    distances: Array
    quantiles: Array
    df: int
    correlation: float
    pvalue: float


def gaussianity(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    n_draws: int = 100,
    n_candidates: int | None = None,
    seed: Seed = None,
) -> Gaussianity:
    """Checks how close the signal's posterior is to the Gaussian at its mode (Davis and Rodriguez-Yam 2005).

    If it were that Gaussian, (θ - mode)' H (θ - mode) would be χ², where H is minus the Hessian at the mode.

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
    n_draws : int, default 100
        The number of signals θ to draw.
    n_candidates : int, optional
        The number of importance draws from which they are resampled; by default 50 for each.
    seed : int or Generator, optional
        Fixes the random numbers.

    Returns
    -------
    Gaussianity
        The sorted `distances`, the matching `quantiles` of χ²(`df`), their `correlation`, and a `pvalue`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.AR(1, coef=[0.8], var=0.1, mean=4.0), ssm.Poisson())
    >>> check = gaussianity(model, model.simulate(50, seed=1).y, seed=1)
    >>> check.df, check.pvalue > 0.01
    (50, True)
    """
    from scipy import stats

    system = bind(model, "gaussianity")
    if not isinstance(system, LinearSystem) or system.is_gaussian:
        raise ModelError(f"gaussianity is for components with a family that is not Gaussian, not {system.description}")
    n_draws = whole_number(n_draws, "n_draws", 3, ValueError)
    series, count = whole_series(system, y, inputs, time, freq, snap), n_candidates or 50 * n_draws
    at_mode = signal_mode(system.concrete(), series)
    prior, proposal, information = at_mode.prior, Proposal(at_mode).refined(), at_mode.terms.information
    errors, weights = resampled(proposal, n_draws, draw_count(count), whole_seed(seed), lambda e: prior.signals(e[1:]))
    weights.warn_if_uneven("raise n_candidates, or check a part of the series")
    errors += proposal.signal - at_mode.signal
    distances = np.einsum("knp,np,knp->k" if information.ndim == 2 else "knp,npq,knq->k", errors, information, errors)
    # A filter that sees the errors without noise, from a mean of 0, whitens them under the prior.
    work, tables = prior.workspace(), prior.tables(prior.design, np.zeros((1, errors.shape[2])))
    work.mean[:] = 0.0
    for i, error in enumerate(errors):
        run = record(work, tables._replace(intercept=0 * tables.intercept), error, covariances=False)
        if run.done < len(error):
            raise ModelError("the signal has too little noise of its own for this check")
        free = run.kept.precision < np.inf
        distances[i] += run.kept.innovation[free] ** 2 @ run.kept.precision[free]
    if not free.any():
        raise ModelError("the signal is known exactly, so it has no posterior to check")
    law = stats.chi2(df := int(free.sum()))
    distances, quantiles = np.sort(distances), law.ppf((np.arange(n_draws) + 0.5) / n_draws)
    correlation = float(np.corrcoef(distances, quantiles)[0, 1])
    return Gaussianity(distances, quantiles, df, correlation, float(stats.kstest(distances, law.cdf).pvalue))
