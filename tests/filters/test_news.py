"""Nowcasts, and how much each new or revised figure moves them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from tests.support.dense import random_case

MODEL = ssm.Model(ssm.Level(0.5, loadings=[1.0, 2.0, -1.0]), ssm.Gaussian([1.0, 0.5, 2.0]))
MONTHS = pd.date_range("2020-01-01", periods=60, freq="MS")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), MONTHS, ["a", "b", "c"])


def filtered(frame, **options):
    f = ssm.KalmanFilter(MODEL, **{"late": 6} | options)
    f.run(frame)
    return f


def dense_law(dense, y):
    _, mean, cov = dense.condition(y)
    return mean[-y.size :].reshape(y.shape), cov.diagonal()[-y.size :].reshape(y.shape)


@pytest.mark.parametrize("seed", [*range(1, 7), *(pytest.param(s, marks=pytest.mark.slow) for s in range(7, 24))])
def test_news_equal_those_of_dense_algebra(seed):
    model, dense, y, inputs = random_case(seed, n=24)[:4]
    rng, p = np.random.default_rng(seed), dense.Z.shape[1]
    new = y.reshape(24, p).copy()
    new[-1] = np.nan
    old, late = new.copy(), rng.permutation(np.argwhere(~np.isnan(new[14:])))[:4] + np.array([14, 0])
    old[tuple(late[:2].T)] = np.nan
    old[tuple(late[2])] += 1.0
    new[tuple(late[3])] = np.nan
    figures = pd.DataFrame(np.where(new == old, np.nan, new))
    f = ssm.KalmanFilter(model, late=12)
    f.run(old, inputs)
    revision, kept = f.revise(figures[14:], time=range(14, 24)), np.where(np.isnan(new), old, new)
    withdrawal = f.revise({int(late[3][1]): None}, time=int(late[3][0]))
    for t, entry in [(23, p - 1), *late, *np.argwhere(np.isnan(new))[::-1][p : p + 2].clip([12, 0])]:
        for found, before, after in (revision, old, kept), (withdrawal, kept, new):
            news, (mean, var) = found.news(int(entry), int(t)), dense_law(dense, after)
            assert_allclose(news.before, dense_law(dense, before)[0][t, entry], atol=1e-7)
            assert_allclose([news.after, news.target.var], [mean[t, entry], var[t, entry]], atol=1e-7)
            assert_allclose(news.impact.sum(), news.change, atol=1e-9)
        assert f.nowcast(int(entry), int(t))[2:] == pytest.approx(news.target[2:])
    news, revised = revision.news(p - 1, 23), np.where(np.isnan(old), np.nan, kept)
    assert sorted(news.kind) == ["new", "new", "revised"]
    for t, entry, kind, expected, weight in zip(
        news.time, news.series, news.kind, news.expected, news.weight, strict=True
    ):
        known, place = kept if kind == "new" else revised, (int(t), entry)
        moved = known.copy()
        moved[place] += 1.0
        assert_allclose(weight, dense_law(dense, moved)[0][23, -1] - dense_law(dense, known)[0][23, -1], atol=1e-7)
        assert_allclose(expected, dense_law(dense, revised)[0][place] if kind == "new" else old[place], atol=1e-7)


def test_a_table_of_figures_fills_revises_and_adds_rows():
    old = FRAME[:58].drop(MONTHS[55])
    old.iloc[-1, 1:], old.iloc[-4, 0] = np.nan, 9.0
    f, whole = filtered(old, history="all"), filtered(FRAME)
    before, loglik = f.forecast(5).mean[-1, 1], f.loglik
    figures = FRAME[52:].iloc[::-1, ::-1].copy()
    figures.loc[MONTHS[54]] = np.nan
    revision = f.revise(figures)
    assert_array_equal(f.history.y, FRAME)
    assert_allclose([f.mean[0], revision], [whole.mean[0], whole.loglik - loglik])
    f.update([5.0, 5.0, 5.0])  # the result does not follow the filter
    news = revision.news("b", pd.Timestamp("2025-03-01"))
    assert_allclose([news.before, news.after], [before, whole.forecast(3).mean[-1, 1]])
    assert_allclose(news.target.interval(0.9), [end[-1, 1] for end in whole.forecast(3).interval(0.9)])
    assert_allclose(news.impact.sum(), news.change)
    table = news.to_pandas()
    assert table["kind"].value_counts().to_dict() == {"new": 11, "revised": 1}
    assert table.loc[MONTHS[53], ["series", "expected", "value"]].tolist() == ["a", 9.0, FRAME.a.iloc[53]]
    assert news.summary().startswith("b at 2025-03-01: ") and len(news.summary().splitlines()) == 17
    assert pickle.loads(pickle.dumps(revision)) == revision


def test_a_published_figure_becomes_its_own_nowcast():
    old = FRAME.copy()
    old.iloc[-2:, 2] = np.nan
    f = filtered(old)
    expected = f.nowcast("c", MONTHS[-2]).mean
    news = f.revise(pd.Series([4.0, 5.0], MONTHS[-2:], name="c")).news("c", MONTHS[-2])
    assert_allclose([news.before, news.after, news.target.var], [expected, 4.0, 0.0])
    assert_allclose(news.impact, [4.0 - expected, 0.0])


def test_news_do_not_depend_on_units():
    units, old = np.array([1e-6, 1.0, 1e7]), FRAME.copy()
    old.iloc[-1] = np.nan
    scaled = ssm.Model(ssm.Level(0.5, loadings=units * [1, 2, -1]), ssm.Gaussian(units**2 * [1, 0.5, 2]))
    f = ssm.KalmanFilter(scaled, late=6)
    f.run(old * units)
    found = f.revise({"b": 1.0, "c": 2e7}).news("a")
    assert_allclose(found.impact, 1e-6 * filtered(old).revise({"b": 1.0, "c": 2.0}).news("a").impact, rtol=1e-9)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        (FRAME[40:] + 1, "row at 2023-05-01.*more than late= allows; leave out the older rows"),
        (FRAME[57:].rename(columns={"c": "d"}), "no sensor or series 'd'"),
        (FRAME[57:].reset_index(drop=True), "needs dates"),
        (FRAME[57:].set_axis(["a", "a", "b"], axis=1), "twice"),
        (FRAME[57:].assign(b=[1.0, 2.0, np.inf]), "inf"),
        (FRAME.a[57:].rename(None), "needs the name"),
        (FRAME[57:].iloc[[0, 1, 0]], "2024-10-01 00:00:00, there is a second figure of .a."),
    ],
)
def test_a_bad_table_changes_nothing(figures, message):
    f = filtered(FRAME)
    with pytest.raises(ssm.DataError, match=message):
        f.revise(figures)
    assert (f.loglik, f.steps) == (filtered(FRAME).loglik, 60)


def test_what_cannot_be_explained_is_refused():
    revision = filtered(FRAME).revise({"a": 1.0})
    for target, message in [((), "name a series"), (("d",), "no series 'd'"), (("a", MONTHS[0]), "raise late=")]:
        with pytest.raises(ssm.DataError, match=message):
            revision.news(*target)
    with pytest.raises(ssm.ModelError, match="without gate="):
        filtered(FRAME, gate=0.99).revise({"a": 1.0}).news("b")
    with pytest.raises(ssm.DataError, match="late="):
        filtered(FRAME, late=None).nowcast("a")
    with pytest.raises(ssm.DataError, match="do not determine"):
        filtered(FRAME[:3] * np.nan).revise({"a": 1.0}).news("b")
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1.0) + ssm.FixedEffects("x", 2.0), ssm.Gaussian(1.0)), late=3)
    f.run([1.0, 2.0], {"x": [0.0, 1.0]})
    with pytest.raises(ssm.DataError, match="'x' was revised too"):
        f.revise(3.0, {"x": 5.0}).news(time=2, inputs={"x": 0.0})
    other = ssm.ExtendedKalmanFilter(MODEL, late=3)
    other.run(FRAME[:2])
    with pytest.raises(ssm.ModelError, match="needs a KalmanFilter"):
        other.revise({"a": 1.0}).news("b")


PERIODS = MONTHS.to_period("M")
INDEXES = {"periods": PERIODS, "starts": MONTHS, "ends": MONTHS + pd.offsets.MonthEnd()}


def monthly_filter(index, whole_steps=True):
    state = (ssm.AR(1, 0.8, 0.5, loadings=[1, 2, -1]), ssm.Level(0.5, loadings=[1, 2, -1]))[not whole_steps]
    f = ssm.KalmanFilter(ssm.Model(state, ssm.Gaussian(1.0)), late=6, history="all")
    f.run(FRAME.set_axis(index)[:58])  # until October
    return f


@pytest.mark.parametrize("whole_steps", [True, False])
@pytest.mark.parametrize("index", INDEXES)
def test_a_period_means_its_last_step(index, whole_steps):
    f = monthly_filter(INDEXES[index], whole_steps)
    december = f.forecast(2)
    for period in pd.Period("2024-12"), pd.Period("2024Q4"), pd.Period("2024"):
        assert_allclose(f.nowcast("c", period)[2:], [december.mean[1, 2], december.var[1, 2]])
    f.revise(pd.Series([7.0, 8.0], pd.period_range("2024Q3", "2024Q4", freq="Q"), name="c"))
    assert_array_equal(f.history.y[-3:, 2], [7.0, FRAME.c.iloc[57], 8.0])
    assert f.history.rows.index[-1] == 59


@pytest.mark.parametrize("whole_steps", [True, False])
def test_a_date_belongs_to_the_period_that_holds_it(whole_steps):
    f = monthly_filter(PERIODS, whole_steps)
    assert f.nowcast("c", "2024-12-31") == f.nowcast("c", "2024-12-15") == f.nowcast("c", PERIODS[-1])
    assert not len(f.revise(FRAME.set_axis(INDEXES["ends"])[55:58]).news("c").impact)


def test_rounding_never_moves_a_row_to_another_period():
    f = monthly_filter(PERIODS)
    f.update([0.0, 0.0, 0.0], time=pd.Timestamp("2024-11-30"))
    assert f.time == MONTHS[58]
    days = monthly_filter(pd.period_range("2024-01-01", periods=60, freq="D"))
    days.update([0.0, 0.0, 0.0], time=pd.Timestamp("2024-02-28 18:00"))
    assert days.time == pd.Timestamp("2024-02-28")
    with pytest.raises(ssm.DataError, match="whole steps"):
        monthly_filter(INDEXES["ends"]).update([0.0, 0.0, 0.0], time=PERIODS[58])
    with pytest.raises(ssm.DataError, match="nearer to the row at 2025-01-01"):
        monthly_filter(MONTHS).nowcast("c", "2024-12-31")


@pytest.mark.parametrize("index", INDEXES)
def test_a_row_of_a_data_frame_revises_its_own_date(index):
    f = monthly_filter(INDEXES[index])
    f.revise(FRAME.set_axis(INDEXES[index]).iloc[55] + 1)
    assert_array_equal(f.history.y, FRAME[:58] + (np.arange(58) == 55)[:, None])


def test_a_year_of_the_index_is_not_taken_for_a_position():
    f = filtered(FRAME.set_axis(range(1960, 2020)))
    with pytest.raises(ssm.DataError, match="give 59, or pass"):
        f.revise({"a": 1.0}, time=2019)
    with pytest.raises(ssm.DataError, match="give 60, or pass"):
        f.nowcast("a", 2020)
    assert f.nowcast("a", 60) == filtered(FRAME.set_axis(range(1, 61))).nowcast("a", 60)
