"""Dynamic factor models beside statsmodels' `DynamicFactorMQ`, and the cost of a step as the series multiply.

Both programs get the same standardised data and their default settings. The peer's EM also estimates the law of the
first state, so its estimates are scored by its likelihood with a stationary start, which is the one that ours maximise.
"""

import time
import warnings

import numpy as np
import pandas as pd

import streamssm as ssm
from bench.harness import Row, best_seconds, peak_megabytes

GROWTH = [1, 2, 3, 2, 1]


def panel(count, k=3, n=500, persistence=0.0, quarterly=0, missing=0.0, seed=0):
    """Standardised monthly series, of which the last are seen only as quarterly growth."""
    rng = np.random.default_rng(seed)
    factors = ssm.Factors(
        k, count, loadings=rng.normal(size=(count, k)), coef=np.diag(np.linspace(0.9, 0.3, k)), mean=0
    )
    y, noise = ssm.Model(factors, ssm.Gaussian(0.0)).simulate(n, seed=rng).y, rng.normal(size=(n, count))
    coef = persistence * rng.random(count)
    for t in range(1, n):
        noise[t] += coef * noise[t - 1]
    y = y + noise * rng.uniform(0.5, 1.5, count)
    for j in range(count - quarterly, count):
        y[:, j] = np.where(np.arange(n) % 3 == 2, np.convolve(y[:, j], GROWTH)[:n], np.nan)
    y[rng.random(y.shape) < missing] = np.nan
    if quarterly or missing:  # a ragged edge
        y[np.arange(n)[:, None] >= n - rng.integers(0, 4, count)] = np.nan
    frame = pd.DataFrame(y, pd.period_range("1980-01", periods=n, freq="M")).add_prefix("y")
    return (frame - frame.mean()) / frame.std()


def peer_of(frame, k, quarterly, own_terms):
    from statsmodels.tsa.api import DynamicFactorMQ

    monthly = frame.shape[1] - quarterly
    return DynamicFactorMQ(frame, monthly, factor_multiplicities=k, idiosyncratic_ar1=own_terms)


def model_of(frame, k, quarterly, own_terms):
    """The peer's model. Its quarterly series have monthly white noise, summed, where there are no AR(1) terms."""
    count = frame.shape[1]
    state, is_quarterly = ssm.Factors(k, count), np.arange(count) >= count - quarterly
    noise = ssm.Gaussian()
    if own_terms:
        state, noise = state + ssm.AR(1, dim=count), ssm.Gaussian(0.0)
    elif quarterly:
        state += ssm.AR(1, 0.0, ssm.Free(mask=is_quarterly), dim=count)
        noise = ssm.Gaussian(ssm.Free(mask=~is_quarterly))
    return ssm.Model(ssm.Aggregate(state, GROWTH, np.flatnonzero(is_quarterly)) if quarterly else state, noise)


def fits(label, count, target=None, own_terms=False, quarterly=0, missing=0.0, seed=0):
    frame = panel(count, persistence=0.8 * own_terms, quarterly=quarterly, missing=missing, seed=seed)
    model, peer = model_of(frame, 3, quarterly, own_terms), peer_of(frame, 3, quarterly, own_terms)
    fit, ours = ssm.offline.fit(model, frame), best_seconds(lambda: ssm.offline.fit(model, frame), 2)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = peer.fit(disp=False)
    label = f"fit of 3 factors, {count} series and 500 rows{label}"
    yield Row(label, ours, "DynamicFactorMQ", time.process_time() - start, "s", target)
    yield Row(f"{label}: minus the log-likelihood", -fit.loglik, "DynamicFactorMQ", -peer.loglike(found.params), "", 1)


def steps():
    """Each cost for one series, beside the same among 100 series."""
    costs = {}
    for count in (100, 10, 1_000, 10_000):
        rng = np.random.default_rng(0)
        factors = ssm.Factors(3, count, loadings=rng.normal(size=(count, 3)), coef=0.8 * np.eye(3), mean=0.0)
        model = ssm.Model(factors, ssm.Gaussian(rng.uniform(0.5, 2, count)))
        y = model.simulate(100, seed=0).y
        y[rng.random(y.shape) < 0.05] = np.nan  # so that the gain never settles
        f = ssm.KalmanFilter(model)
        works = {
            "update": lambda f=f, y=y: [f.update(row) for row in y],
            "run": lambda model=model, y=y: ssm.KalmanFilter(model).run(y),
            "loglik": lambda model=model, y=y: ssm.offline.loglik(model, y),
            "smooth": lambda model=model, y=y: ssm.offline.smooth(model, y).signal_var,
        }
        for name, work in works.items():
            cost = 1e9 * best_seconds(work, 3) / y.size, 1e6 * peak_megabytes(work) / y.size
            for own, base, unit in zip(
                cost, costs.setdefault(name, cost), ("ns a value", "bytes a value"), strict=True
            ):
                if count != 100:
                    yield Row(
                        f"{name}, {count:,} series",
                        own,
                        "ours with 100 series",
                        base,
                        unit,
                        0.5 if count > 100 else None,
                    )


def rows():
    yield from fits("", 100, 5)
    yield from fits(", 10% missing and a ragged edge", 100, 5, missing=0.1, seed=1)
    yield from fits(", 5 of them quarterly", 100, quarterly=5, seed=2)
    yield from fits(", 3 of them quarterly, AR(1) terms", 30, own_terms=True, quarterly=3, seed=3)
    yield from steps()
