"""One small file of everything that can be saved. `python -m tests.formats.samples FOLDER` writes them.

Each folder beside this file holds those of one format version. They stand for users' files: never write them again.
"""

import contextlib
import io
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import streamssm as ssm
from streamssm.cli import main
from tests.support.service import Running, rows

Y = (10 + 3 * np.sin(np.arange(24.0) ** 2)).round()
DATES = np.datetime64("2024-01-01") + np.arange(len(Y))
SAVED = 20  # rows before the save
TABLE = "day,host,y\n" + "".join(f"{day},{'ab'[t % 2]},{y}\n" for t, (day, y) in enumerate(zip(DATES, Y, strict=True)))
FORMULA = "level(var=1) + gaussian(var=4)"
COMMANDS = {
    "filter-bank.state": ["filter", "--model", FORMULA, "--key", "host"],
    "filter-keys.state": ["filter", "--model", FORMULA, "--key", "host", "--method", "discount"],
    "watch.state": ["watch", "--column", "y"],
}
NIGHTLY = ["forecast", "--key", "host", "--horizon", "2"]
ORDERS = {"name": "orders", "expire_after": "36500d"}  # so that the saved series outlives the project


def objects():
    prior, shared = stats.invgamma(3, scale=2), {"history": 5, "freq": "D"}
    cloud = shared | {"n_particles": 16, "seed": 1}
    gaussian = ssm.Model(ssm.Trend(1, 0.1) + ssm.Intervention("2024-01-10"), ssm.Gaussian(ssm.Free(4)))
    counts = ssm.Model(ssm.AR(1, [0.8], 0.05, mean=2.3), ssm.Poisson())
    level = ssm.Model(ssm.Level(0), ssm.Gaussian(4), initial=(10, 9))
    learnt = ssm.Model(ssm.Level(prior), ssm.Gaussian(prior), initial=(10, 9))
    regimes = ssm.Switching([ssm.Model(ssm.Level(1), ssm.Gaussian(var)) for var in (1, 9)], [[0.9, 0.1], [0.2, 0.8]])
    glarma = ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=[2.3], ma=[0.1])
    holidays = ssm.Model(ssm.Level(1) + ssm.Holidays(["2024-01-06", "2024-01-22"]), ssm.Gaussian(4))
    pinned = ssm.KalmanFilter(gaussian, lag=2, **shared)
    pinned.pin()
    sticky = [stats.dirichlet([9, 1]), stats.dirichlet([1, 9])]
    noises = ssm.Switching([learnt] * 2, sticky, order_by="obs.var")
    rates = ssm.Switching([ssm.Model(ssm.AR(1, [0.8], 0.05, mean=stats.norm(2.3, 0.5)), ssm.Poisson())] * 2, sticky)
    # The files of format 1 have all four on `learnt`.
    learners = {ssm.LiuWestFilter: learnt, ssm.SMC2Filter: learnt, ssm.StorvikFilter: rates}
    learners[ssm.ParticleLearningFilter] = noises
    return [
        pinned,
        *(
            kind(gaussian, **shared)
            for kind in (ssm.ExtendedKalmanFilter, ssm.UnscentedKalmanFilter, ssm.DiscountFilter)
        ),
        ssm.EnsembleKalmanFilter(level, n_members=8, seed=1, gate=0.999, late="2D", **shared),
        ssm.LaplaceFilter(counts, **shared),
        *(kind(counts, lag=2, **cloud) for kind in (ssm.ParticleFilter, ssm.AuxiliaryFilter)),
        *(kind(model, **cloud) for kind, model in learners.items()),
        ssm.SwitchingFilter(regimes, **shared),
        ssm.ChangepointFilter(level, hazard=0.1, max_runs=8, **shared),
        ssm.GlarmaFilter(glarma, **shared),
        ssm.IntermittentFilter(ssm.Intermittent(0.9, 1.0), **shared),
        ssm.TransformedFilter(ssm.Transformed(level, 0.5), **shared),
        ssm.AverageFilter(ssm.Average([level, ssm.Intermittent(0.9, 1.0)], forgetting=0.9, lower=0), **shared),
        ssm.AutoFilter(ssm.Average([holidays]), choices={"period": [7.0]}, **shared),
        ssm.Bank(ssm.Model(ssm.Level(1), ssm.Gaussian(4)), ["a"], params={"obs.var": [2.0]}, **shared),
        ssm.Monitor(ssm.KalmanFilter(gaussian, **shared)),
        ssm.MonitorBank(["a"]),
    ]


def variants():
    """Objects that save other arrays than those of their class above, by what follows the class in the file's name."""
    shared, sticky = {"history": 5, "freq": "D"}, [stats.dirichlet([9, 1]), stats.dirichlet([1, 9])]
    cloud = shared | {"n_particles": 16, "seed": 1}
    rate = ssm.Model(ssm.FixedEffects(["intercept"], stats.norm(2.3, 0.5)), ssm.Poisson())
    glarma = ssm.GLARMA(["intercept"], ma_lags=[1], coef=stats.norm(2.3, 0.2), ma=stats.norm(0, 0.05))
    counts = [ssm.Model(ssm.Level(0.01), ssm.Poisson(exposure)) for exposure in (1.0, 1.5)]
    return {
        "hidden-markov": ssm.ParticleLearningFilter(ssm.Switching([rate] * 2, sticky), **cloud),
        "glarma": ssm.LiuWestFilter(glarma, **cloud),
        "regimes": ssm.SMC2Filter(ssm.Switching(counts, sticky), n_state_particles=4, **cloud),
        "counts": ssm.SwitchingFilter(ssm.Switching(counts, [[0.9, 0.1], [0.2, 0.8]]), **shared),
    }


def feed(item, rows):
    """What the object reports for each of the rows."""
    keyed = isinstance(item, ssm.Bank | ssm.MonitorBank)
    with warnings.catch_warnings(action="ignore", category=ssm.DegeneracyWarning):
        results = [item.update([Y[t]] if keyed else Y[t], time=DATES[t]) for t in rows]
    return [float(np.squeeze(getattr(result, "score", result))) for result in results]


def held(item):
    """Numbers that a loaded object must have, whatever the machine."""
    inner = getattr(item, "filter", item)
    parts = [item.steps, *(getattr(inner, name, ()) for name in ("mean", "cov", "loglik"))]
    parts += [inner.history.y] if isinstance(inner, ssm.Filter) else []
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def command(arguments, n_rows, folder):
    """The output of a command on the table's first rows."""
    (data := Path(folder) / "data.csv").write_text("".join(TABLE.splitlines(True)[: n_rows + 1]))
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), write_through=True)) as output:
        assert main([arguments[0], str(data), *map(str, arguments[1:])]) == 0
    data.unlink()
    return output.buffer.getvalue().decode()


def nowcaster():
    """A revisable filter of named series, one of which is a sum over three days. It has taken the rows to be saved."""
    factors = ssm.Factors(1, 3, 2, loadings=ssm.Free([1.0, 0.5, 2.0]), coef=[[0.5, 0.2]], mean=[10, 10, 3])
    state = ssm.Aggregate(factors + ssm.AR(1, 0.3, 1.0, dim=3), [1, 1, 1], series="total")
    f = ssm.KalmanFilter(ssm.Model(state, ssm.Gaussian(1.0), series=["a", "b", "total"]), late="5D")
    columns = {"total": np.where(np.arange(len(Y)) % 3 == 2, Y, np.nan), "a": Y[::-1], "b": np.roll(Y, 1)}
    f.run({name: column[:SAVED] for name, column in columns.items()}, time=DATES[:SAVED])
    return f


def survey():
    waves, errors = ["first", "second"], ["se1", "se2"]
    state = ssm.Trend(0, 0.1, loadings={"first": 1, "second": 1, "claims": ssm.Free(0.5)})
    state += ssm.Level(0.1, loadings="second", name="bias") + ssm.SurveyErrors(errors, 0.3, 2, loadings=waves)
    return ssm.Model(state, ssm.Gaussian([0, 0, 1]), series=[*waves, "claims"])


def write_several_series(folder):
    nowcaster().save(folder / "nowcaster.state")
    survey().save(folder / "survey.json")


def write_service(folder):
    with tempfile.TemporaryDirectory() as home:
        service = Running(Path(home), watch=[ORDERS], state="state")
        service.push("orders", rows({"shop": "7"}, Y[:SAVED]))
        service.stop()
        shutil.copy(Path(home, "state", "state.sqlite"), folder / "service.sqlite")


def write(folder):
    folder.mkdir()
    expected = {}
    items = {f"{type(item).__name__}.npz": item for item in objects()}
    items |= {f"{type(item).__name__}-{variant}.npz": item for variant, item in variants().items()}
    for name, item in items.items():
        feed(item, range(SAVED))
        item.save(folder / name)
        expected[name] = {"held": held(item), "next": feed(item, range(SAVED, len(Y)))}
    for name, arguments in COMMANDS.items():
        command([*arguments, "--state", folder / name], SAVED, folder)
    command(
        ["fit", "--model", "level + gaussian(var=4)", "--key", "host", "--output", folder / "keyed.json"], 24, folder
    )
    state = ssm.Level(ssm.Free(1, prior=stats.invgamma(3, scale=2))) + ssm.Seasonal(7.5, 0.1, "trig", 2)
    ssm.Model(state + ssm.AR(1, ssm.Free([0.5], bounds=(0, 1)), 1), ssm.Gaussian(ssm.Input("h"))).save(
        folder / "model.json"
    )
    command([*NIGHTLY, "--state", folder / "forecast.state"], SAVED, folder)
    write_several_series(folder)
    write_service(folder)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    for lock in folder.glob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
