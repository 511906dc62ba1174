"""`streamssm filter` prints what the library computes, at the times that the table means."""

import datetime as dt
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from streamssm.cli.options import FILTERS
from streamssm.io.formula import from_formula
from tests.support.data import ROOT

NILE = ROOT / "streamssm" / "datasets" / "nile.csv"
NILE_MODEL = "level(var=1469.1) + gaussian(var=15099)"
LL = "level(1) + gaussian(1) + initial(0, 1)"
SEASONAL = "level(1) + seasonal(4, var=1) + gaussian(1)"
Y = np.random.default_rng(0).normal(size=40).cumsum().round(3)


def series(times, values=Y):
    return "time,y\n" + "".join(f"{t},{y}\n" for t, y in zip(times, values, strict=False))


def test_the_nile(cli):
    result = cli("filter", NILE, "--model", NILE_MODEL)
    assert result.status == 0
    assert result.out.startswith("time,y,forecast,lower,upper,logp,level\n1871,1120.0,")
    assert "Kalman filter" in result.err
    assert result.column("logp").sum() == pytest.approx(-633.4646, abs=1e-4)
    assert result.column("level")[-1] == pytest.approx(798.3703, abs=1e-4)
    half = 1.959964 * np.sqrt(2 * 15099 + 1469.1)
    assert_allclose([result.column(name)[1] for name in ("lower", "forecast", "upper")], 1120 + half * np.r_[-1:2])


@pytest.mark.parametrize(
    ("times", "values", "mean", "loglik"),
    [
        ([0, 1, 2], [1, 2, 3], 2.384615, -5.231598),
        ([0, 1, 2], [1, "NA", 3], 2.285714, -3.953689),
        ([0, 2], [1, 3], 2.285714, -3.953689),
        ([0, 0.5, 3], [1, 2, 3], 2.5625, -5.338422),
        ([0, 1, 1], [1, 2, 3], 2, -5.296536),
        (["2024-01-31", "2024-02-29", "2024-03-31"], [1, 2, 3], 2.384615, -5.231598),
        (
            ["2025-10-26 01:00+02:00", "2025-10-26 02:00+02:00", "2025-10-26 02:00+01:00"],
            [1, 2, 3],
            2.384615,
            -5.231598,
        ),
        (
            ["2025-10-25 00:00+02:00", "2025-10-26 00:00+02:00", "2025-10-27 00:00+01:00"],
            [1, 2, 3],
            2.384615,
            -5.231598,
        ),
        (
            ["2025-10-01 00:00+02:00", "2025-11-01 00:00+01:00", "2025-12-01 00:00+01:00"],
            [1, 2, 3],
            2.384615,
            -5.231598,
        ),
    ],
)
def test_times(cli, times, values, mean, loglik):
    result = cli("filter", "-m", LL, data=series(times, values))
    assert (result.column("level")[-1], result.column("logp").sum()) == pytest.approx((mean, loglik), abs=1e-6)


@pytest.mark.parametrize("seconds", [0.1, 1, 60, 420, 3600, 86_400, 7 * 86_400])
def test_jitter_gives_the_clean_result(cli, seconds):
    steps = np.delete(np.arange(43), [7, 20, 21])
    clean = cli("filter", "-m", SEASONAL, data=series(steps))
    offsets = (steps + np.random.default_rng(1).uniform(-0.03, 0.03, 40)) * seconds
    result = cli("filter", "-m", SEASONAL, data=series(dt.datetime(2024, 1, 1) + dt.timedelta(0, s) for s in offsets))
    assert "jitter" in result.err
    assert_array_equal(result.column("level"), clean.column("level"))


def test_a_fraction_of_a_step_names_the_flag(cli):
    data = series([0, 1, 2.4, 3])
    assert "line 4: " in (error := cli("filter", "-m", SEASONAL, data=data).error)
    assert "--snap" in error
    snapped, whole = (
        cli("filter", "-m", SEASONAL, "--snap", data=data),
        cli("filter", "-m", SEASONAL, "--no-time", data=data),
    )
    assert_array_equal(snapped.column("level"), whole.column("level"))


def test_freq_sets_the_step(cli):
    whole = cli("filter", "-m", LL, data=series([0, 2, 4]))
    for times, freq in (([0, 10, 20], "5"), (["2024-01-01", "2024-01-02", "2024-01-03"], "12h")):
        assert_array_equal(
            cli("filter", "-m", LL, "--freq", freq, data=series(times)).column("level"), whole.column("level")
        )


def test_local_times_are_printed_in_their_zone(cli):
    data = series(["2025-10-26 01:00", "2025-10-26 02:00", "2025-10-26 02:00"], [1, 2, 3])
    result = cli("filter", "-m", LL, "--timezone", "Europe/Berlin", data=data)
    assert [row["time"][11:] for row in result.rows] == ["01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00"]
    assert result.column("level")[-1] == pytest.approx(2.384615)
    assert "--timezone" in cli("filter", "-m", LL, data=data).err


def test_inputs_and_dates_in_the_model(cli):
    formula = "level(100) + regression(petrol_price) + intervention('1983-02') + gaussian(1e4)"
    result = cli("filter", NILE.with_name("uk_seatbelts.csv"), "-m", formula, "-c", "Drivers", "--sd")
    data = ssm.datasets.seatbelts()
    expected = ssm.KalmanFilter(from_formula(formula)).run(data.y, data.inputs, data.time)
    assert_allclose(result.column("intervention"), expected.mean[:, 2])
    assert_allclose(result.column("level.sd") ** 2, expected.var[:, 0])


def test_vector_observations(cli):
    result = cli("filter", "-m", "level([1, 1]) + gaussian([1, 1]) + initial(0, 1)", data="a,b\n1,2\n2,\n")
    assert_allclose([result.column("forecast.a"), result.column("forecast.b")], [[0, 0.5], [0, 1]])


@pytest.mark.parametrize(
    ("row", "cause"), [("0.5,9", "earlier"), ("2,-1", "Poisson|count|whole"), ("2,x", "not a number")]
)
def test_a_bad_row_stops_the_command_or_is_skipped(cli, row, cause):
    flags = "filter", "-m", "level(0.1) + poisson + initial(0, 1)", "--particles", 100
    result = cli(*flags, data=f"t,y\n0,1\n1,2\n{row}\n3,3\n")
    assert re.search(f"line 4: .*({cause})", result.error)
    assert len(result.rows) == 2
    skipped = cli(*flags, "--errors", "skip", data=f"t,y\n0,1\n1,2\n{row}\n3,3\n")
    assert "skipped 1 bad row" in skipped.err
    assert (skipped.status, skipped.out) == (0, cli(*flags, data="t,y\n0,1\n1,2\n3,3\n").out)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-m", "level"], "level.var, obs.var have no value.*streamssm fit"),
        ([], "needs a model"),
        (["-m", "levle"], "did you mean level"),
        (["-m", "absent.json"], "absent.json: No such file"),
        (["-m", LL, "-c", "flwo"], "did you mean 'flow'"),
        (["-m", LL, "-c", "flow,year"], "observes 1"),
        (["-m", "regression(price) + gaussian(1)"], "input 'price'"),
        (["-m", "level(1) + poisson", "--method", "kalman"], "--method particle"),
        (["-m", LL, "--method", "kalman", "--particles", "10"], "has no option"),
        (["-m", LL, "--method", "best"], "must be one of"),
        (["-m", LL, "--particles", "0"], "whole number"),
        (["-m", LL, "--interval", "95"], "between 0 and 1"),
        (["-m", LL, "--freq", "5min"], "does not suit"),
        (["-m", LL, "--freq", "often"], "--freq must be"),
        (["-m", LL, "--timezone", "Mars/Olympus"], "not a known zone"),
        (["-m", LL, "--encoding", "rot13"], "not a text encoding"),
    ],
)
def test_wrong_options_get_one_line(cli, arguments, message):
    result = cli("filter", NILE, *arguments)
    assert re.search(message, result.error)
    assert result.out == ""


PRIORS = "level(invgamma(3, scale=2)) + gaussian(invgamma(3, scale=2)) + initial(0, 1)"
REGIMES = f"switching([{LL}, level(1) + gaussian(9) + initial(0, 1)], [[0.9, 0.1], [0.2, 0.8]])"
COUNTS = "glarma(intercept, poisson, ma_lags=[1], coef=[1], ma=[0.2])"
MODELS = dict.fromkeys(["liu-west", "storvik", "particle-learning", "smc2"], PRIORS)
MODELS |= {"switching": REGIMES, "glarma": COUNTS, "discount": "level", "intermittent": "intermittent(0.9, 1.0)"}
MODELS |= {"transformed": f"transformed({LL}, 0.5)", "average": f"average([{LL}, level(2) + gaussian(1)])"}


@pytest.mark.parametrize("method", FILTERS)
def test_every_method_prints_what_the_library_gives(cli, method):
    formula, y = MODELS.get(method, LL), np.abs(Y[:12]).round()
    random = method in ("particle", "auxiliary") or formula == PRIORS
    result = cli(
        "filter",
        "-m",
        formula,
        "--method",
        method,
        *["--particles", 50, "--seed", 3] * random,
        data=series(range(12), y),
    )
    assert result.status == 0, result.err
    options = {"n_particles": 50, "seed": 3} if random else {"seed": 0} if method == "ensemble" else {}
    f = getattr(ssm, FILTERS[method].title)(from_formula(formula), **options)
    assert_allclose(result.column("logp"), [f.update(value) for value in y])
    if formula == PRIORS:
        assert result.column("obs.var")[-1] == pytest.approx(f.params["obs.var"].mean)


@pytest.mark.parametrize(
    ("formula", "flags", "said"),
    [
        (LL, [], "Kalman filter"),
        (LL, ["--particles", 100], "particle filter with 100 particles"),
        ("ar(1, [0.9], 0.1) + volatility", [], "particle filter"),
        (PRIORS, [], "particle-learning filter"),
        (PRIORS.replace("invgamma", "gamma"), [], "liu-west filter"),
        (REGIMES, [], "switching filter"),
        (REGIMES.replace("[0.9, 0.1]", "dirichlet([9, 1])"), ["--particles", 50], "particle-learning filter"),
        (COUNTS, [], "glarma filter"),
    ],
)
def test_it_picks_the_method_and_says_which(cli, formula, flags, said):
    result = cli("filter", "-m", formula, *flags, data="y\n1\n2\n")
    assert (result.status, said in result.err) == (0, True), result.err


def test_further_options(cli):
    result = cli("filter", "-m", LL, "--method", "changepoint", "--option", "hazard=1/10", data=series(range(9)))
    assert_allclose(result.column("logp"), ssm.ChangepointFilter(from_formula(LL), hazard=0.1).run(Y[:9]).logp)


@pytest.mark.parametrize(
    ("formula", "method"), [(LL, "kalman"), ("level(0.1) + poisson + initial(0, 1)", "laplace"), (LL, "particle")]
)
@pytest.mark.parametrize("timed", [True, False])
def test_keys_are_separate_streams(cli, formula, method, timed):
    keys, y = np.random.default_rng(2).choice(["a", "b", "=c"], 40), np.abs(Y).round()
    times = np.datetime64("2024-01-01") + np.array([np.sum(keys[:i] == key) for i, key in enumerate(keys)])
    flags = ["-m", formula, *["--no-time"] * (not timed)]
    data = "time,host,y\n" + "".join(f"{t},{key},{value}\n" for t, key, value in zip(times, keys, y, strict=True))
    together = cli("filter", *flags, *["--method", method] * (method == "particle"), "--key", "host", data=data)
    for key, shown in (("a", "a"), ("=c", "'=c")):
        alone = cli("filter", *flags, "--method", method, data=series(times[keys == key], y[keys == key]))
        own = np.array([row["key"] == shown for row in together.rows])
        assert [row["time"] for row in together.rows if row["key"] == shown] == [row["time"] for row in alone.rows]
        for name in ("forecast", "upper", "logp", "level"):
            assert_allclose(together.column(name)[own], alone.column(name), rtol=1e-8)


def test_a_late_row_of_one_key(cli):
    data = "t,k,y\n5,a,1\n0,b,1\n1,b,1\n4,a,2\n6,a,3\n"
    stopped = cli("filter", "-m", LL, "-k", "k", data=data)
    assert ("line 5" in stopped.error, len(stopped.rows)) == (True, 3)
    assert cli("filter", "-m", LL, "-k", "k", "--errors", "skip", data=data).column("time").tolist() == [5, 0, 1, 6]


def test_a_live_pipe_is_answered_row_by_row_and_ctrl_c_is_quiet(start):
    process = start("filter", "-m", LL)
    process.stdin.write("date,y\n")
    for day, mean in ((1, 0.5), (2, 1.4), (3, 2.384615)):
        process.stdin.write(f"2024-01-0{day},{day}\n")
        if day == 1:
            assert process.stdout.readline().startswith("time,y,")
        assert float(process.stdout.readline().split(",")[-1]) == pytest.approx(mean)
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130
    assert len(process.stderr.readlines()) == 2  # the method and the step


def test_a_closed_pipe_is_quiet(start, tmp_path):
    (tmp_path / "data.csv").write_text("1\n" * 100_000)
    process = start("filter", "data.csv", "-m", LL)
    process.stdout.readline()
    process.stdout.close()
    assert process.wait(60) == 141
    assert len(process.stderr.readlines()) == 1


@pytest.mark.parametrize("command", [[], ["filter"], ["watch"]])
def test_help_imports_nothing_heavy(command):
    code = f"import sys; from streamssm.cli import main; main({[*command, '--help']}); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
