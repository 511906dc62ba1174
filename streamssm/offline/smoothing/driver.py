"""The states given the whole series: their moments, and draws."""

import inspect

import numpy as np

from streamssm.core.types import Array, FrequencyLike, Inputs, Observations, Seed, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose
from streamssm.models.systems.base import bind
from streamssm.offline.smoothing.result import SmoothResult


def smooth(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    method: str = "auto",
    **options: object,
) -> SmoothResult:
    """The law of each state given the whole series.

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
    method : str, default "auto"
        The smoother, such as "exact", "importance", "ep", "laplace", "kim" or "particle". "auto" is exact wherever that
        is possible, and the result's `method` says what it chose.
    **options
        The method's own. Those that simulate take `n_draws` and `seed`, which the others ignore.

    Returns
    -------
    SmoothResult
        A state that the data do not determine has infinite variance, and a warning names it. For a Gaussian model
        `allow_diffuse=True` silences that, and `allow_diffuse=False` makes it a `ModelError`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> smoothed = ssm.offline.smooth(model, ssm.datasets.nile().y)
    >>> smoothed.mean[0].round(2), smoothed.var[0].round(2)
    (array([1111.67]), array([4032.16]))
    """
    system = bind(model, "smooth")
    chosen = choose("smooth", system, method)
    name, compute = chosen.name, chosen.load(SmoothResult)
    taken = inspect.signature(compute).parameters if options else ()
    options = {key: value for key, value in options.items() if key in taken or key not in ("n_draws", "seed")}
    result = compute(system.concrete(), whole_series(system, y, inputs, time, freq, snap), **options)
    result.method = result.method or name
    return result


def sample_states(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    n_draws: int = 1_000,
    seed: Seed = None,
    method: str = "auto",
    **options: object,
) -> Array:
    """Draws whole paths of the states given the series.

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
    n_draws : int, default 1000
        The number of paths.
    seed : int or Generator, optional
        Fixes the random numbers.
    method : str, default "auto"
        As for `smooth`.
    **options
        The method's own. For a Gaussian model, `antithetic=True` makes each odd draw mirror the one before it about
        the mean, so that averages are more precise.

    Returns
    -------
    array of shape (n_draws, n, state_dim)

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> ssm.offline.sample_states(model, ssm.datasets.nile().y, n_draws=20, seed=1).shape
    (20, 100, 1)
    """
    system = bind(model, "sample_states")
    compute = choose("sample_states", system, method, instead="smooth").load(np.ndarray)
    series, count = whole_series(system, y, inputs, time, freq, snap), whole_number(n_draws, "n_draws", 1, ValueError)
    return compute(system.concrete(), series, count, seed, **options)
