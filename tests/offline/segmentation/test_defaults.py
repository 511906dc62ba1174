"""`segment` as users call it."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import streamssm as ssm
from bench import changepoint_series
from bench.break_studies import STUDIES
from streamssm.offline import segment
from tests.support.data import table

T = np.arange(150.0)


def noise(n=150, seed=0):
    return np.random.default_rng(seed).normal(size=n)


@pytest.mark.parametrize("options", [{}, {"trend": False, "outliers": False}])
def test_a_flat_stretch_in_any_units(options):
    y = 10 + noise()
    y[50:100] = 0
    base = segment(y, **options)
    assert base.breaks == [50, 100]
    for factor, offset in [(1e-150, 0), (1e-6, 0), (1e6, 1e12), (1e150, 0)]:
        found = segment(factor * y + offset, **options)
        assert found.breaks == [50, 100]
        assert found.mdl == pytest.approx(base.mdl + 150 * np.log(factor), abs=1e-3)


def test_the_nile_drops_in_1899_and_dates_come_back():
    nile = pd.Series(ssm.datasets.nile().y, pd.date_range("1871", periods=100, freq="YS"))
    found = segment(nile)
    assert found.breaks == [pd.Timestamp("1899")]
    assert found.to_pandas().loc["1899-01-01", "level"] == pytest.approx(nile["1899":].mean())
    assert "1899-01-01" in repr(found)


def test_the_seat_belt_law_is_seen_through_the_season():
    data = ssm.datasets.seatbelts()
    found = segment(data.y, time=data.time)
    assert found.period == 12
    assert found.breaks[-1] == pd.Timestamp("1983-02")
    assert len(found.breaks) <= 3


STEADY = {
    "gnp": lambda: table("gnp")["gnp"],
    "line": lambda: 3 * T,
    "noisy line": lambda: T + noise(),
    "parabola": lambda: T**2,
    "exponential": lambda: np.exp(T / 40),
    "exponential with even noise": lambda: np.exp(T / 50) + 0.3 * noise(),
    "exponential with growing noise": lambda: np.exp(T / 40 + 0.08 * noise()),
    "swelling season": lambda: np.exp(T / 70 + 0.2 * np.sin(T * np.pi / 6) + 0.03 * noise()),
    "sine of no whole period": lambda: 5 * np.sin(T / 2.77) + noise(),
    "sharp season": lambda: 20 * (T % 12 == 11) + noise(),
    "random walk": lambda: noise().cumsum(),
    "constant": lambda: np.full(50, 7.0),
    "coin": lambda: noise() > 0,
    "mostly zeros": lambda: np.exp(noise(400)) * (noise(400, 1) > 1.28),
    "one value": lambda: [1.0],
    "five values": lambda: noise(5),
}


@pytest.mark.parametrize("name", STEADY)
def test_steady_series_are_left_alone(name):
    found = segment(STEADY[name]())
    assert found.breaks == []
    assert np.isfinite([found.mdl, *found.fitted]).all()


CHANGING = {
    "step with no noise": (1.0 * (T >= 60), [60]),
    "kink with no noise": (np.maximum(T - 90, 0), [90]),
    "peak": (-abs(T - 70) + noise(), [70]),
    "step on a trend": (0.2 * T + 6 * (T >= 100) + noise(), [100]),
    "variance": (noise() * np.where(T < 80, 1, 5), [80]),
    "small step beside a huge one": (1000 * (T >= 50) + 4 * (T >= 100) + noise(), [50, 100]),
    "step in a season": (5 * np.sin(T * np.pi / 6) + 4 * (T >= 77) + noise(), [77]),
    "alternating levels": (5 * (T // 25 % 2) + noise(), [25, 50, 75, 100, 125]),
    "a dozen points": (np.repeat([0, 10], 6) + noise(12), [6]),
}


@pytest.mark.parametrize("name", CHANGING)
def test_lasting_changes_are_marked(name):
    y, breaks = CHANGING[name]
    assert segment(y).breaks == pytest.approx(breaks, abs=2)


def test_spikes_are_left_out_and_do_not_hide_a_step():
    y = 6 * (T >= 90) + noise()
    y[[0, 30, 31, 120]] += [-40, 1e5, 1e5, 12]
    found = segment(y)
    assert (found.breaks, found.outliers) == ([90], [0, 30, 31, 120])
    assert len(segment(y, outliers=False).breaks) > 1


def test_missing_values_keep_their_places_and_equal_gaps_in_time():
    y = 0.3 * T + 8 * (T >= 100) + noise()
    y[[0, 1, *range(30, 55), 100, 149]] = np.nan
    found, seen = segment(y), ~np.isnan(y)
    assert found.breaks == [101]
    assert [part.slope for part in found.segments] == pytest.approx([0.3, 0.3], abs=0.03)
    assert [part.rows for part in found.segments] == [range(101), range(101, 150)]
    assert found.fitted[[0, 40, 149]] == pytest.approx([0, 12, 52.7], abs=0.8)
    spaced = segment(y[seen], time=300 * T[seen])
    assert spaced.breaks == [300 * 99]
    assert spaced.mdl == pytest.approx(found.mdl)


def test_a_history_is_segmented_at_its_own_positions():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)), history=100)
    f.run(6 * (T >= 110) + noise())
    assert segment(f.history).breaks == [110]


def test_piecewise_autoregression():
    pieces = [([0.9], 512), ([1.69, -0.81], 256), ([1.32, -0.81], 256)]
    y = np.concatenate([signal.lfilter([1], [1, *(-np.array(c))], noise(n, i)) for i, (c, n) in enumerate(pieces)])
    for found in (segment(y), segment(y, trend=False, outliers=False)):
        assert found.breaks == pytest.approx([512, 768], abs=25)
        assert found.orders == [1, 2, 2]


def test_a_long_series_with_a_short_segment():
    y = noise(8_000) + np.repeat([0, 6, 0, 1], [2_111, 12, 3_000, 2_877])
    found = segment(y)
    assert found.method == "grid"
    assert found.breaks == pytest.approx([2_111, 2_123, 5_123], abs=6)


def test_counts_with_exposure_growth_season_and_a_spike():
    rng, t = np.random.default_rng(0), np.arange(240)
    people = np.where(t < 60, 100, 900)
    y = rng.poisson(people * np.exp(-3 + 0.005 * t + 0.6 * np.sin(t * np.pi / 6) - 1.0 * (t >= 150)))
    y[200] = 10**7
    found = segment(y, ssm.Poisson(exposure=ssm.Input("people")), inputs={"people": people})
    assert (found.breaks, found.outliers, found.period) == ([150], [200], 12)
    assert found.segments[0].slope == pytest.approx(0.005, abs=0.0015)


@pytest.mark.parametrize("obs", [ssm.Poisson(), ssm.Volatility()])
def test_zeros_in_counts_and_returns(obs):
    y = np.random.default_rng(0).poisson(20, 200) if obs.discrete else noise(200)
    y[70:130] = 0
    found = segment(y, obs)
    assert found.breaks == pytest.approx([70, 130], abs=1)
    assert np.isfinite(found.mdl)
    assert segment(np.zeros(60), obs).breaks == segment([3], obs).breaks == []


def test_volatility_does_not_depend_on_units():
    y = noise(400) * np.repeat([1, 4], 200)
    found, scaled = segment(y, ssm.Volatility()), segment(1e-8 * y + 1, ssm.Volatility(loc=1))
    assert found.breaks == scaled.breaks == pytest.approx([200], abs=5)
    assert scaled.mdl == pytest.approx(found.mdl + 400 * np.log(1e-8), abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"y": []}, ssm.DataError, "empty"),
        ({"y": [np.nan] * 9}, ssm.DataError, "missing"),
        ({"y": [1, 2, np.inf]}, ssm.DataError, "index 2"),
        ({"y": np.ones((9, 2))}, ssm.DataError, "shape"),
        ({"y": [1, -2, 3], "obs": ssm.Poisson()}, ssm.DataError, "index 1"),
        ({"obs": ssm.StudentT()}, ssm.ModelError, "ChangepointFilter"),
        ({"obs": ssm.Gaussian(var=1.0)}, ssm.ModelError, "variance"),
        ({"method": "best"}, ValueError, "genetic"),
        ({"y": np.ones(7_000), "method": "exact"}, ValueError, "limited"),
        ({"period": 1.5}, ValueError, "period"),
        ({"period": 100}, ssm.DataError, "two full cycles"),
        ({"min_length": 1}, ValueError, "min_length"),
        ({"max_segments": 0}, ValueError, "max_segments"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        segment(**{"y": noise()} | arguments)


@pytest.mark.slow
def test_f1_on_varied_series():
    scores = changepoint_series.scores(lambda y: segment(y).breaks, per_kind=4, seed=7)
    assert np.mean(list(scores.values())) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_breaks_are_within_twice_the_error_of_a_search_that_knows_the_parameters(name):
    study, ours, informed = STUDIES[name], [], []
    for y in map(study.simulate, range(20)):
        breaks = segment(y, ssm.Poisson() if study.counts else ssm.Volatility()).breaks
        ours.append(min((abs(place - study.at) for place in breaks), default=study.n))
        informed.append(abs(study.informed_break(y) - study.at))
    assert np.median(ours) <= 2 * np.median(informed)


def test_an_exact_season_has_its_shortest_period():
    assert segment(np.tile([1.0, 5, 2, 8], 20)).period == 4
