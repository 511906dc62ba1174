from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm

NILE = Path(ssm.datasets.__file__).parent / "nile.csv"
LEVEL = "level(1469.1) + gaussian(15099)"
PRICED = ["-c", "sales", "-m", "level(0) + fixed_effects([price], [2]) + gaussian(1)"]
SALES = "date,sales,price\n2024-01-31,12,1\n2024-02-29,14,2\n2024-03-31,16,3\n"


def test_smooth_has_the_published_nile_values(cli):
    assert cli("smooth", NILE, "-m", LEVEL, "--sd", "--interval", 0.9, "-o", "out.csv").out == ""
    header, first = (line.split(",") for line in Path("out.csv").read_text().splitlines()[:2])
    assert header == ["time", "y", "signal", "lower", "upper", "level", "signal.sd", "level.sd"]
    sd = 4032.16**0.5
    expected = [1871, 1120, 1111.67, 1111.67 - 1.64485 * sd, 1111.67 + 1.64485 * sd, 1111.67, sd, sd]
    np.testing.assert_allclose(np.array(first, float), expected, atol=0.01)


def test_smoothed_components_add_up_and_fill_gaps(cli):
    rows = [f"2024-01-{t + 1:02},{'' if t == 7 else t + 5 * (t % 3)}" for t in range(20)]
    result = cli("smooth", "-m", "trend(0, 0) + seasonal(3, 0) + gaussian(1)", data="date,y\n" + "\n".join(rows))
    np.testing.assert_allclose(result.column("trend") + result.column("seasonal_3"), result.column("signal"))
    assert (result.rows[7]["time"], result.rows[7]["y"], result.column("signal")[7]) == (
        "2024-01-08",
        "",
        pytest.approx(12),
    )


def test_a_vector_has_columns_for_each_entry(cli):
    flags = ["-c", "north,east", "-m", "kinematic(1, var=1, dim=2) + gaussian(free(1))"]
    data = "north,east\n" + "".join(f"{t + t % 3},{'' if t == 4 else t % 2 - t}\n" for t in range(20))
    assert "signal.east" in cli("smooth", *flags, "--plot", "a.png", data=data).rows[0]
    ahead = cli("forecast", *flags, "--plot", "b.png", data=data)
    assert ahead.column("forecast.north")[0] > 15 and ahead.column("forecast.east")[0] < -15
    assert "north" in cli("backtest", *flags, "--plot", "c.png", data=data).out
    assert cli("fit", *flags, "--plot", "d.png", data=data).status == 0
    assert len(list(Path().glob("*.png"))) == 4


def test_forecast_has_the_local_level_law(cli):
    result = cli("forecast", NILE, "-m", LEVEL, "-H", 3, "--quantile", 0.5)
    np.testing.assert_array_equal(result.column("time"), [1971, 1972, 1973])
    np.testing.assert_allclose(result.column("sd") ** 2, 4032.16 + 15099 + 1469.1 * np.arange(1, 4), atol=0.01)
    np.testing.assert_allclose([result.column("forecast"), result.column("q0.5")], 798.37, atol=0.01)


def test_priors_are_learnt_and_not_fitted(cli):
    result = cli("forecast", NILE, "-m", "level(invgamma(2, scale=2e3)) + gaussian(15099), initial=(1e3, 1e6)")
    assert "learns" in result.err and 700 < result.column("forecast")[0] < 900


def test_forecast_times_keep_their_zone(cli):
    data = "time,y\n2024-03-30 23:00,1\n2024-03-31 00:00,2\n2024-03-31 01:00,3\n"
    result = cli("forecast", "-m", LEVEL, "-H", 1, "--timezone", "Europe/Berlin", "--plot", "a.png", data=data)
    assert result.status == 0 and result.rows[0]["time"] == "2024-03-31 03:00:00+02:00"


@pytest.mark.parametrize(
    ("more", "future", "flags"),
    [
        ("", "price\n5\n5\n", []),
        ("", "Date;Price\n30.04.2024;5,0\n31.05.2024;5,0\n", []),
        ("", "date,price\n2024-03-31,3\n2024-04-30,5\n2024-05-31,5\n2024-06-30,9\n", ["-H", 2]),
        ("2024-04-30,,5\n2024-05-31,,5\n", None, []),
        ("", None, ["--set", "price=5", "-H", 2]),
    ],
)
def test_future_inputs(cli, more, future, flags):
    if future:
        Path("future.csv").write_text(future)
        flags = [*flags, "--future", "future.csv"]
    result = cli("forecast", *PRICED, *flags, data=SALES + more)
    assert [row["time"] for row in result.rows] == ["2024-04-30", "2024-05-31"]
    np.testing.assert_allclose(result.column("forecast"), 20)


@pytest.mark.parametrize(("future", "expected"), [("shop,price\nb,1\na,2\n", [14, 102]), ("price\n1\n", [12, 102])])
def test_future_inputs_by_key(cli, future, expected):
    Path("future.csv").write_text(future)
    data = "shop,sales,price\na,12,1\nb,102,1\na,14,2\n"
    np.testing.assert_allclose(
        cli("forecast", *PRICED, "-k", "shop", "--future", "future.csv", data=data).column("forecast"), expected
    )


@pytest.mark.parametrize(
    ("future", "flags", "words"),
    [
        (None, [], "needs future values of 'price'"),
        (None, ["--set", "cost=1"], "its inputs are 'price'"),
        (None, ["--set", "price=high"], "needs a number"),
        ("cost\n1\n", [], "--future future.csv: the model's input 'price' is not among"),
        ("price\n1\n", ["-H", 2], "has 1 row after the end of the input, but --horizon is 2"),
        ("price\n1\nNA\n", [], "--future future.csv: line 3: the input 'price' is missing"),
        ("t,price\n4,1\n", [], "its times are numbers"),
    ],
)
def test_bad_future_inputs(cli, future, flags, words):
    if future:
        Path("future.csv").write_text(future)
        flags = [*flags, "--future", "future.csv"]
    assert words in cli("forecast", *PRICED, *flags, data=SALES).error


def shop(**items):
    return "item,t,y\n" + "".join(f"{item},{t},{y}\n" for item, ys in items.items() for t, y in enumerate(ys))


@pytest.mark.parametrize("model", ["trend + seasonal(4)", "level + poisson"])
def test_every_key_gets_a_forecast_and_a_fallback_is_marked(cli, model):
    busy = np.random.default_rng(0).poisson(30, 40)
    data = shop(busy=busy, none=[0] * 40, dozen=[12] * 40, new=[4, 6], single=[9])
    result = cli("forecast", "-m", model, "--key", "item", "-H", 2, data=data)
    rows = {row["key"]: row for row in result.rows}
    assert len(result.rows) == 10 and rows["busy"]["fallback"] == "" != rows["none"]["fallback"]
    for key, mean, slack in [("none", 0, 1e-6), ("dozen", 12, 0.2), ("new", 5, 1.1), ("single", 9, 1.1)]:
        assert float(rows[key]["forecast"]) == pytest.approx(mean, abs=slack)
        assert float(rows[key]["lower"]) <= mean <= float(rows[key]["upper"])
    assert "the column fallback" in result.err


def test_keys_that_are_all_constant(cli):
    result = cli("forecast", "-m", "level", "--key", "item", "-H", 1, data=shop(none=[0] * 9, dozen=[12] * 7))
    assert [(row["time"], float(row["forecast"])) for row in result.rows] == [("9", 0), ("7", 12)]


def test_counts_with_a_fixed_season_get_each_months_mean(cli):
    counts = np.random.default_rng(0).poisson(50 + 10 * np.sin(np.arange(120) * np.pi / 6))
    data = "y\n" + "".join(f"{y}\n" for y in counts)
    result = cli("forecast", "-m", "level + seasonal(12) + poisson", "-H", 12, data=data)
    assert result.column("forecast") == pytest.approx(counts.reshape(10, 12).mean(axis=0), rel=0.01)


def test_a_warning_of_the_librarys_reaches_standard_error(cli):
    counts = "".join(f"{2 * (row in (7, 41))}\n" for row in range(45))
    result = cli("forecast", "-m", "level + poisson", "--method", "laplace", "-H", 6, data="y\n" + counts)
    assert result.status == 0 and "warning" in result.err and "median" in result.err
