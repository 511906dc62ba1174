"""What every filter promises."""

import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from tests.conformance.case import ROWS, all_cases

CASES = all_cases()
pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


def summary(f):
    return [f.loglik, f.steps, *f.mean, *f.cov.ravel()]


def warmed(case, **options):
    f = case.filter(**options)
    case.feed(f, 0, 20)
    return f


def assert_same_future(case, f, g):
    assert f.time == g.time
    assert_array_equal(summary(f), summary(g))
    assert_array_equal(case.feed(f, 20, ROWS), case.feed(g, 20, ROWS))
    assert_array_equal(summary(f), summary(g))


def test_every_filter_has_a_case():
    public = {value for name in ssm.__all__ if name.endswith("Filter") and (value := getattr(ssm, name)) != ssm.Filter}
    assert public <= {type(case.filter()) for case in CASES}


def test_attributes(case):
    f, m = case.filter(), case.model.state_dim
    assert (f.steps, f.time, f.loglik, len(f.history)) == (0, None, 0.0, 0)
    logp = case.feed(f, 0, 20)
    assert all(type(value) is float and np.isfinite(value) for value in logp)
    assert (f.steps, f.time, f.mean.shape, f.cov.shape, f.diffuse) == (20, 19, (m,), (m, m), False)
    assert_allclose(f.loglik, sum(logp))
    assert_allclose(f.cov, f.cov.T, atol=1e-12)
    assert np.linalg.eigvalsh(f.cov).min(initial=0) >= -1e-10
    assert type(f).__name__ in repr(f)
    before = summary(f)
    f.mean[:], f.cov[:] = 7, 7
    assert_array_equal(summary(f), before)


def test_run_equals_updates_however_it_is_cut(case):
    y, f, whole, cut = case.data(), case.filter(), case.filter(), case.filter()
    y[[0, 11]] = np.nan
    logp, mean, var = zip(*[(f.update(y[t], case.at(t)), f.mean, f.cov.diagonal()) for t in range(ROWS)], strict=True)
    out = whole.run(y, case.at(slice(None)))
    for actual, expected in [(out.logp, logp), (out.mean, mean), (out.var, var), (summary(whole), summary(f))]:
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
    for rows in (slice(0, 1), slice(1, 1), slice(1, 13), slice(13, ROWS)):
        cut.run(y[rows], case.at(rows), interval=0.9)
    assert_array_equal(summary(cut), summary(whole))
    assert out.to_pandas().shape[0] == ROWS


def test_missing_values_advance_time_and_add_nothing(case):
    f, g = warmed(case), warmed(case)
    loglik = f.loglik
    assert f.update(None, case.at(20)) == g.update(np.nan, case.at(20)) == 0
    assert (f.loglik, f.steps, f.time) == (loglik, 21, 20)
    assert np.isfinite(summary(f)).all()
    assert_same_future(case, f, g)


def test_a_gap_counts_as_missing_steps(case):
    f, g, y = warmed(case), warmed(case), case.data()[20]
    if not case.gaps:
        with pytest.raises(ssm.DataError):
            f.update(y, case.at(20), time=23)
        return
    for _ in range(3):
        g.update(None, case.at(20))
    jumped, stepped = f.update(y, case.at(20), time=23), g.update(y, case.at(20))
    assert (f.time, f.steps) == (g.time, 21)
    if case.deterministic:
        assert_allclose([jumped, *f.mean, *f.cov.ravel()], [stepped, *g.mean, *g.cov.ravel()], rtol=1e-7, atol=1e-9)
    else:
        assert abs(jumped - stepped) < 1


def test_the_same_time_again_is_a_second_measurement(case):
    f = warmed(case)
    if not case.repeats:
        with pytest.raises(ssm.DataError):
            f.update(case.data()[19], case.at(19), time=19)
        return
    mean = f.mean
    f.update(None, case.at(19), time=19)
    if case.deterministic:
        assert_allclose(f.mean, mean, rtol=1e-9, atol=1e-12)
    assert np.isfinite(f.update(case.data()[19], case.at(19), time=19))
    assert (f.time, f.steps) == (19, 22)


def test_a_huge_jump_is_quick_or_refused(case):
    f, g = warmed(case), warmed(case)
    try:
        f.update(None, case.at(20), time=10**12)
    except ssm.DataError:
        assert_same_future(case, f, g)
    else:
        assert f.time == 10**12
        assert not np.isnan(summary(f)).any()


def test_a_refused_update_changes_nothing(case):
    f, g, y, inputs = warmed(case, history=5), warmed(case), case.data()[20], case.at(20)
    bad = [
        ((y + np.inf, inputs), "finite"),
        ((np.ones(y.size + 1), inputs), "shape"),
        (("3", inputs), "number"),
        ((y, 25), "mapping"),  # a time in the place of the inputs
        ((y, inputs, 18), "earlier"),
        ((y, inputs, np.nan), "time"),
        ((y, inputs, datetime.datetime(2024, 1, 1)), "dates"),
    ]
    for name in case.model.input_names:
        if name != "intercept":
            bad += [((y, {k: v for k, v in inputs.items() if k != name}), name), ((y, inputs | {name: np.inf}), name)]
    if case.outside_support is not None:
        bad.append(((case.outside_support, inputs), "y is"))
    for arguments, cause in bad:
        with pytest.raises(ssm.DataError, match=cause):
            f.update(*arguments)
    assert_array_equal(f.history.time, range(15, 20))
    assert_same_future(case, f, g)


def test_an_absurd_value_is_taken_or_refused_whole(case):
    f, g = warmed(case), warmed(case)
    try:
        logp = f.update(np.full_like(case.data()[20], 1e200), case.at(20))
    except ssm.DataError:
        assert_same_future(case, f, g)
    else:
        assert np.isfinite([logp, *f.mean]).all()


def test_run_keeps_the_rows_before_a_bad_one(case):
    y, f, g = case.data(), case.filter(), case.filter()
    y[20] = np.inf
    with pytest.raises(ssm.DataError, match="index 20") as caught:
        f.run(y, case.at(slice(None)))
    assert_array_equal(caught.value.result.logp, g.run(y[:20], case.at(slice(20))).logp)
    assert_same_future(case, f, g)


def test_looking_changes_nothing(case):
    f, g, y = case.filter(), case.filter(), case.data()
    state = np.random.get_state()[1].copy()
    for t in range(20):
        if t in (0, 15):
            f.forecast(2, case.at(slice(t, t + 2)))
        assert_allclose(f.logpdf(y[t], case.at(t)), f.update(y[t], case.at(t)), rtol=1e-9)
        g.update(y[t], case.at(t))
    f.forecast(2, case.at(slice(20, 22))).sample(5)
    assert_same_future(case, f, g)
    assert_array_equal(np.random.get_state()[1], state)


def test_forecasts_agree_with_their_own_paths(case):
    f, count, shape = warmed(case), 2_000, (3, *case.data().shape[1:])
    forecast = f.forecast(3, case.at(slice(20, 23)))
    paths, (lower, upper) = forecast.sample(count, seed=1), forecast.interval(0.8)
    assert forecast.mean.shape == forecast.var.shape == lower.shape == paths.shape[1:] == shape
    assert_array_equal(forecast.time, [20, 21, 22])
    assert_array_equal(paths, forecast.sample(count, seed=1))
    assert (forecast.cdf(lower) >= 0.1 - 1e-6).all() and (forecast.cdf(upper) >= 0.9 - 1e-6).all()
    slack = 5 if case.deterministic else 10  # standard errors; a cloud's own error adds to that of the paths
    assert (abs(paths.mean(axis=0) - forecast.mean) <= slack * np.sqrt(forecast.var / count)).all()
    for end in (lower, upper):
        assert_allclose((paths <= end).mean(axis=0), forecast.cdf(end), atol=slack * np.sqrt(0.25 / count))


@pytest.mark.parametrize("steps", [0, 20])
def test_checkpoints_copies_and_pickles_continue_to_the_bit(case, steps, tmp_path):
    f, path = case.filter(history=8), tmp_path / "filter.npz"
    case.feed(f, 0, steps)
    f.save(path)
    if case.own_code:
        with pytest.raises(ssm.CheckpointError, match="model="):
            ssm.load(path)
    others = [ssm.load(path, model=case.model if case.own_code else None), f.copy(), copy.deepcopy(f)]
    if "<lambda>" not in repr(case.model) and "<locals>" not in repr(case.model):
        others.append(pickle.loads(pickle.dumps(f)))
    expected = case.feed(f, steps, ROWS)
    for other in others:
        assert (type(other), other.steps) == (type(f), steps)
        assert_array_equal(case.feed(other, steps, ROWS), expected)
        assert_array_equal(summary(other), summary(f))
        assert_array_equal(other.history.y, f.history.y)


def test_history_holds_the_last_rows(case):
    bounded, whole = warmed(case, history=7), case.filter(history="all")
    whole.run(case.data()[:20], case.at(slice(20)))
    for f, first in [(bounded, 13), (whole, 0)]:
        assert_array_equal(f.history.y, case.data()[first:20])
        assert_array_equal(f.history.time, range(first, 20))
        for name in case.inputs:
            assert_array_equal(f.history.inputs[name], case.inputs[name][first:20])


def test_dates_stay_dates(case):
    dates, y = pd.date_range("2024-01-31", periods=ROWS, freq="ME"), case.data()
    plain, dated, indexed = warmed(case), case.filter(freq="M"), case.filter()
    for t in range(20):
        dated.update(y[t], case.at(t), time=dates[t])
    out = indexed.run(pd.DataFrame(y[:20], index=dates[:20]), case.at(slice(20)))
    assert out.to_pandas().index.equals(dates[:20])
    for f in (dated, indexed):
        assert f.time == dates[19]
        assert_array_equal(f.forecast(2, case.at(slice(20, 22))).time, dates[20:22])
        assert_allclose(summary(f), summary(plain), rtol=1e-9, atol=1e-11)
