"""Every filter and learner on a sample, with each option that chooses other code."""

import inspect
from collections.abc import Iterator

import numpy as np

import streamssm as ssm
from streamssm.cli.exercises.samples import Sample, if_it_applies
from streamssm.core.types import Json
from streamssm.models.methods import Method

_SMALL = {"n_particles": 64, "n_state_particles": 8, "seed": 1}
# Each is tried on the filters that take its keywords.
_OPTIONS: list[dict[str, object]] = [
    {},
    {"lag": 2},
    {"gate": 0.99},
    {"proposal": "guided", "ess_threshold": 1.0},
    {"sampler": "sqmc"},
    {"sampler": "sqmc", "proposal": "guided"},
    {"refit": "auto"},
    {"n_state_particles": 8, "ess_threshold": 1.0},  # whether a cloud is renewed must not be left to chance
    {"forgetting": 0.9},
    {"inflation": 1.1},
    {"method": "imm"},
    {"method": "single"},
    {"method": "particle"},
]
_DRAWING = ("particle", "auxiliary")


def filters(sample: Sample) -> None:
    for method in sample.methods("filter"):
        if method.name not in _DRAWING:
            _try(method, sample)
    with if_it_applies():
        _bank(sample)
    with if_it_applies():  # regimes have a kernel for each family
        use(ssm.SwitchingFilter(ssm.Switching([sample.model] * 2, [[0.9, 0.1], [0.2, 0.8]])), sample)


def particles(sample: Sample) -> None:
    for method in sample.methods("filter"):
        if method.name in _DRAWING:
            _try(method, sample)


def learners(sample: Sample) -> None:
    for method in sample.methods("learn"):
        _try(method, sample)


def _try(method: Method, sample: Sample) -> None:
    for make, options in _variants(method):
        with if_it_applies():
            f = make(sample.model, **options)
            if "refit" in options or (
                method.name == "smc2" and "ess_threshold" in options
            ):  # renewing at almost every row is slow
                f.run(sample.y[:6], sample.inputs_at(slice(6)))
            else:
                use(f, sample)
    with if_it_applies():
        make, options = next(_variants(method))
        _watch(make(sample.model, **options), sample)


def _variants(method: Method) -> Iterator[tuple[Json, dict[str, object]]]:
    make = method.load(ssm.Filter)
    taken = inspect.signature(make).parameters.keys()
    for options in _OPTIONS:
        if options.keys() <= taken:
            draws = "method" not in taken or options.get("method") == "particle"
            yield make, options | {name: value for name, value in _SMALL.items() if name in taken and draws}


def use(f: ssm.Filter, sample: Sample) -> None:
    """All that can be asked of a filter: runs, single rows, gaps, its estimates and its forecasts."""
    y, at = sample.y, sample.inputs_at
    f.run(y[:10], at(slice(10)))
    for t in range(10, 13):
        f.update(y[t], at(t))
    f.update(y[7], at(7))
    for name in ("mean", "cov", "innovation", "lagged", "params", "onset", "regime_probs"):
        getattr(f, name, None)
    with if_it_applies():
        f.logpdf(y[13], at(13))
    with if_it_applies():
        for horizon in (1, 2):
            forecast = f.forecast(horizon, at(slice(horizon)))
            forecast.interval()
        forecast.cdf(y[:2])
        forecast.sample(2, seed=1)
        getattr(forecast, "cov", None)
        f.run(y[14:16], at(slice(14, 16)), interval=0.9)
    with if_it_applies():
        f.run(y[16:18], at(slice(16, 18)), time=[f.steps + 2, f.steps + 5])
        f.update(y[18], at(18), time=f.steps + 8)


def _watch(f: ssm.Filter, sample: Sample) -> None:
    monitor = ssm.Monitor(f)
    monitor.run(sample.y[:3], sample.inputs_at(slice(3)))
    for t in range(3, 6):
        monitor.update(sample.y[t], sample.inputs_at(t))


def _bank(sample: Sample) -> None:
    model, y, at = sample.model, sample.y, sample.inputs_at
    keys = np.arange(len(y)) % 2
    own = {name: np.stack([model.params[name]] * 2) for name in model.free}
    for params in (None, own):
        bank = ssm.Bank(model, [0, 1], params=params)
        for t in range(0, 10, 2):
            bank.update(y[t : t + 2], inputs=at(slice(t, t + 2)))
        bank.update(y[:1], [1], at(slice(1)))
        bank.update(y[6:8], inputs=at(slice(6, 8)))
        bank.run(y, keys, sample.inputs)
        bank.run(y, keys, sample.inputs, interval=0.9)
        bank.run(y, keys, sample.inputs, time=40 + np.arange(len(y)))
        _ = bank.mean, bank.cov, bank.var
        if sample.inputs is None:
            bank.forecast(2).interval()
