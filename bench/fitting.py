"""Maximum likelihood beside statsmodels and statsforecast: a fit's time, and how often it finds the highest maximum.

`python -m bench.fitting [count] [seed]` runs the second part, which takes some minutes for the default 200 series.
The best known maximum is that of statsmodels' default fit, of ten of its searches from random starts, and of ten of
ours. Diffuse likelihoods differ between programs by constants, so every estimate is scored by our likelihood.
"""

import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import streamssm as ssm
from bench.harness import Row, best_in_turns, best_seconds, run_peer
from streamssm.models.systems.base import bind
from streamssm.models.transforms import coefficients

RESTARTS, WITHIN = 10, 0.01
STRUCTURAL = {
    "level": lambda: ssm.Level(),
    "trend": lambda: ssm.Trend(),
    "level + seasonal": lambda: ssm.Level() + ssm.Seasonal(4),
    "trend + seasonal": lambda: ssm.Trend() + ssm.Seasonal(12),
    "level + AR(1)": lambda: ssm.Level() + ssm.AR(1),
}
ORDERS = [
    (2, 0, 0),
    (0, 1, 1),
    (0, 0, 2),
    (1, 0, 1),
    (1, 1, 1),
    (2, 0, 1),
    (1, 1, 2),
    (2, 0, 2),
    (0, 1, 1, 0, 1, 1, 4),
    (1, 0, 1, 1, 0, 0, 4),
]
PEER_NAMES = {
    "sigma2.irregular": "obs.var",
    "sigma2.trend": "trend.slope_var",
    "sigma2.ar": "ar.var",
    "sigma2": "arima.var",
}


def peer_of(model, y):
    """The same model in statsmodels, with its default start."""
    from statsmodels.tsa.api import SARIMAX, UnobservedComponents

    parts = {type(part): part for part in model.components}
    if arima := parts.get(ssm.ARIMA):
        seasonal = arima.seasonal_order if any(arima.seasonal_order[:3]) else (0, 0, 0, 0)
        return SARIMAX(y, order=arima.order, seasonal_order=seasonal)
    period = int(parts[ssm.Seasonal].period) if ssm.Seasonal in parts else None
    level = "lltrend" if ssm.Trend in parts else "llevel"
    return UnobservedComponents(y, level, seasonal=period, autoregressive=int(ssm.AR in parts) or None)


def our_values(model, peer, estimates):
    values = {}
    for name, value in zip(peer.param_names, estimates, strict=True):
        if name in PEER_NAMES:
            values[PEER_NAMES[name]] = value
        elif name.startswith("sigma2."):
            prefix = ("seasonal",) if name == "sigma2.seasonal" else ("level.var", "trend.level")
            values[next(own for own in model.free if own.startswith(prefix))] = value
        else:
            own = "ar.coef" if "ar.coef" in model.free else f"arima.{'seasonal_' * ('.S.' in name)}{name[:2]}"
            values.setdefault(own, []).append(value)
    return values


def random_polynomial(rng, order):
    return coefficients(rng.uniform(-0.9, 0.9, (order, 1)))[:, 0]


def simulated(count, seed):
    """Yields a name, a model and a series: half structural, with variances of which some are 0, and half ARIMA."""
    for i in range(count):
        rng = np.random.default_rng([seed, i])
        if i % 2:
            name = list(STRUCTURAL)[i // 2 % len(STRUCTURAL)]
            model = ssm.Model(STRUCTURAL[name]())
        else:
            order = ORDERS[i // 2 % len(ORDERS)]
            name, model = f"ARIMA{order}", ssm.Model(ssm.ARIMA(order[:3], order[3:] or None), ssm.Gaussian(0.0))
        truth = {}
        for own in model.free:
            if own.endswith("var"):
                size = 10 ** rng.uniform(-3, 0.5) * (rng.random() > 0.2) * (0.03 if "slope" in own else 1)
                truth[own] = 1.0 if own in ("obs.var", "arima.var") else size
            else:
                truth[own] = random_polynomial(rng, *bind(model).parameters[own].shape) * (
                    -1 if own.endswith("ma") else 1
                )
        y = model.with_params(truth).simulate(int(rng.choice([60, 120, 200, 300])), seed=rng).y
        yield name, model, y * 10 ** rng.uniform(-1, 1)


def random_start(peer, y, rng):
    free = rng.normal(0, 1.2, len(peer.param_names))
    variances = np.array([name.startswith("sigma2") for name in peer.param_names])
    return peer.transform_params(np.where(variances, np.diff(y).std() * 10 ** rng.uniform(-2, 0.3, len(free)), free))


def peer_best(model, y, rng):
    """Our log-likelihood at the best of statsmodels' estimates."""
    peer, best = peer_of(model, y), -np.inf
    for start in [None] + [random_start(peer, y, rng) for _ in range(RESTARTS)]:
        try:
            estimates = peer.fit(start, disp=False, maxiter=200, return_params=True)
            best = max(best, ssm.offline.loglik(model.with_params(our_values(model, peer, estimates)), y).value)
        except (np.linalg.LinAlgError, ValueError):
            continue
    return best


def shortfalls(count=200, seed=0):
    """Yields each series' kind, how far the default fit ends below the best known maximum, and if it converged."""
    for i, (name, model, y) in enumerate(simulated(count, seed)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ours = ssm.offline.fit(model, y)
            restarted = ssm.offline.fit(model, y, restarts=RESTARTS, seed=i)
            best = max(restarted.loglik, peer_best(model, y, np.random.default_rng(i)))
        yield name, best - ours.loglik, ours.converged


def timed_fits():
    """For each name, a model and five series of 200 points."""
    truths = {
        "local level": (ssm.Level(), {"level.var": 0.1}),
        "13 states": (
            ssm.Trend() + ssm.Seasonal(12),
            {"trend.level_var": 0.1, "trend.slope_var": 0.001, "seasonal_12.var": 0.02},
        ),
        "ARIMA(1, 1, 1)": (ssm.ARIMA((1, 1, 1)), {"arima.ar": [0.6], "arima.ma": [0.3], "arima.var": 1.0}),
    }
    workloads = {}
    for name, (state, truth) in truths.items():
        model = ssm.Model(state, ssm.Gaussian(0.0 if "arima.var" in truth else None))
        true_model = model.with_params(dict.fromkeys(model.free, 1.0) | truth)
        workloads[name] = model, [true_model.simulate(200, seed=seed).y for seed in range(5)]
    return workloads


def statsforecast_rows():
    """Each peer is statsforecast's model of the same form. It times itself between two timings of ours."""
    workloads = timed_fits()
    peers = dict(zip(workloads, [("ETS(A,N,N)", 1), ("ETS(A,A,A)", 1.5), ("ARIMA", 3)], strict=True))

    def ours():
        return {
            name: best_seconds(lambda: [ssm.offline.fit(model, y) for y in series], 15)  # noqa: B023
            for name, (model, series) in workloads.items()
        }

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "series.json")
        path.write_text(json.dumps({peers[name][0]: np.array(ys).tolist() for name, (_, ys) in workloads.items()}))
        before, theirs, after = ours(), run_peer("statsforecast", "statsforecast==2.1.*", path), ours()
    for name, (peer, target) in peers.items():
        ms = 1e3 / len(workloads[name][1])
        seconds = min(before[name], after[name])
        yield Row(f"fit, {name}, 200 points", seconds * ms, f"statsforecast {peer}", theirs[peer] * ms, "ms", target)


def rows():
    for name, (model, series) in timed_fits().items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ours, peer = best_in_turns(
                lambda: [ssm.offline.fit(model, y) for y in series],  # noqa: B023
                lambda: [peer_of(model, y).fit(disp=False) for y in series],  # noqa: B023
                turns=8,
            )
        ms = 1e3 / len(series)
        yield Row(f"fit, {name}, 200 points", ours * ms, "statsmodels", peer * ms, "ms", None if "ARIMA" in name else 5)
    yield from statsforecast_rows()


def main(count=200, seed=0):
    found = list(shortfalls(count, seed))
    missed = [(name, short) for name, short, _ in found if short > WITHIN]
    print(f"{count - len(missed)} of {count} default fits end within {WITHIN} of the best known maximum (target: 98%)")
    print(f"{sum(not converged for _, _, converged in found)} did not converge")
    for name, times in Counter(name for name, _ in missed).items():
        print(f"{name}: {times} missed, by at most {max(short for own, short in missed if own == name):.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
