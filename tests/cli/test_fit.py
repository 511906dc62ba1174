import json
from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm

DATA = Path(ssm.datasets.__file__).parent
NILE, POLIO, FLU = (DATA / f"{name}.csv" for name in ("nile", "polio", "flu"))
PRIORS = "level(invgamma(2, scale=2000)) + gaussian(invgamma(2, scale=2e4))"
REGIMES = (
    "switching([ar(1, [0.7], free(0.001), 0.25) + gaussian(1e-4), ar(1, [0.3], 0.03, 0.5) + gaussian(1e-4)],"
    " transition=[[0.9, 0.1], [0.3, 0.7]])"
)


def by_key(**streams):
    rows = [(t, key, y) for key, ys in streams.items() for t, y in enumerate(ys)]
    return "t,host,y\n" + "".join(f"{t},{key},{y}\n" for t, key, y in sorted(rows))


@pytest.fixture
def hosts():
    nile = ssm.datasets.nile().y
    return by_key(a=nile, b=3 * nile[:60])


def test_a_saved_fit_feeds_the_other_commands(cli):
    result = cli("fit", NILE, "--model", "level", "--output", "nile.json", "--plot", "checks.png")
    assert "-633.4646" in result.out and "Ljung-Box" in result.out and "streamssm" not in result.out
    assert Path("checks.png").read_bytes().startswith(b"\x89PNG")
    assert cli("filter", NILE, "-m", "nile.json").column("logp").sum() == pytest.approx(-633.4646, abs=1e-4)
    for command in ("smooth", "forecast"):
        saved, unknown = cli(command, NILE, "-m", "nile.json"), cli(command, NILE, "-m", "level")
        assert saved.out == unknown.out != ""
        assert "first fitted" in unknown.err and "first fitted" not in saved.err


@pytest.mark.parametrize(
    ("file", "column", "model", "flags"),
    [
        (NILE, "flow", "level", ["--method", "em"]),
        (NILE, "flow", "level", ["--likelihood", "concentrated"]),
        (NILE, "flow", PRIORS, ["--method", "map"]),
        (NILE, "flow", "level + student_t(5)", []),
        (POLIO, "cases", "ar(1) + poisson", ["--likelihood", "importance", "--draws", 100]),
        (POLIO, "cases", "glarma([intercept], poisson, ma_lags=[1])", []),
        (DATA / "nyse.csv", "return", "ar(1, mean=free) + volatility", []),
        (FLU, "flu", REGIMES, []),
    ],
)
@pytest.mark.slow
def test_every_kind_of_model_goes_through_all_commands(cli, file, column, model, flags):
    data = "".join(file.read_text().splitlines(keepends=True)[:301])
    (fit,) = cli(
        "fit", "-c", column, "-m", model, *flags, "--json", "-o", "m.json", "--plot", "a.png", data=data
    ).events
    saved = ssm.load_model("m.json")
    assert fit["converged"]
    for name, value in fit["params"].items():
        np.testing.assert_array_equal(saved.params[name], value)
    smoothed = cli("smooth", "-c", column, "-m", "m.json", "--plot", "b.png", data=data)
    y = smoothed.column("y")
    seed = {"seed": 0} if "importance" in smoothed.err else {}
    np.testing.assert_allclose(smoothed.column("signal"), ssm.offline.smooth(saved, y, **seed).signal)
    ahead = cli("forecast", "-c", column, "-m", "m.json", "-H", 3, "--plot", "c.png", data=data)
    assert len(ahead.rows) == 3 and (ahead.column("lower") < ahead.column("upper")).all()
    assert sorted(path.name for path in Path().glob("*.png")) == ["a.png", "b.png", "c.png"]


def test_mcmc_saves_its_draws_and_their_means(cli):
    flags = ["-m", PRIORS, "--method", "mcmc", "--draws", 200, "--option", "warmup=100", "--jobs", 1]
    result = cli("fit", NILE, *flags, "-o", "m.json", "--save-draws", "draws.csv", "--plot", "chains.svg")
    draws = np.genfromtxt("draws.csv", delimiter=",", skip_header=1)
    assert "r_hat" in result.out and draws.shape == (400, 4)
    np.testing.assert_allclose(draws[:, 2:].mean(axis=0), list(ssm.load_model("m.json").params.values()))
    assert cli("fit", NILE, *flags).out == result.out


def test_bootstrap(cli):
    (found,) = cli("fit", NILE, "-m", "level", "--bootstrap", 5, "--jobs", 1, "--json").events
    expected = ssm.offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y).bootstrap(5, seed=0, n_jobs=1)
    assert found["bootstrap"]["se"] == pytest.approx(expected.se)
    assert "Bootstrap (innovations, 5 fits)" in cli("fit", NILE, "-m", "level", "--bootstrap", 5, "--jobs", 1).out


@pytest.mark.parametrize("flags", [[], ["--method", "unscented"]])
def test_fits_by_key_feed_filter_and_forecast(cli, hosts, flags):
    fits = cli("fit", "-m", "level", "-k", "host", "-o", "hosts.json", "--plot", "k.png", data=hosts + "0,tiny,1\n")
    assert [row["key"] for row in fits.rows] == ["a", "b"] and "no fit for the key 'tiny'" in fits.err
    filtered = cli("filter", "-m", "hosts.json", "-k", "host", data=hosts)
    keys = np.array([row["key"] for row in filtered.rows])
    np.testing.assert_allclose([filtered.column("logp")[keys == key].sum() for key in "ab"], fits.column("loglik"))
    ahead = cli("forecast", "-m", "hosts.json", "-k", "host", "-H", 2, "--plot", "f.png", *flags, data=hosts)
    alone = cli("forecast", "-m", "level", "-H", 2, data=by_key(b=3 * ssm.datasets.nile().y[:60]))
    assert [(row["key"], row["time"]) for row in ahead.rows] == [("a", "100"), ("a", "101"), ("b", "60"), ("b", "61")]
    np.testing.assert_allclose(ahead.column("upper")[2:], alone.column("upper"))
    direct = cli("forecast", "-m", "level", "-k", "host", "-H", 2, *flags, data=hosts)
    for name in ("time", "forecast", "lower", "upper"):  # a bank and a single filter differ by rounding
        np.testing.assert_allclose(direct.column(name), ahead.column(name), rtol=1e-12)


def test_fits_by_key_feed_a_filter_or_monitor_a_key(cli, hosts):
    fits = cli("fit", "-m", "level", "-k", "host", "-o", "hosts.json", data=hosts)
    filtered = cli("filter", "-m", "hosts.json", "-k", "host", "--option", "lag=1", data=hosts)
    assert filtered.column("logp").sum() == pytest.approx(fits.column("loglik").sum())
    spike = cli("watch", "-m", "hosts.json", "-k", "host", data=hosts + "60,b,1e5\n").events[-1]
    y = 3 * ssm.datasets.nile().y[:60]
    alone = ssm.Monitor(ssm.KalmanFilter(ssm.offline.fit(ssm.Model(ssm.Level()), y).model)).run([*y, 1e5])
    assert (spike["key"], spike["expected"]) == ("b", pytest.approx(alone.expected[-1]))


def test_a_state_knows_its_keys_values(cli, hosts):
    cli("fit", "-m", "level", "-k", "host", "-o", "hosts.json", data=hosts)
    flags = ["-m", "hosts.json", "-k", "host", "--state", "state"]
    assert len(cli("filter", *flags, data=hosts).rows) == 160
    assert len(cli("filter", *flags, data=hosts + "100,a,900\n").rows) == 1
    content = json.loads(Path("hosts.json").read_text())
    content["params"]["obs.var"][1] = 5.0
    Path("hosts.json").write_text(json.dumps(content))
    assert "other values for its keys" in cli("filter", *flags, data=hosts).error
    content["params"]["obs.var"][1] = -5.0
    Path("hosts.json").write_text(json.dumps(content))
    assert "not a valid model file" in cli("filter", *flags, data=hosts).error
    assert "needs --key" in cli("smooth", "-m", "hosts.json", data=hosts).error


@pytest.mark.parametrize("command", ["fit", "smooth", "forecast", "backtest"])
def test_the_first_bad_row_is_named_or_skipped(cli, command):
    rows = [f"{t},{t % 5}" for t in range(30)]
    clean, bad = (
        "t,y\n" + "\n".join(lines) for lines in (rows, [*rows[:4], "3,-1", *rows[4:9], "2,1", *rows[9:], "30,0.5"])
    )
    model = ["-m", "ar(1, [0.5], 0.1) + poisson"]
    failed = cli(command, *model, data=bad)
    assert "line 6: " in failed.error and not failed.out
    skipped = cli(command, *model, "--errors", "skip", data=bad)
    assert "skipped 3 bad rows" in skipped.err and skipped.out == cli(command, *model, data=clean).out != ""


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "newton"], "'mle'"),
        (["--likelihood", "kim"], "kim"),
        (["--option", "colour=1"], "no option 'colour'"),
        (["--option", "time=1"], "cannot set time"),
        (["--method", "mcmc"], "prior"),
        (["--method", "mcmc", "--tol", 1], "--tol does not go with"),
        (["--chains", 2], "needs --method mcmc"),
        (["--output", "data.csv"], "also an input"),
        (["--output", "absent/m.json"], "folder"),
        (["--plot", "picture.doc"], "must end in"),
    ],
)
def test_refusals(cli, flags, words):
    result = cli("fit", "-m", "level", *flags, data="y\n1\n3\n2\n5\n4\n")
    assert words in result.error and not result.out


@pytest.mark.parametrize("mean", ["", ", mean=free", ", mean=-9"])
def test_a_volatility_around_zero_is_pointed_out(cli, mean):
    result = cli("fit", DATA / "nyse.csv", "-m", f"ar(1{mean}) + volatility")
    assert result.status == 0
    assert ("mean=free estimates it" in result.err) == (mean == "")


def test_regressors_outside_a_list(cli):
    assert "['cos12', 'sin12']" in cli("fit", POLIO, "-c", "cases", "-m", "regression(cos12, sin12)").error
