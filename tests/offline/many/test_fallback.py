"""Series that cannot be fitted, among others that can; and labels in `fit_many`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm import offline
from streamssm.core.errors import FailedFitsWarning

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")
RNG = np.random.default_rng(0)
BUSY = 100 + RNG.normal(size=40).cumsum() + RNG.normal(size=40)
X = RNG.normal(size=40)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        ssm.Model(ssm.Level()),
        ssm.Model(ssm.Level(), initial=(0.0, 1e4)),
        ssm.Model(ssm.Trend() + ssm.Seasonal(4)),
        ssm.Model(ssm.AR(1, mean=None)),
        ssm.Model(ssm.Level() + ssm.FixedEffects(["x"])),
    ],
    ids=["level", "stated", "season", "stationary", "effects"],
)
def test_every_key_keeps_its_history_and_gets_a_forecast(model, alone):
    series = {"seven": [7.0] * 40, "busy": BUSY + 3 * X, "zero": [0.0] * 40, "new": [12.0]}
    series = {key: y for key, y in series.items() if key != "busy" or not alone}
    inputs = {key: {"x": X[: len(y)]} for key, y in series.items()} if model.input_names else None
    with pytest.warns(FailedFitsWarning):
        fits = offline.fit_many(model, series, inputs=inputs, n_jobs=1)
    bank = fits.bank(history="all").copy()
    assert {key: bank[key].history.y.tolist() for key in bank} == {key: list(y) for key, y in series.items()}
    forecast = bank.forecast(5, {"x": 2.0})
    assert forecast.fallback.tolist() == [key != "busy" for key in series]
    assert_allclose(forecast.mean[forecast.fallback], np.repeat([[7], [0], [12]], 5, axis=1), atol=1e-8)
    assert forecast.to_pandas().fallback.sum() == 15


def test_a_fallback_keeps_its_dates_and_ends_with_a_refit(tmp_path):
    days = pd.date_range("2025-01-01", periods=40)
    series = {"busy": pd.Series(BUSY, days), "new": pd.Series([12.0], days[-1:].to_numpy()), "bad": [np.inf]}
    with pytest.warns(FailedFitsWarning):
        fits = offline.fit_many(ssm.Model(ssm.Level()), series, n_jobs=1)
    with pytest.warns(FailedFitsWarning, match="start empty; the first is 'bad'"):
        fits.bank(history="all").save(tmp_path / "bank")
    bank = ssm.load(tmp_path / "bank")
    assert (bank.fallback.tolist(), bank["new"].time) == ([False, True, True], days[-1])
    bank.update(BUSY - 88, ["new"] * 40)
    with pytest.warns(FailedFitsWarning):
        assert offline.refit(bank, n_jobs=1).fallback.tolist() == [False, False, True]


def test_counts_that_are_all_zero():
    counts = np.random.default_rng(1).poisson(BUSY - 80)
    with pytest.warns(FailedFitsWarning):
        fits = offline.fit_many(ssm.Model(ssm.Level(), ssm.Poisson()), {"busy": counts, "zero": [0] * 40}, n_jobs=1)
    forecast = fits.bank().forecast(6)
    assert forecast.fallback.tolist() == [False, True]
    assert forecast.quantile(0.9)[1].max() == 0
    assert forecast.mean[1].max() < 3 / 40  # the rule of three: what 40 zeros can say of a rate


def test_inputs_go_by_key():
    model = ssm.Model(ssm.Level(0.1) + ssm.FixedEffects(["x"]), ssm.Gaussian(1.0))
    x = pd.DataFrame({"app": X[::-1], "web": X})
    y = pd.DataFrame({"web": 2 * x.web, "app": 5 * x.app})
    long = x.unstack().to_frame("x")
    for inputs in ({"x": x}, {"x": dict(x)}, {key: {"x": x[key]} for key in x}, long):
        assert_allclose(
            offline.fit_many(model, y, inputs=inputs, n_jobs=1).params[model.free[0]], [[2], [5]], atol=1e-4
        )
    table = long.assign(y=y.unstack()).rename_axis(["key", "row"]).reset_index()
    with pytest.raises(ssm.DataError, match="another order"):
        offline.fit_many(model, table.y, keys=table.key, inputs={"x": table.x[::-1]})
