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
    """The law of each state given all of y, at the model's current values.

    `y` is an array, a pandas object or a filter's history. "auto" is the exact smoother wherever there is one, and the
    result's `method` says what it chose. Methods that simulate take `n_draws` and `seed`, which the others ignore. If
    the data leave a diffuse state undetermined that is a `ModelError`; for a Gaussian model `allow_diffuse=True` gives
    it infinite variance.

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
    """Whole paths of the states given y, of shape (n_draws, n, state_dim).

    With `antithetic=True` each odd draw mirrors the one before it about the mean, which makes averages more precise.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))
    >>> ssm.offline.sample_states(model, ssm.datasets.nile().y, n_draws=20, seed=1).shape
    (20, 100, 1)
    """
    system = bind(model, "sample_states")
    compute = choose("sample_states", system, method, instead="smooth").load(np.ndarray)
    series, count = whole_series(system, y, inputs, time, freq, snap), whole_number(n_draws, "n_draws", 1, ValueError)
    return compute(system.concrete(), series, count, seed, **options)
