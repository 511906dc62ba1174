import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import streamssm as ssm
from streamssm import offline
from streamssm.offline.fitting.many import workers
from streamssm.offline.fitting.many.workers import Processes, results
from tests.support.banks import assert_holds, close

MODEL = ssm.Model(ssm.Level())


def walks(count=5, n=60):
    rng = np.random.default_rng(0)
    return {f"k{i}": (i + 1) * (rng.normal(size=n).cumsum() + rng.normal(size=n)) for i in range(count)}


def assert_same_fits(fits, expected):
    assert list(fits) == list(expected)
    assert [(fit.params, fit.loglik) for fit in fits.values()] == [
        (fit.params, fit.loglik) for fit in expected.values()
    ]


def test_results_are_those_of_single_fits_whoever_works():
    series = walks()
    expected = {key: offline.fit(MODEL, y) for key, y in series.items()}
    assert_same_fits(offline.fit_many(MODEL, series), expected)
    assert_same_fits(offline.fit_many(MODEL, series, n_jobs=2, chunk_size=2), expected)
    with ThreadPoolExecutor(3) as threads:
        assert_same_fits(offline.fit_many(MODEL, pd.DataFrame(series), executor=threads), expected)


def test_long_work_moves_to_processes(monkeypatch):
    pools = []
    monkeypatch.setattr(workers, "_START_SECONDS", 0)
    monkeypatch.setattr(workers, "get_threads", lambda: 2)
    monkeypatch.setattr(workers, "Processes", lambda count: pools.append(count) or ThreadPoolExecutor(count))
    assert_same_fits(offline.fit_many(MODEL, walks(7)), offline.fit_many(MODEL, walks(7), n_jobs=1))
    assert pools == [2]


def test_a_long_table_with_dates_and_inputs_feeds_a_bank():
    model, rng = (
        ssm.Model(ssm.Level() + ssm.Regression(["x"]) + ssm.Intervention("2024-02-01")),
        np.random.default_rng(1),
    )
    frames = {
        key: pd.DataFrame(
            {"key": key, "y": y, "x": rng.normal(size=60)}, pd.date_range(f"2024-01-0{i + 1}", periods=60)
        )
        for i, (key, y) in enumerate(walks(3).items())
    }
    table = pd.concat(frames.values()).sort_index(kind="stable")
    fits = offline.fit_many(model, table.y, keys=table.key, inputs=table)
    assert_same_fits(fits, offline.fit_many(model, {key: f.y for key, f in frames.items()}, inputs=frames))
    assert (
        fits.to_pandas().loc["k1", "obs.var"]
        == offline.fit(model, frames["k1"].y, inputs=frames["k1"]).params["obs.var"]
    )

    bank, filters = fits.bank(history=10), {key: ssm.KalmanFilter(fits[key].model) for key in fits}
    for key, f in filters.items():
        f.run(frames[key].y, frames[key])
    assert_holds(bank, filters)
    assert_array_equal(bank["k2"].history.y, frames["k2"].y[-10:])
    later = {"inputs": {"x": 1.0}, "time": pd.Timestamp("2024-03-09")}
    close(bank.update([1, 2, 3], **later), [f.update(y, **later) for y, f in enumerate(filters.values(), 1)])
    bank.update(1.0, "new", **later)
    assert bank["new"].model.params == fits["k1"].model.params
    assert fits.bank(catch_up=False).steps.tolist() == [0, 0, 0]


def test_a_failed_series_does_not_sink_the_rest():
    series, seen = walks(2) | {"empty": [np.nan] * 9, "text": ["a", "b"]}, []
    with pytest.warns(ssm.ConvergenceWarning, match="2 of 4 fits failed, the first for 'empty'"):
        fits = offline.fit_many(MODEL, series, progress=lambda *counts: seen.append(counts))
    assert (list(fits), list(fits.failed)) == (["k0", "k1"], ["empty", "text"])
    with pytest.warns(ssm.ConvergenceWarning, match="start empty"):
        assert fits.bank().steps.tolist()[2:] == [9, 0]
    assert seen == [(1, 4), (2, 4), (3, 4), (4, 4)]
    with pytest.raises(KeyError, match="every value of y is missing"):
        fits["empty"]


def test_fits_that_stop_short_give_one_warning():
    with pytest.warns(ssm.ConvergenceWarning, match="3 of 3 fits did not converge") as caught:
        fits = offline.fit_many(MODEL, walks(3), method="em", max_iter=1)
    assert len(caught) == 1
    assert not fits["k0"].converged


def test_an_item_that_kills_its_process_takes_no_other_with_it():
    def work(items):
        return [os._exit(1) if item == 3 else -item for item in items]

    with Processes(2) as pool:
        found = dict(results(work, range(8), pool, 2, 4))
    assert isinstance(found.pop(3), Exception)
    assert found == {i: -i for i in range(8) if i != 3}


def test_the_bar_goes_to_standard_error(capsys):
    offline.fit_many(MODEL, walks(2), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "2/2" in err


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"y": np.zeros((3, 9))}, ssm.DataError, "must map keys to series"),
        ({"y": np.zeros(3), "keys": ["a"] * 4}, ssm.DataError, "4 keys, but y has 3"),
        ({"y": ssm.Bank(ssm.Model(ssm.Level(1), ssm.Gaussian(1)))}, ssm.DataError, "history="),
        ({"y": {}, "method": "guess"}, ssm.ModelError, "no method 'guess'"),
        ({"y": {}, "n_drawz": 5}, TypeError, "no option 'n_drawz'"),
        ({"y": {}, "executor": 4}, ValueError, "must be a concurrent.futures.Executor"),
    ],
)
def test_a_fault_that_all_series_share_is_raised_at_once(arguments, error, cause):
    with pytest.raises(error, match=cause):
        offline.fit_many(MODEL, **arguments)


@pytest.mark.parametrize("initial", [None, (0.0, 50.0)])
def test_a_bank_is_refitted_as_its_filters_would_be(initial):
    model = ssm.Model(ssm.Level(ssm.Free(1.0)), ssm.Gaussian(ssm.Free(1.0)), initial=initial)
    bank = ssm.Bank(model, list(walks(3)), params={"obs.var": [1, 2, 3]}, history=40)
    for step, y in enumerate(np.array(list(walks(3).values())).T):
        bank.update(y, time=7 + 2 * step)
    bank.update(5.0, "young", time=3)
    with pytest.warns(ssm.ConvergenceWarning, match="1 of 4 fits failed"):
        refitted = offline.refit(bank)
    assert_holds(refitted, {key: bank[key] if key == "young" else offline.refit(bank[key]) for key in bank})
    assert_array_equal(refitted["k1"].history.time, bank["k1"].history.time)
    assert bank.params["level.var"].tolist() == [1] * 4


def test_one_seed_serves_every_series_and_counts_feed_a_laplace_bank():
    model = ssm.Model(ssm.Level(), ssm.Poisson(), initial=(1.0, 1.0))
    y, options = (
        model.with_params({"level.var": 0.05}).simulate(60, seed=0).y,
        {"likelihood": "importance", "n_draws": 50},
    )
    unseeded = offline.fit_many(model, {"a": y, "b": y}, **options)
    assert unseeded["a"].params == unseeded["b"].params
    fits = offline.fit_many(model, {"a": y}, seed=3, **options)
    assert fits["a"].params == offline.fit(model, y, seed=3, **options).params
    f = ssm.LaplaceFilter(fits["a"].model)
    f.run(y)
    assert_holds(fits.bank(), {"a": f})


def test_fits_can_be_put_together_from_others():
    fits = offline.fit_many(MODEL, walks(2), n_jobs=1)
    joined = offline.Fits(MODEL, dict(fits), {"idle": "it is constant"})
    assert (list(joined), joined.failed) == (["k0", "k1"], {"idle": "it is constant"})
    assert joined.bank(catch_up=False).fallback.tolist() == [False, False, True]
