import json
from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm

NILE = Path(ssm.datasets.__file__).parent / "nile.csv"
PAIRS = [["2024-01-17 15:00", "2024-01-17 20:00"], ["2024-01-13 00:00", "2024-01-13 05:00"]]


@pytest.fixture
def spiked():
    """Hourly noise with a spike at 16:00 on 17 January."""
    y = np.random.default_rng(0).normal(size=500) + 30 * (np.arange(500) == 400)
    times = np.datetime64("2024-01-01T00:00") + np.arange(len(y)).astype("m8[h]")
    return "time,y\n" + "".join(f"{time},{value}\n" for time, value in zip(times, y, strict=True))


def test_the_report_agrees_with_filter(cli):
    model = ["-m", "level(1469.1) + gaussian(15099)"]
    (scores,) = cli("backtest", NILE, *model, "--json", "-o", "rows.csv").events
    rows = cli("filter", NILE, *model)
    y, forecast, lower, upper = (rows.column(name)[1:] for name in ("y", "forecast", "lower", "upper"))
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((y - forecast) ** 2)))
    assert scores["coverage"] == pytest.approx(np.mean((lower <= y) & (y <= upper)))
    assert np.nanmean(np.genfromtxt("rows.csv", delimiter=",", names=True)["crps"]) == pytest.approx(scores["crps"])


def test_unknown_values_are_fitted_on_rows_that_are_not_scored(cli):
    result, y = cli("backtest", NILE, "-m", "level", "--json"), ssm.datasets.nile().y
    f = ssm.KalmanFilter(ssm.offline.fit(ssm.Model(ssm.Level()), y[:50]).model)
    assert "to the first 50 rows" in result.err
    assert result.events[0]["mae"] == pytest.approx(abs(y - f.run(y, interval=0.95).forecast)[50:].mean())


@pytest.mark.parametrize(
    "windows",
    [
        "start,end\n" + "\n".join(map(",".join, PAIRS)),
        "Log\n\nWhat;End Time;Start Time\nx;17.01.2024 20:00;17.01.2024 15:00\ny;13.01.2024 05:00;13.01.2024 00:00",
        "\n".join(map("\t".join, PAIRS)),
        json.dumps(PAIRS),
        json.dumps({"some/data.csv": PAIRS, "some/other.csv": []}),
        json.dumps([{"start": start, "end": end} for start, end in PAIRS]),
    ],
)
def test_alarms_are_scored_against_windows(cli, spiked, windows):
    Path("windows").write_text(windows)
    (scores,) = cli("backtest", "--windows", "windows", "--json", data=spiked).events
    found = [scores[name] for name in ("alarms", "false_alarms", "windows", "detected", "recall", "mean_delay")]
    assert found == [1, 0, 2, 1, 0.5, 1]


def test_windows_with_offsets_meet_local_times(cli, spiked):
    Path("windows").write_text("start,end\n2024-01-17T15:00Z,2024-01-17T15:00Z\n")
    assert "--timezone" in cli("backtest", "--windows", "windows", data=spiked).error
    result = cli(
        "backtest", "--windows", "windows", "--timezone", "Europe/Berlin", "--json", "--plot", "a.png", data=spiked
    )
    assert result.status == 0 and result.events[0]["detected"] == 1


@pytest.mark.parametrize(
    ("windows", "words"),
    [
        ("start,end\n2024-01-20,2024-01-19\n", "line 2: the window ends before it starts"),
        ("start,end\n2024-01-20,2024-01-21\n2024-01-22,soon\n", "line 3: 'soon'"),
        ("start,end\n1,2\n", "its times are numbers"),
        ("start,end\n01/02/2024,01/03/2024\n", "--time-format"),
        ("when\n2024-01-20\n", "needs the columns start and end"),
        ('{"other.csv": []}', "'other.csv'"),
        ("[[1, 2, 3]]", "must be a pair"),
    ],
)
def test_bad_windows(cli, spiked, windows, words):
    Path("windows").write_text(windows)
    assert words in cli("backtest", "--windows", "windows", data=spiked).error


def test_keys_have_their_own_windows_and_budgets_are_compared(cli, tmp_path):
    y = np.random.default_rng(0).normal(size=(2, 1500)).round(3)
    y[0, 700], y[1, 1100] = 30, 30
    data = "host,y\n" + "".join(f"web,{a}\ndb,{b}\n" for a, b in y.T)
    (tmp_path / "windows.csv").write_text("host,start,end\nweb,695,705\ndb,1095,1105\ndb,695,705\n")
    flags = ["backtest", "--key", "host", "--windows", "windows.csv", "--false-alarm-every", "50,100000"]
    lines = {(line["false_alarm_every"], line["key"]): line for line in cli(*flags, "--json", data=data).events}
    for budget in (50, 100_000):
        alarms = [ssm.Monitor(false_alarm_every=budget).run(own).alarm.sum() for own in y]
        assert [lines[budget, key]["alarms"] for key in ("web", "db", None)] == [*alarms, sum(alarms)]
    assert [(lines[100_000, key]["windows"], lines[100_000, key]["detected"]) for key in ("web", "db")] == [
        (1, 1),
        (2, 1),
    ]
    assert lines[100_000, None]["recall"] == pytest.approx(2 / 3) and lines[50, None]["false_alarms"] > 10
    report = cli(*flags, "--sweep", "--output", "rows.csv", "--plot", "keys.png", data=data).out
    assert all(words in report for words in ("All keys", "One false alarm in", "20,000"))
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 3001


def test_each_key_is_fitted_on_its_own_first_rows_and_rules_apply(cli):
    y = np.random.default_rng(0).normal(size=(2, 400)) * [[1], [100]]
    y[:, 300] = -50, 5000
    data = "host,y\n" + "".join(f"web,{a}\ndb,{b}\n" for a, b in y.T)
    web, db, _ = cli("backtest", "-m", "level", "--key", "host", "--direction", "up", "--json", data=data).events
    assert (web["scored"], web["alarms"], db["alarms"]) == (200, 0, 1)
    assert db["width"] / web["width"] == pytest.approx(100, rel=0.3)


def test_a_wide_table_is_one_vector(cli):
    y = np.random.default_rng(0).normal(size=(600, 2)).round(3) * [1, 100]
    y[500, 0] = 40
    (scores,) = cli("backtest", "--json", data="cpu,disk\n" + "".join(f"{a},{b}\n" for a, b in y)).events
    assert scores["alarms"] == ssm.Monitor().run(y).alarm.sum() > 0
    assert scores["mae"][1] / scores["mae"][0] == pytest.approx(100, rel=0.2)
