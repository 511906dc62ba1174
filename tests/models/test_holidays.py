import contextlib
import datetime

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm.models.components import holidays as module

DAYS = ["2023-03-01", "2023-05-17"]


def effects(holidays, y):
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(0.0) + holidays, ssm.Gaussian(1.0)))
    f.run(y)
    return dict(zip(f.model.state_names, f.mean.round(8).tolist(), strict=True)), f


@pytest.mark.parametrize(
    "events",
    [
        {"event": DAYS},
        DAYS,
        pd.to_datetime(DAYS),
        {datetime.date.fromisoformat(day): "event" for day in DAYS},
        pd.DataFrame({"holiday": "event", "ds": pd.to_datetime(DAYS)}),
        pd.DataFrame({"date": DAYS}),
    ],
)
def test_every_form_of_table_gives_the_effects_and_is_saved(events, tmp_path):
    y = pd.Series(1.0, pd.date_range("2023-02-01", "2023-05-15"))
    y["2023-03-01"], y["2023-03-02"] = 6, 3
    found, f = effects(ssm.Holidays(events, after=1), y)
    assert found == {"level": 1, "holidays.event": 5, "holidays.event+1": 2}
    f.save(tmp_path / "f.npz")
    np.testing.assert_allclose(ssm.load(tmp_path / "f.npz").forecast(4).mean, [1, 6, 3, 1])


@pytest.mark.parametrize(("freq", "zone", "rows"), [("h", "Asia/Tokyo", slice(48, 72)), ("7D", None, slice(0, 1))])
def test_steps_of_other_lengths_go_by_their_local_days(freq, zone, rows):
    y = pd.Series(0.0, pd.date_range("2023-02-27", periods=100 if zone else 8, freq=freq, tz=zone))
    y.iloc[rows] = 4
    assert effects(ssm.Holidays(DAYS), y)[0] == {"level": 0, "holidays.event": 4}


def test_a_country_has_its_moving_and_observed_days():
    y = pd.Series(0.0, pd.date_range("2021-01-01", "2022-12-31"))
    y[pd.to_datetime(["2021-11-25", "2022-11-24"])] = -3
    y[pd.to_datetime(["2021-07-04", "2021-07-05", "2022-07-04"])] = 2
    found = {name: size for name, size in effects(ssm.Holidays("US"), y)[0].items() if size}
    assert sorted(found.values()) == [-3, 2] and found["holidays.Independence Day"] == 2


@pytest.mark.parametrize("change", ["added", "renamed", "dropped"])
def test_a_checkpoint_opens_after_the_calendar_has_changed(change, tmp_path, monkeypatch):
    y = pd.Series(0.0, pd.date_range("2021-06-01", "2022-11-20"))
    y["2021-11-25"] = -3
    f = effects(ssm.Holidays("US"), y)[1]
    f.save(tmp_path / "f.npz")
    days = dict(module.days_of_country("US"))
    (thanksgiving,) = (name for name in days if "Thanksgiving" in name)
    if change == "added":
        days["A new day"] = days[thanksgiving] - 1
    elif change == "renamed":
        days["Harvest"] = days.pop(thanksgiving)
    else:
        del days[thanksgiving]
    monkeypatch.setattr(module, "days_of_country", lambda code: days)
    with pytest.warns(match="no longer has Thanksgiving") if change == "dropped" else contextlib.nullcontext():
        loaded = ssm.load(tmp_path / "f.npz")
    assert loaded.model.state_names == f.model.state_names
    np.testing.assert_allclose(loaded.forecast(5).mean, [0, 0, 0, -3 * (change != "dropped"), 0], atol=1e-9)


def test_some_of_a_country_s_holidays_can_be_chosen():
    assert ssm.Holidays("US", only=["Christmas Day"]).state_names == ("holidays.Christmas Day",)


def test_mistakes_are_named():
    with pytest.raises(ssm.ModelError, match=r"one or more of .*Christmas Day"):
        ssm.Holidays("US", only=["Xmas"])
    with pytest.raises(ssm.ModelError, match="no holidays for"):
        ssm.Holidays("Atlantis")
    with pytest.raises(ssm.ModelError, match="need dates"):
        ssm.Holidays([3, 4])
    with pytest.raises(ssm.ModelError, match="needs the dates"):
        effects(ssm.Holidays(DAYS), [1.0, 2.0])


@pytest.mark.parametrize(("order", "seasonal"), [((1, 1, 0), None), ((1, 0, 0), (0, 1, 0, 4))])
def test_the_drift_of_arima_is_the_slope_of_a_line_added_to_it(order, seasonal):
    def model(**drift):
        return ssm.Model(ssm.ARIMA(order, seasonal, ar=[0.6], var=1.0, **drift), ssm.Gaussian(0.0))

    y, line = model().simulate(200, seed=0).y, 0.7 * np.arange(203)
    plain, drifting = ssm.offline.fit(model(), y), ssm.offline.fit(model(drift=0.7), y + line[:200])
    assert drifting.loglik == pytest.approx(plain.loglik)
    np.testing.assert_allclose(drifting.forecast(3).mean, plain.forecast(3).mean + line[200:])
    fit = ssm.offline.fit(model(drift=True), y + line[:200])
    assert abs(fit.params["arima.drift"] - 0.7) < 3 * fit.se["arima.drift"]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (pd.DataFrame({"date": DAYS, "title": ["fair", "sale"]}), "has date, title"),
        (pd.DataFrame({"date": DAYS, "name": ["fair", None]}), "2023-05-17 has no name"),
        ({"date": DAYS, "name": ["a", "b", "c"]}, "2 dates, but 3 names"),
        ({"fair": DAYS, "sale": []}, "'sale' has no dates"),
    ],
)
def test_events_are_never_merged_or_dropped_in_silence(events, message):
    with pytest.raises(ssm.ModelError, match=message):
        ssm.Holidays(events)


def test_events_may_have_the_names_of_a_tables_columns():
    assert ssm.Holidays({"day": DAYS[:1], "holiday": DAYS[1:]}).state_names == ("holidays.day", "holidays.holiday")


def test_the_labels_of_a_series_of_dates_name_its_events():
    assert ssm.Holidays(pd.Series(DAYS, ["fair", "sale"])).state_names == ("holidays.fair", "holidays.sale")
