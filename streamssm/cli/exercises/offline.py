"""Every offline function: on a sample with each method of the registry, and on series of its own."""

import inspect

import numpy as np

import streamssm as ssm
from streamssm import datasets, offline
from streamssm.cli.exercises import samples
from streamssm.cli.exercises.online import use
from streamssm.cli.exercises.samples import Sample, if_it_applies
from streamssm.core.types import Json
from streamssm.models.methods import Method


def _few(method: Method) -> dict[str, Json]:
    """Few particles and draws, under whichever names the method has for them."""
    taken = inspect.signature(method.load(object)).parameters
    return {name: 32 for name in ("n_particles", "n_draws") if name in taken}


def smoothing(sample: Sample) -> None:
    model, y, inputs = sample
    for method in sample.methods("loglik"):
        with if_it_applies():
            offline.loglik(model, y, inputs=inputs, likelihood=method.name, seed=1, n_draws=32)
    for method in sample.methods("smooth"):
        with if_it_applies():
            result = offline.smooth(model, y, inputs=inputs, method=method.name, **_few(method))
            for name in ("var", "signal", "signal_var", "components", "components_var"):
                getattr(result, name, None)
    for method in sample.methods("sample_states"):
        for n_draws in (1, 40):
            with if_it_applies():
                few: dict[str, Json] = {**_few(method), "n_draws": n_draws}
                offline.sample_states(model, y, inputs=inputs, method=method.name, **few)
    with if_it_applies():
        offline.smooth(model, y, inputs=inputs, time=np.arange(len(y)) ** 2 // 20 + np.arange(len(y)))
    with if_it_applies():
        offline.mode(model, y, inputs=inputs)
    with if_it_applies():
        offline.gaussianity(model, y, inputs=inputs, n_draws=4, seed=1)


def weak_starts() -> None:
    """Diffuse starts that the data settle badly, or not at all."""
    y, x = datasets.polio().y[:40], np.cos(np.arange(40.0))
    for family in (ssm.Gaussian(1.0), ssm.Poisson()):
        model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), family)
        for column in (0 * x, 1 + 1e-7 * x, np.where(np.arange(40) < 20, 1 + 1e-7 * x, x)):
            offline.smooth(model, y, inputs={"x": column})


def fitting(sample: Sample) -> None:
    model, y, inputs = sample
    for method in sample.methods("fit"):
        with if_it_applies():
            few: dict[str, Json] = {"n_draws": 32} if method.name == "particle" else {}
            offline.fit(model, y, inputs=inputs, likelihood=method.name, max_iter=1, **few)
    with if_it_applies():
        offline.fit(model, y, inputs=inputs, method="em", max_iter=1)
    if sample.methods("fit")[0].name != "particle":  # whose whole search takes long, and needs nothing more
        with if_it_applies():
            result = offline.fit(model, y, inputs=inputs)
            result.summary()
            result.bootstrap(2, seed=1, n_jobs=1)
    with if_it_applies():
        offline.diagnose(model, y, inputs=inputs).summary()


def sampling(sample: Sample) -> None:
    model, y, inputs = sample
    short: dict[str, Json] = {"n_draws": 4, "warmup": 4, "n_chains": 1, "n_jobs": 1, "seed": 1, "progress": False}
    for method in sample.methods("mcmc"):
        guided: list[dict[str, Json]] = [{"proposal": "guided"}] if method.title == "ParticleMarginal" else []
        for options in (short, short | {"states": True}, *(short | own for own in guided)):
            with if_it_applies():
                offline.mcmc(model, y, inputs=inputs, method=method.name, **options).summary()
    if isinstance(model, ssm.Model) and model.state_dim == model.signal_dim == 1:  # a kernel for each regime's family
        with if_it_applies():
            regimes = ssm.Switching([model, model], [[0.9, 0.1], [0.2, 0.8]], order_by=next(iter(model.free)))
            offline.mcmc(regimes, y, inputs=inputs, method="pmmh", **short)


def special_fits() -> None:
    """Models whose fit has code of its own, which complete series take."""
    y, counts = datasets.nile().y, datasets.polio().y
    for state in (ssm.Level(), ssm.Trend() + ssm.Seasonal(4), ssm.ARIMA((1, 1, 1)), ssm.ARIMA((1, 0, 1), (0, 1, 1, 4))):
        for noise in (ssm.Gaussian(), ssm.Gaussian(0)):
            offline.fit(ssm.Model(state, noise), y, max_iter=5).summary()
    keys = np.arange(len(y)) % 2
    offline.fit_many(ssm.Model(ssm.Level()), y, keys=keys, n_jobs=1, progress=False)
    offline.estimating_equations(["intercept"], counts)
    offline.serial_dependence(offline.fit(ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1]), counts))
    level = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0, 1))
    for f in (ssm.DiscountFilter(level, history="all"), ssm.ChangepointFilter(level, history="all")):
        f.run(counts[:30])
        with if_it_applies():
            offline.refit(f)


def nowcasts() -> None:
    """Factor models, whose fit has code of its own, and the news in their revisions."""
    y = samples.sample("factors").y
    factors = ssm.Factors(1, 3)
    for state in (factors, factors + ssm.AR(1, dim=3), ssm.Aggregate(factors, [1, 1, 1], series=[2])):
        fit = offline.fit(ssm.Model(state), y, max_iter=2)
        fit.summary()
        fit.filter(late=4).revise(y[0], time=len(y) - 2).news(2, len(y))


def automatic() -> None:
    """Series that lead the search to each kind of model: seasonal, with outliers, of small counts, and sparse."""
    deaths, counts = datasets.seatbelts().y[:60], datasets.polio().y[:40]
    spiked = np.where(np.arange(40) == 20, 5e3, datasets.nile().y[:40] - 1e3)
    for y in (deaths, spiked, counts, counts * (np.arange(40) % 4 == 0), deaths[:3]):
        fit = offline.auto(y)
        fit.summary()
        use(fit.filter(), Sample(fit.model, np.resize(y, 24).astype(float), None))
    offline.auto(np.where(np.arange(60) == 7, np.nan, deaths), inputs={"x": np.cos(np.arange(60.0))})
    offline.fit(ssm.Intermittent(), counts).forecast(2).interval()


def tables() -> None:
    y, model = datasets.nile().y[:40], ssm.Model(ssm.Level(1e3), ssm.Gaussian(1e4))
    table = {"key": ["a"] * 20 + ["b"] * 20, "time": [*range(20)] * 2, "y": y}
    options: dict[str, Json] = {"key": "key", "time": "time", "horizon": 2, "n_jobs": 1, "progress": False}
    for chosen in (None, model, ssm.Model(ssm.Level())):
        offline.forecast_many(table, model=chosen, **options)
        offline.rolling_backtest(table, model=chosen, origins=2, **options)
    offline.backtest(ssm.KalmanFilter(model), y, horizon=2)


def gaussian_segments() -> None:
    for method in ("exact", "grid", "genetic"):
        offline.segment(datasets.nile().y[:60], method=method)
    offline.segment(np.where(np.arange(60) == 7, np.nan, datasets.seatbelts().y[:60]), period=12)


def latent_segments() -> None:
    offline.segment(datasets.polio().y[:40], ssm.Poisson())
    offline.segment(np.diff(datasets.nile().y[:41]) / 100, ssm.Volatility())
