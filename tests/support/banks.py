"""Keyed rows, and the separate filters that a bank must equal."""

import numpy as np
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.models.systems.base import bind

LEVEL = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0))
TREND = ssm.Model(ssm.Trend(0.3, 0.02), ssm.Gaussian(var=1.5))


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def keyed_rows(model, n=240, n_keys=12, seed=0):
    """y, keys, inputs and times, with missing values, repeated times and gaps, in which some keys come late."""
    rng = np.random.default_rng(seed)
    keys = [f"k{i}" for i in (rng.random(n) * np.linspace(2, n_keys, n)).astype(int)]
    inputs = {name: rng.integers(1, 9, n) / 8 for name in model.input_names if name != "intercept"}
    y = np.array(model.simulate(n, inputs=inputs, seed=seed).y, float)
    y[rng.random(y.shape if bind(model).obs_dim == model.signal_dim else n) < 0.15] = np.nan
    clocks = {key: 100.0 * i for i, key in enumerate(sorted(set(keys)))}
    time = np.empty(n)
    for i, key in enumerate(keys):
        time[i] = clocks[key] = clocks[key] + rng.choice([0, 1, 1, 1, 1, 3])
    return y, np.array(keys), inputs, time


def separately(make, y, keys, inputs=None, time=None):
    """A filter for each key, from `make(key)`, and each row's logp, mean, var, forecast, lower and upper."""
    filters, columns = {}, {}
    for key in dict.fromkeys(keys.tolist()):
        rows = np.flatnonzero(keys == key)
        filters[key] = make(key)
        own = {name: values[rows] for name, values in (inputs or {}).items()}
        out = filters[key].run(y[rows], own, None if time is None else time[rows], interval=0.9)
        for name in ("logp", "mean", "var", "forecast", "lower", "upper"):
            values = getattr(out, name)
            columns.setdefault(name, np.empty((len(y), *values.shape[1:])))[rows] = values
    return filters, columns


def assert_holds(bank, filters):
    assert bank.keys == list(filters)
    for name in ("mean", "cov", "loglik", "steps", "diffuse"):
        close(getattr(bank, name), [getattr(f, name) for f in filters.values()])
    assert [bank[key].time for key in bank] == [f.time for f in filters.values()]


def assert_same_bits(bank, other):
    assert bank.keys == other.keys
    for name in ("mean", "cov", "loglik", "steps", "time"):
        np.testing.assert_array_equal(getattr(bank, name), getattr(other, name))
