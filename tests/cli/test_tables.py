"""`forecast`, `smooth`, `segment` and `backtest` on long tables, and from one night to the next."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.io.formula import read_model

KEYS = ["-k", "shop", "-k", "item", "-c", "sales"]
NAMES = {"key": ["shop", "item"], "time": "date", "column": "sales"}
KNOWN = "level(1) + gaussian(1)"


def sales(n=70, shops=("=a", "b|c")):
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=n).strftime("%Y-%m-%d")
    week = 5.0 * (np.arange(n) % 7 == 5)
    parts = [
        pd.DataFrame({"shop": shop, "item": "x", "date": dates, "sales": 50 + week + rng.normal(size=n)})
        for shop in shops
    ]
    return pd.concat(parts, ignore_index=True)


def text(table, shuffled=True):
    return (table.sample(frac=1, random_state=1) if shuffled else table).to_csv(index=False)


def test_one_series_needs_no_model(cli):
    y = sales(shops="a")[["date", "sales"]]
    Path("events.csv").write_text("date;name\n2024-01-10;fair\n2024-03-12;fair\n")
    result = cli("forecast", "-H", 3, "--period", 7, "--holidays", "events.csv", "--plot", "a.png", data=text(y))
    fit = ssm.offline.auto(y["sales"], time=y["date"], period=7, holidays={"fair": ["2024-01-10", "2024-03-12"]})
    np.testing.assert_allclose(result.column("forecast"), fit.forecast(3).mean)
    assert fit.candidates[0].name in result.err and Path("a.png").exists()


def test_a_holiday_that_cannot_be_read_is_not_dropped(cli):
    Path("events.csv").write_text("date,name\n2024-01-10,fair\n2024-02-14,sale, big\n2024-03-12,fair\n")
    result = cli("forecast", "--holidays", "events.csv", data=text(sales(shops="a")[["date", "sales"]]))
    assert "--holidays events.csv: line 3: the row has 3 cells" in result.error


@pytest.mark.parametrize("formula", [None, "level + seasonal(7)", KNOWN])
def test_the_command_gives_the_numbers_of_forecast_many(cli, formula):
    table = sales().drop([5, 69]).sample(frac=1, random_state=0)
    result = cli("forecast", *KEYS, *["-m", formula] * bool(formula), data=text(table, False))
    expected = ssm.offline.forecast_many(table, **NAMES, model=formula and read_model(formula))
    assert [(row["shop"].lstrip("'"), row["time"]) for row in result.rows] == [
        (shop, date) for shop, date in zip(expected["shop"], expected["date"], strict=True)
    ]
    assert not any(cell.startswith("=") for row in result.rows for cell in row.values())
    np.testing.assert_allclose(result.column("upper"), expected["upper"])
    assert "1 of the keys have gaps" in result.err and "1 of the keys end early" in result.err


def test_duplicates_are_named_or_merged(cli):
    data = "k,t,y\na,1,3\nb,1,1\na,1,7\n"
    assert "first on line 4" in cli("forecast", "-k", "k", "-m", KNOWN, data=data).err
    merged = cli("forecast", "-k", "k", "-m", KNOWN, "-H", 1, "--duplicates", "sum", data=data)
    assert merged.column("forecast").tolist() == [10, 1] and "warning" not in merged.err


def test_a_row_that_the_model_refuses_costs_only_its_key(cli):
    result = cli("forecast", "-k", "k", "-m", "level(0.1) + poisson", "-H", 1, data="k,t,y\na,1,3\nb,1,-1\nb,2,5\n")
    assert [row["fallback"] for row in result.rows] == ["", "average"] and "key 'b': line 3" in result.err


@pytest.mark.parametrize("formula", [None, "level + seasonal(7)"])
@pytest.mark.parametrize("is_keyed", [True, False])
def test_a_state_takes_each_new_row_once_without_a_fit(cli, formula, is_keyed):
    table, flags = (sales(), KEYS) if is_keyed else (sales(shops="a")[["date", "sales"]], [])
    first = cli(
        "forecast", *flags, *["-m", formula] * bool(formula), "--state", "s", data=text(table[table.date < "2024-03"])
    )
    assert first.status == 0
    tonight = text(table[table.date > "2024-02-20"])
    second, third = (cli("forecast", "--state", "s", data=tonight) for _ in range(2))
    y = table[:70].set_index(pd.to_datetime(table["date"][:70]))["sales"]
    f = (ssm.offline.fit(read_model(formula), y[:60]) if formula else ssm.offline.auto(y[:60])).filter()
    f.run(y[60:])
    own = [float(row["upper"]) for row in second.rows if "b" not in row.get("shop", "")]
    np.testing.assert_allclose(own, f.forecast(10).quantile(0.975))
    assert third.out == second.out and "took 0 new rows" in third.err and "warning" not in second.err
    refitted, whole = (
        cli("forecast", "--state", "s", "--refit", data=tonight),
        cli(
            "forecast",
            *flags,
            *["-m", formula] * bool(formula),
            data=text(table[table.date < "2024-03"]) + text(table[table.date > "2024-03"]).partition("\n")[2],
        ),
    )
    np.testing.assert_allclose(np.sort(refitted.column("upper")), np.sort(whole.column("upper")))


def test_new_and_young_keys_are_fitted_and_silent_ones_kept(cli):
    table = sales(shops="abc")
    a, b, c = (table[table.shop == shop] for shop in "abc")
    flags = [*KEYS, "-m", "level + seasonal(7)", "-H", 1]
    first = cli("forecast", *flags, "--state", "s", data=text(pd.concat([a, b[:2]]), False))
    assert [row["fallback"] for row in first.rows] == ["", "average"]
    second = cli("forecast", *flags, "--state", "s", data=text(pd.concat([b[2:], c]), False))
    assert second.out == cli("forecast", *flags, data=text(table, False)).out


def test_a_state_names_revised_rows_and_waits_for_missing_ones(cli):
    cli("forecast", "-m", KNOWN, "--state", "s", data="t,y\n1,3\n2,4\n3,\n")
    result = cli("forecast", "--state", "s", data="t,y\n1,3\n2,9\n3,5\n")
    assert "1 skipped row came late" in result.err
    assert result.out == cli("forecast", "-m", KNOWN, data="t,y\n1,3\n2,4\n3,5\n").out


@pytest.mark.parametrize("last", ["03:00:11", "03:00:02"])
def test_a_state_knows_a_row_whose_time_it_has_rounded(cli, last):
    rows = [
        f"2024-01-01 {clock},{y}\n" for y, clock in enumerate(["00:00:07", "01:00:01", "02:00:09", last, "04:00:02"])
    ]
    cli("forecast", "-m", KNOWN, "--state", "s", data="date,y\n" + "".join(rows[:4]))
    result = cli("forecast", "--state", "s", data="date,y\n" + "".join(rows[1:]))
    assert result.out == cli("forecast", "-m", KNOWN, data="date,y\n" + "".join(rows)).out
    assert "took 1 new row" in result.err and "warning" not in result.err


@pytest.mark.parametrize("flags", [[], ["--refit"]])
def test_a_state_keeps_each_key_s_own_values_from_a_model_file(cli, flags):
    table = pd.DataFrame({"t": np.tile(np.arange(60), 3), "k": np.repeat(["a", "b", "c"], 60)})
    table["y"] = np.random.default_rng(0).normal(size=180) * np.repeat([1, 10, 100], 60)
    cli("fit", "-k", "k", "-m", "level", "--output", "m.json", data=text(table, False))
    cli("forecast", "-k", "k", "-m", "m.json", "--state", "s", data=text(table[(table.t < 9) & (table.k < "c")], False))
    cli("forecast", "--state", "s", data=text(table[(table.t < 12) & (table.k < "c")], False))
    result = cli("forecast", "--state", "s", *flags, data=text(table, False))
    whole = cli("forecast", "-k", "k", "-m", "m.json", data=text(table, False))
    np.testing.assert_allclose(result.column("sd"), whole.column("sd"))


def test_a_state_without_times_counts_its_rows(cli):
    cli("forecast", "-m", KNOWN, "--state", "s", data="y\n3\n4\n")
    whole = cli("forecast", "-m", KNOWN, data="y\n3\n4\n9\n").out
    assert [cli("forecast", "--state", "s", data="y\n3\n4\n9\n").out for _ in range(2)] == [whole] * 2
    assert "--all-new" in cli("forecast", "--state", "s", data="y\n7\n").error
    assert cli("forecast", "--state", "s", "--all-new", data="y\n7\n").column("time")[0] == 4


def test_a_state_is_left_whole_by_a_run_that_fails(cli):
    cli("forecast", "-m", KNOWN, "--state", "s", data="t,y\n1,3\n2,4\n")
    before = Path("s").read_bytes()
    assert "line 3" in cli("forecast", "--state", "s", data="t,y\n3,3\n4,x\n").error
    assert "another --model" in cli("forecast", "-m", "level", "--state", "s", data="t,y\n3,3\n").error
    assert "not of filter" in cli("filter", "--state", "s", data="t,y\n3,3\n").error
    assert Path("s").read_bytes() == before


def test_regressors_without_a_model(cli):
    table = sales().assign(price=np.random.default_rng(1).uniform(1, 2, 140))
    table["sales"] -= 20 * table["price"]
    Path("future.csv").write_text("date,price\n2024-03-12,2\n2024-03-11,1\n")
    result = cli("forecast", *KEYS, "--inputs", "price", "--future", "future.csv", data=text(table))
    np.testing.assert_allclose(result.column("forecast")[::2] - result.column("forecast")[1::2], 20, rtol=0.1)
    expected = ssm.offline.forecast_many(
        table.sample(frac=1, random_state=1), **NAMES, future=pd.read_csv("future.csv")
    )
    np.testing.assert_allclose(result.column("forecast"), expected["forecast"])


@pytest.mark.parametrize(("command", "flags"), [("smooth", ["-m", "level + seasonal(7)"]), ("segment", [])])
def test_each_key_is_smoothed_and_segmented_as_it_is_alone(cli, command, flags):
    table = sales(shops="ab")
    table.loc[100:, "sales"] += 20
    empty = table[:1].assign(shop="none", sales=np.nan)
    result = cli(command, *KEYS, *flags, "--plot", "a.png", data=text(pd.concat([table, empty])))
    assert "for the key 'none|x'" in result.err and Path("a.png").exists()
    alone = cli(command, *flags, data=text(table[70:][["date", "sales"]], False)).rows
    assert [{name: row[name] for name in alone[0]} for row in result.rows if row["shop"] == "b"] == alone


def test_rolling_origins_give_the_scores_of_the_function(cli):
    table = sales()
    flags = [*KEYS, "-H", 7, "--origins", 2, "-o", "rows.csv"]
    (record,) = cli("backtest", *flags, "--json", "--plot", "a.png", data=text(table)).events
    expected = ssm.offline.rolling_backtest(table, **NAMES, horizon=7, origins=2)
    assert {name: record[name] for name in expected.scores} == pytest.approx(expected.scores)
    assert record["mase"] < record["naive_mase"] and [own["period"] for own in record["by_key"]] == [7, 7]
    assert pd.read_csv("rows.csv")["origin"].unique().tolist() == ["2024-02-25", "2024-03-03"]
    assert "--sweep is for a replay" in cli("backtest", *flags, "--sweep", data=text(table)).error


def test_fractions_of_a_year_are_months_with_the_flags_that_the_note_gives(cli):
    y = 50 + 8 * np.sin(np.arange(72) * np.pi / 6) + np.random.default_rng(0).normal(size=72)
    data = "time,y\n" + "".join(f"{2015 + t / 12:.3f},{value}\n" for t, value in enumerate(y))
    assert "--freq 1/12 with --snap" in cli("forecast", data=data).err
    result = cli("forecast", "--freq", "1/12", "--snap", data=data)
    assert result.column("time") == pytest.approx(2021 + np.arange(10) / 12)
    assert result.column("forecast") == pytest.approx(
        cli("forecast", "--no-time", "-c", "y", data=data).column("forecast")
    )


@pytest.mark.parametrize(
    "command",
    [["watch"], ["backtest"], ["segment"], *([name, "-m", "level(1) + gaussian(1)"] for name in ("filter", "smooth"))],
)
def test_a_forgotten_key_is_suggested(cli, command):
    rows = [(t, host, disk) for t in range(30) for host in "ab" for disk in "xy"]
    data = "t,unit,host,disk,used\n" + "".join(f"{t},GB,{host},{disk},{t % 7}\n" for t, host, disk in rows)
    assert "give --key host,disk" in cli(*command, data=data).err
    assert "give --key disk,host" in cli(*command, "--key", "disk", data=data).err
    assert "warning" not in cli(*command, "--key", "host,disk", data=data).err


def test_the_names_of_single_rows_are_no_likely_key(cli):
    data = "t,request,ms\n" + "".join(f"{i // 4},req{i},{i % 7}\n" for i in range(120))
    assert "--key" not in cli("watch", data=data).err


def test_several_columns_without_a_model_are_refused_in_those_words(cli):
    assert "without a model, one column" in cli("forecast", "-c", "a,b", data="a,b\n1,2\n3,4\n").error


def test_a_longer_step_is_not_mistaken_for_totals(cli):
    table = pd.DataFrame({"date": pd.date_range("2025-01-06", periods=70), "y": np.arange(70) % 5})
    data = table.to_csv(index=False)
    assert "a step's total" in cli("forecast", "--freq", "week", "--snap", "--duplicates", "sum", data=data).err
    assert "a step's total" not in cli("forecast", "--duplicates", "sum", data=data).err
    with pytest.warns(UserWarning, match="a step's total"):
        ssm.offline.forecast_many(table, freq="W", duplicates="sum")


def test_a_fault_in_a_file_of_holidays_names_the_file(cli):
    data = "date,y\n2025-01-01,1\n2025-01-02,2\n"
    assert "fairs.csv: there is no such file" in cli("forecast", "--holidays", "fairs.csv", data=data).error
    Path("fairs.csv").write_text("date,name\n10.02.2025,fair\n")
    assert "--holidays fairs.csv: " in cli("forecast", "--holidays", "fairs.csv", data=data).error
