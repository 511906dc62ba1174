"""Forecast errors beside River's Holt-Winters and SNARIMAX, on four real series.

Each method streams through a series and forecasts 1 and 12 steps ahead from every position; the second half is scored
by mean absolute error. Each method has a list of settings, and uses the one with the least error on the second quarter,
so nothing is chosen on the scored part.
"""

import itertools
import math
import warnings
from functools import partial

import numpy as np

import streamssm as ssm
from bench.harness import Row

HORIZONS = 1, 12


def series():
    """Each series' name, values and period."""
    from river import datasets
    from statsmodels.datasets import co2, elec_equip

    yield "AirlinePassengers", np.array([y for _, y in datasets.AirlinePassengers()], float), 12
    yield "WaterFlow", np.array([y for _, y in datasets.WaterFlow()], float), 24
    # River takes no missing values, and no period of 52.18 weeks. The five empty months all lie in the first quarter.
    yield "co2", co2.load_pandas().data["co2"].resample("MS").mean().ffill().to_numpy(), 12
    yield "elec_equip", elec_equip.load_pandas().data.iloc[:, 0].to_numpy(), 12


class Streamed:
    """A filter with the verbs of River's forecasters, on the values or on their logs."""

    def __init__(self, make, logs):
        self.filter, self.logs = make(), logs

    def learn_one(self, y):
        self.filter.update(math.log(y) if self.logs else y)

    def forecast(self, horizon):
        mean = self.filter.forecast(horizon).mean
        return np.exp(mean) if self.logs else mean


def models(period):
    season = ssm.Seasonal(period, form="trig")
    states = [ssm.Level(), ssm.Level() + season, ssm.Trend() + season, ssm.Trend(damping=0.9) + season]
    return itertools.product(map(ssm.Model, states), (False, True))


def kalman(period, past):
    """Variances by maximum likelihood on the first half, then held."""
    fits = [(ssm.offline.fit(model, np.log(past) if logs else past), logs) for model, logs in models(period)]
    return [partial(Streamed, partial(ssm.KalmanFilter, fit.model), logs) for fit, logs in fits]


def discount(period):
    return [partial(Streamed, partial(ssm.DiscountFilter, m, discount="auto"), logs) for m, logs in models(period)]


def holt_winters(period):
    from river.time_series import HoltWinters

    grid = itertools.product((0.1, 0.3, 0.6, 0.9), (0.01, 0.1), (0.1, 0.3, 0.6), (False, True))
    seasonal = [partial(HoltWinters, alpha, beta, gamma, period, product) for alpha, beta, gamma, product in grid]
    return seasonal + [partial(HoltWinters, alpha) for alpha in (0.1, 0.3, 0.6, 0.9)]


def snarimax(period):
    from river.time_series import SNARIMAX

    orders = [(1, 0, 0), (1, 1, 0), (0, 1, 1), (2, 1, 2), (period, 1, period)]
    return [
        partial(SNARIMAX, *order, period, *seasonal)
        for order in orders
        for seasonal in [(0, 0, 0), (0, 1, 0), (0, 1, 1), (1, 1, 0)]
    ]


def errors(make, y, start):
    """The mean absolute error at each horizon, over forecasts made once `start` values have been seen."""
    model, found = make(), {horizon: [] for horizon in HORIZONS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some of River's settings diverge
        for seen, value in enumerate(y[:-1].tolist(), 1):
            model.learn_one(value)
            if seen >= start:
                forecast = model.forecast(max(HORIZONS))
                for horizon in HORIZONS:
                    if seen + horizon <= len(y):
                        found[horizon].append(abs(forecast[horizon - 1] - y[seen + horizon - 1]))
    return np.nan_to_num([np.mean(values) for values in found.values()], nan=np.inf)


def scores(settings, y):
    """At each horizon, the error on the second half of the setting that did best before it."""
    half = len(y) // 2
    chosen = np.argmin([errors(make, y[:half], half // 2) for make in settings], axis=0)
    scored = {i: errors(settings[i], y, half) for i in set(chosen)}
    return [scored[i][k] for k, i in enumerate(chosen)]


def rows():
    for name, y, period in series():
        ours = {"Kalman": scores(kalman(period, y[: len(y) // 2]), y), "discount": scores(discount(period), y)}
        peers = {"River Holt-Winters": scores(holt_winters(period), y), "River SNARIMAX": scores(snarimax(period), y)}
        for method, (k, horizon), peer in itertools.product(ours, enumerate(HORIZONS), peers):
            yield Row(
                f"{name}, {horizon} ahead, {method}", ours[method][k], peer, peers[peer][k], "mean absolute error"
            )


if __name__ == "__main__":
    for row in rows():
        print(f"{row.workload:40}{row.ours:10.3f}{row.peer:10.3f}  {row.peer_name}")
