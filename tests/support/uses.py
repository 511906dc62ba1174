"""A wide range of uses, written apart from the exercises of `streamssm compile` and on other data.

`python -m tests.support.uses PART FOLDER` writes the cached files that they needed to FOLDER/used.
"""

import contextlib
import io
import json
import os
import pickle
import shlex
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import streamssm as ssm
from streamssm import offline, particles
from streamssm._jit import cache
from streamssm.cli import main
from streamssm.models.methods import offered
from streamssm.models.systems.base import bind
from tests.support.kinds import KINDS

PRIOR = "invgamma(4, scale=1)"
FAMILIES = {
    "gaussian(%s)": "real",
    "student_t(4, %s)": "real",
    "gaussian_mixture([0.7, 0.2, 0.1], [0, 0, 1], [1, 2, 9])": "real",
    "volatility": "real",
    "volatility(df=%s)": "real",
    "gamma(%s)": "positive",
    'poisson(input("trials"))': "count",
    "negative_binomial(%s)": "count",
    'binomial(input("trials"))': "count",
}
REGIMES = "switching([level(1) + gaussian(%s) + initial(0, 1), level(1) + gaussian(9) + initial(0, 1)], %s)"
STRUCTURES = [
    "level + gaussian",
    "trend + seasonal(7) + regression([x]) + gaussian",
    "arima((2, 1, 1))",
    "level + cycle(9) + intervention(20) + gaussian",
    "level + seasonal(30, form=trig) + gaussian",
    "glarma([intercept, x], negative_binomial, ar_lags=[1, 2])",
    REGIMES % ("free(1)", "[[0.9, 0.1], [0.2, 0.8]]"),
]


def command(line, may_refuse=False):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
        assert main(shlex.split(line)) in (0, may_refuse), line


def commands():
    rng, n = np.random.default_rng(5), 70
    table = {"time": pd.date_range("2021-03-01", periods=n), "host": ["a", "b"] * (n // 2), "trials": 30}
    table |= {"real": rng.normal(size=n), "x": rng.normal(size=n), "positive": rng.gamma(3, size=n)}
    pd.DataFrame(table | {"count": rng.poisson(3, n)}).drop([11, 40, 41]).to_csv("y.csv", index=False)
    for family, column in FAMILIES.items():
        data = f"y.csv --time time --column {column}"
        known, learned = (
            f"{data} --model 'trend({var}, 0.001, 0.9) + {family.replace('%s', own)} + initial(0, 0.1)'"
            for var, own in (("0.01", "5"), ("invgamma(9, scale=0.1)", "invgamma(9, scale=40)"))
        )
        for method in offered("filter"):
            command(f"filter {known} --method {method} --sd", may_refuse=True)
        for method in offered("learn"):
            command(f"filter {learned} --method {method} --particles 30", may_refuse=True)
        command(f"filter {learned} --method liu-west --particles 30 --proposal guided")
        command(f"filter {known} --proposal guided --resampling residual")
        command(f"filter {known} --key host")
        for _ in range(2):  # the second resumes
            command(f"watch {known} --state {column}{len(family)}.state")
        command(f"smooth {known}")
        command(f"backtest {known} --horizon 2")
        command(f"fit {learned} --max-iter 2")
        command(f"fit {learned} --method mcmc --draws 4 --chains 1 --option warmup=4")
    for model in STRUCTURES:
        data = "y.csv --time time --column count"
        command(f"fit {data} --model '{model}' --max-iter 3 --output fitted.json")
        for name in ("filter", "smooth", "watch", "backtest"):
            command(f"{name} {data} --model fitted.json")
    for column in ("real", "positive", "count"):
        for keys in ("", "--key host"):
            data = f"y.csv --time time --column {column} {keys}"
            for name in ("watch", "watch --counter --scores", "forecast --horizon 3", "segment", "backtest"):
                command(f"{name} {data}")
            command(f"fit {data} --model level --jobs 1")
    command("watch y.csv --time time --column real --column x --key host --absent-after 3d")
    command("demo")


def service():
    from tests.support.service import Running, eventually, noise, rows

    watches = [{"name": "load"}, {"name": "total", "counter": True}, {"name": "known", "model": "level(1) + poisson"}]
    for first in (0, 609):  # the second start reads the saved state
        api = Running(Path.cwd(), watch=[watch | {"step": "1m"} for watch in watches])
        try:
            eventually(api.is_up)
            for watch in watches:
                api.push(watch["name"], rows({"host": "a"}, np.append(noise(600), [500.0] * 9).round(), first))
            assert api.incidents()
        finally:
            api.stop()


def disguises(y):
    """The same numbers in arrays of other layouts and types."""
    frozen = y.copy()
    frozen.flags.writeable = False
    strided = np.repeat(y, 2, axis=0)[::2]
    frame = pd.Series(y) if y.ndim == 1 else pd.DataFrame(y)
    return [frozen, strided, np.asfortranarray(y), y.astype(np.float32), y.round().astype(np.int32), frame]


def library():
    from scipy import stats

    for kind in ("gaussian_diffuse", "gaussian_vector", "poisson", "poisson_vector", "mixture", "switching", "glarma"):
        model = KINDS[kind](ssm.Free(0.4, prior=stats.invgamma(4, scale=1)))
        makers = [method.load(ssm.Filter) for task in ("filter", "learn") for method in offered(task).values()]
        for i, y in enumerate(disguises(model.simulate(12, seed=1).y.astype(float))):
            time = disguises(np.arange(12.0))[i] if i % 2 else None
            for make in makers:
                with contextlib.suppress(ssm.ModelError):
                    few = {"n_particles": np.int32(20)} if issubclass(make, PARTICLES) else {}
                    f = make(model, **few)
                    f.run(y, time=time)
                    f.save("f.npz")
                    for again in (f, ssm.load("f.npz"), pickle.loads(pickle.dumps(f, 5))):
                        again.update(np.asarray(y)[3])
                        again.forecast(np.int32(2)).quantile(np.float32(0.5))
            for task in (offline.loglik, offline.smooth, offline.mode, offline.diagnose, offline.sample_states):
                with contextlib.suppress(ssm.ModelError):
                    task(model, y, time=time)
            offline.fit(model, y, time=time, max_iter=np.int32(1))
            with contextlib.suppress(ssm.ModelError):
                bank = ssm.Bank(model, range(12))
                bank.update(y)
                bank.run(y, keys=np.arange(12, dtype=np.int32) % 2)
    for y in disguises(ssm.datasets.nile().y[:40].astype(float)):
        offline.segment(y, max_order=np.int32(1), min_length=np.int32(12))
        offline.auto(y).forecast(2)
        offline.fit(ssm.Model(ssm.ARIMA((1, 0, 1))), y)
        ssm.Monitor(false_alarm_every=np.int32(900), min_size=1).run(y)
        ssm.MonitorBank(range(40)).update(y)
        ssm.Model(ssm.Regression(["x"], 1), ssm.Gaussian(1), initial=(0, 1)).simulate(40, {"x": y})
        ssm.KalmanFilter(ssm.Model(ssm.Regression(["x"], 1), ssm.Gaussian(ssm.Input("x")))).run(y, {"x": y})
        ssm.LaplaceFilter(ssm.Model(ssm.Level(1), ssm.Poisson(ssm.Input("x")))).run(y, {"x": y})
        weights = particles.normalize(particles.log(y))[0]
        particles.resample(y, np.int32(5))
        particles.ess(y)
        particles.Generator(np.int32(1)).gamma(y)
        for cloud in disguises(np.outer([1.0, 2.0], y)):
            particles.moments(cloud, weights)
            particles.quantile(cloud, weights, 0.5)
    for matrix in disguises(np.array([[1.0, 1.0], [0.0, 1.0]]))[:-1]:
        model, y = ssm.LinearGaussian(matrix, matrix, 1, 1, initial=(matrix[0], 1)), np.ones((5, 2))
        for make in (ssm.KalmanFilter, ssm.ParticleFilter, ssm.UnscentedKalmanFilter, ssm.EnsembleKalmanFilter):
            make(model).run(y)
        offline.sample_states(model, y)
        model.simulate(3)


def several_series():
    rng, names = np.random.default_rng(2), ["a", "b", "c", "d", "gdp"]
    common = np.convolve(rng.normal(size=64), [1, 0.7, 0.5, 0.3, 0.2], "valid")
    whole = pd.DataFrame(common[:, None] + rng.normal(size=(60, 5)), columns=names)
    ragged = whole.mask(rng.random(whole.shape) < 0.1).assign(gdp=whole.gdp.where(whole.index % 3 == 2))
    quarterly = {"weights": [1, 2, 3, 2, 1], "series": "gdp"}
    models = [
        ssm.Model(ssm.Factors(2, 5, order=2), series=names),
        ssm.Model(ssm.Aggregate(ssm.Factors(1, 5), **quarterly), series=names),
        ssm.Model(ssm.Factors(1, 5) + ssm.AR(1, dim=5), ssm.Gaussian(0.0), series=names),
        ssm.Model(ssm.Aggregate(ssm.Factors(1, 5) + ssm.AR(1, dim=5), **quarterly), series=names),
        ssm.Model(ssm.Aggregate(ssm.Level(loadings=[1] * 5), **quarterly), series=names),
    ]
    for model, data in product(models, (whole, ragged)):
        fit = offline.fit(model, data, max_iter=3)
        fit.summary()
        offline.smooth(fit.model, data).to_pandas()
        offline.sample_states(fit.model, data)
        f = fit.filter(late=6)
        f.nowcast("gdp", 62).interval()
        f.revise({"a": 0.5, "b": None}, time=58).news("gdp", 62).summary()
        f.revise({"c": 0.5}, time=60).news("gdp", 59).summary()
        f.forecast(2).cov.sum()
        ssm.Bank(fit.model).run(data.to_numpy(), keys=np.arange(60) % 2)
    errors = {"se1": np.full(60, 0.5), "se2": np.full(60, 0.7)}
    survey = ssm.Model(ssm.Level(loadings=[1, 1]) + ssm.SurveyErrors(list(errors), lag=3), ssm.Gaussian(0.0))
    offline.fit(survey, whole[["a", "b"]], inputs=errors).summary()
    whole.to_csv("y.csv", index=False)
    columns = " ".join(f"--column {name}" for name in names)
    command(f"fit y.csv {columns} --model 'factors(1, 5)' --output fitted.json")
    for name in ("filter", "smooth", "forecast", "watch", "backtest"):
        command(f"{name} y.csv {columns} --model fitted.json")


def regimes():
    """Each family in regimes with and without states, and in GLARMA models, under all that learns from priors."""
    from scipy import stats

    def unknown(value):
        return ssm.Free(value, prior=stats.invgamma(8, scale=7 * value))

    def about(value):
        return ssm.Free([value], prior=stats.norm(value, 0.1))

    counting = [ssm.Poisson(), ssm.NegativeBinomial(unknown(5.0)), ssm.Binomial(9)]
    others = [ssm.Gaussian(unknown(1.0)), ssm.StudentT(4, 1.0), ssm.Gamma(3), ssm.Volatility(), ssm.Volatility(df=5)]
    others.append(ssm.GaussianMixture([0.7, 0.3], [0, 0], [1, 4]))
    chain = [stats.dirichlet([8, 2]), stats.dirichlet([3, 7])]
    models = [ssm.GLARMA(["intercept"], obs, ar_lags=[1], coef=about(0.5), ar=about(0.1)) for obs in counting]
    for obs in counting + others:
        stateless = [ssm.FixedEffects(["intercept"], about(level)) for level in (0.0, 1.0)]
        for states in (stateless, [ssm.AR(1, [0.5], unknown(var)) for var in (0.1, 0.5)]):
            model = ssm.Switching([ssm.Model(state, obs) for state in states], chain)
            models.append(model.with_params({"switching.transition": [[0.8, 0.2], [0.3, 0.7]]}))
    for model in models:
        y = model.simulate(15, seed=4).y.astype(float)
        for method in [*offered("filter").values(), *offered("learn").values()]:
            with contextlib.suppress(ssm.ModelError):
                make = method.load(ssm.Filter)
                f = make(model, **{"n_particles": 20} if issubclass(make, PARTICLES) else {})
                f.run(y[:-1])
                f.update(y[-1])
                f.forecast(2).interval()
        offline.smooth(model, y)
        offline.fit(model, y, max_iter=2).summary()
        for method in offered("mcmc", bind(model).kind):
            with contextlib.suppress(ssm.ModelError):
                offline.mcmc(model, y, method=method, n_draws=4, warmup=4, n_chains=1, progress=False)


PARTICLES = (ssm.ParticleFilter, ssm.LiuWestFilter, ssm.SMC2Filter, ssm.StorvikFilter, ssm.ParticleLearningFilter)

if __name__ == "__main__":
    part, folder = sys.argv[1:]
    os.chdir(folder)
    warnings.simplefilter("ignore")
    globals()[part]()
    Path("used").write_text(json.dumps(cache.used))
