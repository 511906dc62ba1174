import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from matplotlib.figure import Figure
from scipy import stats

import streamssm as ssm
from streamssm import offline, plots

NILE = ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099))


def drawn(plot, *results, **options):
    figure = plot(*results, ax=Figure(), **options)
    figure.draw_without_rendering()
    return figure.axes


def curve(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def band(axes, label):
    own = next(one for one in axes.collections if one.get_label() == label)
    return np.concatenate([path.vertices[:, 1] for path in own.get_paths()])


@pytest.fixture
def y():
    return ssm.datasets.nile().y.copy()


def test_bands_are_the_stated_intervals(y):
    smoothed, f = offline.smooth(NILE, y), ssm.KalmanFilter(NILE)
    (axes,) = drawn(plots.states, smoothed, level=0.9)
    np.testing.assert_allclose(curve(axes, "smoothed").get_ydata(), smoothed.mean[:, 0])
    assert band(axes, "90% interval").max() == pytest.approx((smoothed.mean + 1.644854 * smoothed.var**0.5).max())
    f.run(y)
    (axes,) = drawn(plots.forecast, f.forecast(5), y, last=20)
    assert band(axes, "80%").min() == pytest.approx(f.forecast(5).quantile(0.1).min())
    np.testing.assert_array_equal(curve(axes, "observed").get_xydata(), np.c_[80:100, y[80:]])


@pytest.mark.parametrize("initial", [None, (np.zeros(2), 1e14 * np.eye(2))])
@pytest.mark.parametrize("plot", [plots.states, plots.filtered])
def test_a_vague_start_does_not_wreck_the_axis(y, plot, initial):
    model = ssm.Model(ssm.Trend(1469.1, 1.0), ssm.Gaussian(var=15099), initial=initial)
    for axes in drawn(plot, ssm.KalmanFilter(model).run(y, interval=0.95)):
        assert 10 < np.ptp(axes.get_ylim()) < 2_000


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_stay_dates(y, zone):
    y[[10, 12, 50]] = np.nan
    series = pd.Series(y, pd.date_range("2024-01-01", periods=100, freq="h", tz=zone))
    f = ssm.KalmanFilter(NILE)
    replayed, run = offline.backtest(f, series), f.run(series, interval=0.95)
    results = {
        plots.filtered: [run],
        plots.components: [offline.smooth(NILE, series)],
        plots.forecast: [f.forecast(3), series],
        plots.diagnostics: [offline.diagnose(NILE, series)],
        plots.segments: [offline.segment(series)],
        plots.incidents: [ssm.Monitor().run(series)],
        plots.backtest: [replayed],
    }
    for plot, given in results.items():
        axes = drawn(plot, *given)[0]
        assert isinstance(axes.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
        assert axes.lines[0].get_xydata()[0, 0] == pytest.approx(dates.date2num(series.index[0]), abs=1e-6)
        assert (
            axes.xaxis.get_major_formatter().format_data_short(axes.lines[0].get_xydata()[0, 0]).endswith("01 00:00:00")
        )


def test_a_long_series_is_thinned_but_keeps_its_spike():
    y = np.random.default_rng(0).normal(size=50_000)
    y[31_234] = 99
    top, _ = drawn(plots.incidents, ssm.Monitor().run(y))
    shown = curve(top, "observed").get_ydata()
    assert len(shown) < 10_000 and shown.max() == 99
    assert [31_234, 99] in curve(top, "incident opened").get_xydata().tolist()


def test_counts_are_drawn_in_their_own_units():
    y = ssm.datasets.polio().y
    model = ssm.Model(ssm.AR(1, coef=[0.6], var=0.4), ssm.Poisson(exposure=2))
    smoothed, checks = offline.smooth(model, y, method="laplace"), offline.diagnose(model, y)
    (axes,) = drawn(plots.signal, smoothed)
    np.testing.assert_allclose(curve(axes, "smoothed").get_ydata(), 2 * np.exp(smoothed.signal))
    (axes,) = drawn(plots.pit, checks)
    np.testing.assert_allclose([bar.get_height() for bar in axes.patches], checks.pit)
    np.testing.assert_allclose(drawn(plots.quantile_residuals, checks)[0].lines[0].get_ydata(), checks.residuals)


def test_a_vector_has_a_column_for_each_entry():
    model = ssm.Model(ssm.Kinematic(1, var=1.0, dim=2), ssm.Gaussian(var=1.0))
    y = np.random.default_rng(0).normal(size=(30, 2)).cumsum(axis=0)
    y[3, 1] = np.nan
    all_axes = drawn(plots.components, offline.smooth(model, y), names=["$north", "east$^$"])
    assert len(all_axes) == 6 and all_axes[1].get_ylabel() == "east$^$"
    np.testing.assert_array_equal(curve(all_axes[1], "observed").get_ydata(), y[:, 1])


def test_regimes_fill_given_axes():
    regimes = [ssm.Model(ssm.AR(1, coef=[0.5], var=var), ssm.Gaussian(var=0.1)) for var in (1.0, 25.0)]
    model = ssm.Switching(regimes, [[0.9, 0.1], [0.1, 0.9]])
    run, figure = ssm.SwitchingFilter(model).run(model.simulate(50, seed=0).y), Figure()
    assert plots.regimes(run, labels=["calm", "wild"], ax=figure.subplots(3)) is figure
    assert figure.axes[2].get_ylabel() == "P(wild)"
    assert set(run.details["regime_probs"][:, 1]) <= set(figure.axes[2].collections[0].get_paths()[0].vertices[:, 1])


def constant(level, family):
    return ssm.Model(ssm.FixedEffects(["intercept"], level), family)


def test_regimes_of_counts_and_volatility_are_drawn_in_the_units_of_y():
    chain = [[0.9, 0.1], [0.1, 0.9]]
    model = ssm.Switching([constant([1.0], ssm.Poisson(exposure)) for exposure in (1.0, 4.0)], chain)
    smoothed = offline.smooth(model, [2, 4, 6, 12, 10, 3])
    top = drawn(plots.regimes, smoothed)[0]
    np.testing.assert_allclose(curve(top, "smoothed").get_ydata(), np.e * smoothed.regime_probs @ [1, 4])
    assert band(top, "95% interval").min() > 0
    assert "irregular" not in [axes.get_ylabel() for axes in drawn(plots.components, smoothed)]
    model = ssm.Switching([constant([np.log(var)], ssm.Volatility()) for var in (1, 25)], chain)
    smoothed = offline.smooth(model, [0.2, -1, 7, -9, 0.5])
    found = curve(drawn(plots.signal, smoothed)[0], "±2 smoothed sd").get_ydata()
    np.testing.assert_allclose(found, 2 * np.sqrt(smoothed.regime_probs @ [1, 25]))


@pytest.mark.filterwarnings("ignore::streamssm.ConvergenceWarning")
def test_regimes_that_are_learnt():
    rows = [stats.dirichlet([9, 1]), stats.dirichlet([1, 9])]
    model, y = ssm.Switching([constant([mean], ssm.Gaussian(1.0)) for mean in (0, 5)], rows), [np.nan, 0.1, 5.2, 4.9]
    posterior = offline.mcmc(model, y, n_draws=20, warmup=0, n_chains=1, seed=1)
    assert [axes.get_ylabel() for axes in drawn(plots.regimes, posterior)] == ["y", "P(regime 0)", "P(regime 1)"]
    run = ssm.LiuWestFilter(model, seed=1).run(y[:1] * 3)  # with no data, the posterior is the prior
    (axes,) = drawn(plots.states, run, "switching.transition[1]", level=0.9)
    assert axes.get_ylabel() == "switching.transition[0, 1]"
    ends = band(axes, "90% interval")
    np.testing.assert_allclose([ends.min(), ends.max()], stats.beta(1, 9).interval(0.9), rtol=0.15)


def test_refusals(y, monkeypatch):
    smoothed = offline.smooth(NILE, y)
    with pytest.raises(ValueError, match="there are level"):
        drawn(plots.states, smoothed, "slope")
    with pytest.raises(TypeError, match="result of a monitor's run"):
        drawn(plots.incidents, smoothed)
    with pytest.raises(ValueError, match="has 3 panels"):
        plots.components(smoothed, ax=Figure().subplots())
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"streamssm\[plot\]"):
        plots.signal(smoothed)


def test_rings_mark_what_the_report_lists(y):
    belts = ssm.datasets.seatbelts()
    state = ssm.Level(2.7e-4) + ssm.Seasonal(12, 1.2e-6, form="trig") + ssm.Regression(["petrol_price", "law"])
    inputs = {"petrol_price": np.log(belts.inputs["petrol_price"]), "law": belts.inputs["law"]}
    quiet = offline.diagnose(ssm.Model(state, ssm.Gaussian(3.8e-3)), np.log(belts.y), inputs=inputs)
    loud = offline.diagnose(NILE, y, threshold=2.5)
    assert "No auxiliary residual" in quiet.summary() and loud.outliers and loud.breaks
    for checks in (quiet, loud):
        for axes, flags in zip(drawn(plots.diagnostics, checks)[4:], (checks.outliers, checks.breaks), strict=True):
            rings = [x for line in axes.lines if line.get_label() == "beyond the threshold" for x in line.get_xdata()]
            assert sorted(rings) == sorted(flag.row for flag in flags)


def test_the_past_of_a_forecast_is_matched_by_name():
    table = pd.DataFrame({"a": [1.0, 2, 1], "b": [50.0, 60, 55]})
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(np.eye(2), dim=2), ssm.Gaussian(np.eye(2))))
    f.run(table)
    panels = drawn(plots.forecast, f.forecast(2), table[["b", "a"]])
    assert [axes.get_ylabel() for axes in panels] == ["a", "b"]
    np.testing.assert_array_equal(curve(panels[0], "observed").get_ydata(), table["a"])


def test_some_of_many_series_are_drawn():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 8)), columns=list("abcdefgh"))
    model = ssm.Model(ssm.Level(1.0, dim=8), ssm.Gaussian(1.0))
    f, smoothed = ssm.KalmanFilter(model), ssm.offline.smooth(model, y)
    run, series = f.run(y, interval=0.9), ["g", 1]
    for draw, *given in (
        (ssm.plots.signal, smoothed),
        (ssm.plots.components, smoothed),
        (ssm.plots.filtered, run),
        (ssm.plots.forecast, f.forecast(2), y),
    ):
        for axes, name in zip(draw(*given, series=series, ax=Figure()).axes[:2], "gb", strict=True):
            assert axes.get_ylabel() == name
            assert any(np.array_equal(line.get_ydata(), y[name]) for line in axes.lines)
    assert ssm.plots.components(smoothed, ax=Figure()).get_figwidth() / 8 >= 3
    with pytest.raises(ValueError, match="no series 'z'; there are a, b"):
        ssm.plots.signal(smoothed, series="z")


def test_a_series_without_noise_has_a_flat_irregular_beside_a_noisy_one():
    model = ssm.Model(ssm.Level([1.0, 1.0]) + ssm.AR(1, 0.5, 1.0, dim=2), ssm.Gaussian([0.0, 1.0]))
    figure = Figure()
    ssm.plots.components(ssm.offline.smooth(model, 1e3 + model.simulate(50, seed=1).y), ax=figure)
    exact, noisy = (max(np.ptp(line.get_ydata()) for line in axes.lines) for axes in figure.axes[-2:])
    assert exact == 0 < noisy
