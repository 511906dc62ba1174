"""A bank equals separate filters, however its rows are cut into batches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from tests.support.banks import LEVEL, TREND, assert_holds, assert_same_bits, close, keyed_rows, separately

NOISE = ssm.Gaussian(var=0.7)


class Logistic(ssm.Family):
    def log_density(self, y, signal, p):
        return -abs(y[0] - signal[0]) - 2 * np.log1p(np.exp(-abs(y[0] - signal[0])))

    def sample(self, signal, p, rng):
        return rng.logistic(signal)

    def moments(self, signal, p):
        return signal, np.full(signal.shape, np.pi**2 / 3)

    def cdf(self, y, signal, p):
        return 0.5 + 0.5 * np.tanh((y - signal) / 2)


def tied(var, coef):
    return ssm.Model(ssm.AR(1, coef=[coef], var=2 * var), ssm.Gaussian(var=var))


MODELS = {
    "level": LEVEL,
    "trend": TREND,
    "wide start": ssm.Model(ssm.Trend(0.3, 0.02), NOISE, initial=(0.0, 1e10), initial_lag=1),
    "singular start": ssm.Model(ssm.Trend(0.3, 0.02), NOISE, initial=([1.0, 2.0], [0.0, 4.0])),
    "seasons": ssm.Model(ssm.Trend(0.1, 0.01, damping=0.9) + ssm.Seasonal(4, var=0.05), NOISE),
    "many states": ssm.Model(ssm.Level(0.1) + ssm.Seasonal(26, var=0.05), NOISE),
    "no state": ssm.Model(ssm.FixedEffects(["x"], coef=[2.0]), NOISE),
    "little noise": ssm.Model(ssm.ARIMA((1, 1, 1), ar=[0.5], ma=[0.3], var=1.0), ssm.Gaussian(var=1e-4)),
    "regression": ssm.Model(ssm.AR(1, [0.8], 0.5, mean=3) + ssm.Regression(["x"], 0.01), ssm.Gaussian(ssm.Input("h"))),
    "input in the start": ssm.Model(ssm.AR(1, coef=[0.6], var=ssm.Input("q")), NOISE),
    "intervention": ssm.Model(ssm.Level(0.2) + ssm.Intervention(5), NOISE),
    "vector": ssm.Model(ssm.Level([0.2, 0.4], dim=2), ssm.Gaussian([[1.0, 0.4], [0.4, 2.0]])),
    "correlated noises": ssm.LinearGaussian(0.8, 1.0, 1.0, 1.0, cross_cov=0.4),
    "parametric": ssm.Parametric(tied, var=0.5, coef=0.7),
    "poisson": ssm.Model(ssm.Level(0.01), ssm.Poisson(exposure=ssm.Input("days"))),
    "student": ssm.Model(ssm.Trend(0.1, 0.01), ssm.StudentT(df=4, var=1.0)),
    "own family": ssm.Model(ssm.AR(1, coef=[0.7], var=0.3), Logistic()),
    "multinomial": ssm.Model(ssm.Level(0.01, dim=2), ssm.Multinomial(trials=20)),
}
SLOW = ("own family", "multinomial")


def filter_of(model, **options):
    return (ssm.KalmanFilter if type(model.obs) is ssm.Gaussian else ssm.LaplaceFilter)(model, **options)


def assert_rows(out, columns):
    for name, values in columns.items():
        # A quantile that is searched for is found only to about 1e-9 of the spread.
        tolerance = 1e-7 if name in ("lower", "upper") else 1e-9
        np.testing.assert_allclose(getattr(out, name), values, rtol=tolerance, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_bank_equals_separate_filters(name, timed):
    model = MODELS[name]
    y, keys, inputs, time = keyed_rows(model, *((14, 3) if name in (*SLOW, "student") else ()))
    time = time if timed else None
    filters, columns = separately(lambda key: filter_of(model), y, keys, inputs, time)
    bank = ssm.Bank(model)
    assert_rows(bank.run(y, keys, inputs, time, interval=0.9), columns)
    assert_holds(bank, filters)
    close(bank.var, [f.cov.diagonal() for f in filters.values()])

    ahead = {name: np.array([[0.5, 0.25, 1.0]]) for name in inputs}
    forecast = bank.forecast(3, ahead)
    each = [f.forecast(3, {name: values[0] for name, values in ahead.items()}) for f in filters.values()]
    for part in ("mean", "var", "time"):
        close(getattr(forecast, part), [getattr(one, part) for one in each])
    close(forecast.cdf(1.0), [one.cdf(1.0) for one in each])


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SLOW])
def test_no_bit_depends_on_how_rows_are_cut(name):
    model = MODELS[name]
    y, keys, inputs, time = keyed_rows(model, 600, 90)
    whole, pieces = ssm.Bank(model), ssm.Bank(model)
    expected = whole.run(y, keys, inputs, time)
    for rows in np.split(np.arange(600), [1, 2, 3, 4, 11, 12, 50, 300, 301, 333, 599]):
        out = pieces.run(y[rows], keys[rows], {k: v[rows] for k, v in inputs.items()}, time[rows])
        for part in ("logp", "mean", "var"):
            assert_array_equal(getattr(out, part), getattr(expected, part)[rows])
    assert_same_bits(whole, pieces)


@pytest.mark.parametrize("model", [LEVEL, TREND, MODELS["seasons"]])
def test_a_row_for_each_stream_gives_the_bits_of_a_stream_alone(model):
    rng = np.random.default_rng(1)
    y = np.where(rng.random((12, 203)) < 0.1, np.nan, rng.normal(size=(12, 203)))
    bank = ssm.Bank(model, 203)
    logp = np.array([bank.update(row) for row in y])
    alone = ssm.Bank(model)
    assert_array_equal(alone.update(y.T.ravel(), np.arange(203).repeat(12)), logp.T.ravel())
    assert_same_bits(bank, alone)
    close(logp[:, 77], ssm.KalmanFilter(model).run(y[:, 77]).logp)


OWN_VALUES = {
    "trend": {"trend.level_var": (0, 2), "obs.var": (1e-6, 3)},
    "seasons": {"trend.damping": (0.7, 1.0)},
    "regression": {"ar.coef": (0.2, 1.0), "ar.var": (0.1, 1)},
    "level": {"initial.mean": (-5, 5), "initial.cov": (0, 3)},
    "input in the start": {"ar.coef": (0.1, 0.9)},
    "parametric": {"var": (0.1, 2), "coef": (0.3, 1.0)},
    "student": {"obs.df": (3, 9), "trend.slope_var": (0, 0.1)},
}


@pytest.mark.parametrize("name", OWN_VALUES)
def test_each_key_may_have_its_own_values(name):
    model = MODELS[name]
    y, keys, inputs, time = keyed_rows(model, *((20, 5) if name == "student" else (120, 6)))
    names = list(dict.fromkeys(keys.tolist()))
    params = {k: np.linspace(*ends, len(names) - 1) for k, ends in OWN_VALUES[name].items()}
    models = {key: model.with_params({k: v[i] for k, v in params.items()}) for i, key in enumerate(names[:-1])}
    filters, columns = separately(lambda key: filter_of(models.get(key, model)), y, keys, inputs, time)
    bank = ssm.Bank(model, names[:-1], params=params)
    assert_rows(bank.run(y, keys, inputs, time, interval=0.9), columns)
    assert_holds(bank, filters)
    for parameter in params:
        close(bank.params[parameter], [f.model.params[parameter] for f in filters.values()])
        close(bank[names[1]].model.params[parameter], models[names[1]].params[parameter])


@pytest.mark.parametrize(
    ("freq", "spacing", "zone"),
    [("h", "h", None), ("h", "h", "Europe/Berlin"), ("D", "D", "Europe/Berlin"), ("B", "B", None), ("M", "ME", None)],
)
def test_each_key_counts_from_its_own_first_date(freq, spacing, zone):
    dates = pd.date_range("2025-10-24 12:00", periods=700, freq=spacing, tz=zone)
    model = ssm.Model(ssm.Trend(0.3, 0.02) + ssm.Intervention(dates[110].to_pydatetime()), NOISE)
    y, keys, _, steps = keyed_rows(TREND, 100, 5)
    time = dates[steps.astype(int)]
    filters, columns = separately(lambda key: ssm.KalmanFilter(model, freq=freq), y, keys, None, time)
    bank = ssm.Bank(model, freq=freq)
    assert_rows(bank.run(y, keys, time=time, interval=0.9), columns)
    assert_holds(bank, filters)
    assert bank.time.tolist() == [f.time for f in filters.values()]
    assert bank.forecast(2).time.tolist() == [f.forecast(2).time.tolist() for f in filters.values()]
    late = bank.forecast(time=dates[[650, 699]])
    close(late.var, [f.forecast(time=dates[[650, 699]]).var for f in filters.values()])
    assert list(late.time[0]) == list(dates[[650, 699]])


def test_fractions_of_a_step_and_snapping():
    bank = ssm.Bank(LEVEL)
    bank.update([1, 9, 2, 3], ["a", "b", "a", "a"], time=[0, 7, 0.5, 3])
    assert (bank.mean[0, 0], bank.var[0, 0], bank.loglik[0]) == pytest.approx((2.5625, 0.75, -5.338422))
    snapping, exact = ssm.Bank(TREND, snap=True, freq=10), ssm.Bank(TREND)
    assert_array_equal(
        snapping.update([1, 2, 4], ["a"] * 3, time=[3, 14, 32]), exact.update([1, 2, 4], ["a"] * 3, time=[0, 1, 3])
    )


def test_paths_have_the_forecasts_moments():
    bank = ssm.Bank(TREND, ["a", "b"])
    for y in ([1, 50], [2, 40], [4, 33]):
        bank.update(y)
    forecast = bank.forecast(3)
    bank.update([1e6, 1e6])
    paths = forecast.sample(4_000, seed=1)
    assert paths.shape == (4_000, 2, 3)
    assert (abs(paths.mean(axis=0) - forecast.mean) < 4 * np.sqrt(forecast.var / 4_000)).all()
    assert (abs(paths.var(axis=0) / forecast.var - 1) < 4 * np.sqrt(2 / 4_000)).all()
    assert abs(np.corrcoef(paths[:, 0, 0], paths[:, 1, 0])[0, 1]) < 4 / np.sqrt(4_000)


@pytest.mark.parametrize("parts", [ssm.Level(0.3), ssm.Trend(0.3, 0.02), ssm.Level(0.3) + ssm.Seasonal(4, 0.1)])
def test_the_shortcut_for_a_whole_bank_gives_the_bits_of_the_general_way(parts):
    rng, model = np.random.default_rng(0), ssm.Model(parts, ssm.Gaussian(1.0))
    quick, general = ssm.Bank(model, 150), ssm.Bank(model, 150)
    for turn in range(20):
        y = np.where(rng.random(len(quick)) < 0.1 * (turn > 4), np.nan, rng.normal(size=len(quick)))
        np.testing.assert_array_equal(quick.update(y), general.update(y, general.keys))
        if turn == 10:
            with pytest.raises(ssm.DataError, match="impossible"):
                quick.update(np.append(y[1:], 1e200))
            for bank in (quick, general):
                bank["late"] = ssm.KalmanFilter(model)
    assert_same_bits(quick, general)


@pytest.mark.parametrize(
    "model",
    [
        ssm.Model(ssm.Trend(0.3, 0.02), ssm.Gaussian(1.0), initial=(3.0, 10.0)),
        ssm.Model(ssm.Trend(0.3, 0.02), ssm.Gaussian(1.0), initial=(3.0, 1e9), initial_lag=1),
        ssm.Model(ssm.AR(1, [0.8], 0.5, mean=2.0) + ssm.Seasonal(5, 0.1), ssm.Gaussian(1.0)),
        ssm.Model(ssm.AR(2, [0.5, 0.2], 0.5, mean=2.0), ssm.Gaussian(1.0)),
        ssm.Model(ssm.Trend(0.3, 0.02), ssm.Gaussian(0.0)),
    ],
    ids=["proper", "wide", "diffuse", "stationary", "exact"],
)
def test_streams_that_share_a_gain_get_the_bits_of_the_general_way(model):
    rng, quick, general = np.random.default_rng(0), ssm.Bank(model, 601), ssm.Bank(model, 601)
    for _ in range(12):
        y = np.where(rng.random(601) < 0.2, np.nan, rng.normal(size=601))
        with pytest.raises(ssm.DataError, match="not finite"):  # by then all other streams have had their step
            quick.update(np.append(y[:-1], np.inf))
        assert_array_equal(quick.update(y), general.update(y, general.keys))
        assert_same_bits(quick, general)


def test_a_stream_that_is_known_exactly_refuses_another_value():
    bank = ssm.Bank(ssm.Model(ssm.Level(0.0), ssm.Gaussian(0.0)), 3)
    bank.update(np.array([1.0, 2.0, 3.0]))
    assert_array_equal(bank.update(np.array([1.0, 2.0, 3.0])), 0)
    with pytest.raises(ssm.DataError, match="impossible"):
        bank.update(np.array([1.0, 2.0, 4.0]))
