"""The names of several series reach every result, and columns are matched by them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import streamssm as ssm

NAMES = ["north", "south"]
KNOWN = ssm.Model(ssm.Level([0.5, 2.0]), ssm.Gaussian([1.0, 3.0]))
DATA = pd.DataFrame(KNOWN.simulate(60, seed=0).y, columns=NAMES)
SWAPPED = DATA[NAMES[::-1]]
STATES = ("level[north]", "level[south]")


@pytest.fixture(scope="module")
def fit():
    return ssm.offline.fit(ssm.Model(ssm.Level(dim=2) + ssm.Intervention(30, dim=2)), DATA)


def forms(table):
    polars = pytest.importorskip("polars")
    return [table, polars.DataFrame(table.to_dict("list")), table.to_dict("list"), table.to_dict("records")]


def test_every_form_of_table_names_the_states_and_is_matched_by_name():
    expected = ssm.KalmanFilter(KNOWN).run(np.vstack([DATA, DATA]))
    assert expected.state_names == ("level[0]", "level[1]")
    for first, second in zip(forms(DATA), forms(SWAPPED), strict=True):
        f = ssm.KalmanFilter(KNOWN)
        assert f.run(first).state_names == ssm.offline.smooth(KNOWN, first).state_names == STATES
        np.testing.assert_allclose(f.run(second).mean, expected.mean[60:])


def test_numbered_names_still_find_their_entries(fit):
    out = ssm.KalmanFilter(KNOWN).run(DATA)
    table = pickle.loads(pickle.dumps(out.to_pandas()))
    assert list(table)[:5] == ["y[north]", "y[south]", "logp", *STATES]
    np.testing.assert_array_equal(table[["level[1]", "y[0]"]], np.column_stack([out.mean[:, 1], DATA["north"]]))
    assert table.loc[3, "level[1].var"] == out.var[3, 1]
    assert pickle.loads(pickle.dumps(out.state_names)).index("level[1]") == 1
    assert list(fit.params) == ["level.var", "obs.var"]
    assert fit.labels.index("level.var[1, 0]") == fit.labels.index("level.var[south, north]") == 1
    assert fit.to_pandas().loc["obs.var[1, 1]", "estimate"] == fit.params["obs.var"][1, 1]
    scores = fit.diagnostics().break_scores
    assert scores["level[1]"] is scores["level[south]"]


def test_a_summary_and_plots_show_the_names(fit):
    text = fit.summary()
    assert all(name in text for name in ("level.var[south, north]", "intervention[south]", "Skewness, y[north]"))
    assert "[0" not in text and "[1" not in text
    smoothed = ssm.offline.smooth(fit.model, DATA.to_numpy())
    figure = ssm.plots.states(smoothed, ["level[north]", "level[1]"], ax=Figure())
    assert tuple(axes.get_ylabel() for axes in figure.axes) == STATES
    assert ssm.plots.diagnostics(fit, entry="south", ax=Figure()).axes[0].get_title("left").endswith("south")


def test_a_fitted_model_keeps_to_its_columns(fit, tmp_path):
    fit.model.save(tmp_path / "model.json")
    f = ssm.KalmanFilter(ssm.load_model(tmp_path / "model.json"), history="all")
    f.run(SWAPPED[:30])
    f.save(tmp_path / "state")
    f = ssm.load(tmp_path / "state")
    for row in SWAPPED[30:].to_dict("records"):
        f.update(row)
    assert f.loglik == pytest.approx(fit.loglik)
    refitted = ssm.offline.refit(f)
    assert refitted.model.series == tuple(NAMES) and refitted.loglik == pytest.approx(fit.loglik)
    other = ssm.KalmanFilter(KNOWN, history="all")
    other.run(SWAPPED)
    assert ssm.offline.loglik(fit.model, other.history).value == pytest.approx(fit.loglik)
    renamed = DATA.set_axis(["east", "west"], axis=1)
    for model in fit.model.with_series(["east", "west"]), fit.model.with_series(None):
        assert ssm.offline.loglik(model, renamed).value == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    "y, message",
    [
        (DATA.rename(columns={"south": "east"}), "rename 'east'"),
        (DATA.assign(east=1.0), "leave out 'east'"),
        (DATA[["north", "south", "south"]], "each must come once"),
        ({"north": [1.0], "south": [1.0, 2.0]}, "same length"),
        ([{"north": 1.0, "south": 1.0}, {"north": 1.0, "east": 1.0}], "each row must name"),
    ],
)
def test_other_columns_are_refused(y, message):
    f = ssm.KalmanFilter(KNOWN.with_series(NAMES))
    with pytest.raises(ssm.DataError, match=message):
        f.run(y)


def test_a_monitor_matches_columns_to_its_filters_series():
    monitors = [ssm.Monitor(ssm.KalmanFilter(KNOWN.with_series(NAMES))) for _ in range(2)]
    monitors[0].run(SWAPPED[:5])
    monitors[1].update(SWAPPED.iloc[0])
    expected = ssm.KalmanFilter(KNOWN).run(DATA).logp
    assert [monitor.filter.loglik for monitor in monitors] == pytest.approx([expected[:5].sum(), expected[0]])
    bank = ssm.MonitorBank(["a"], filter=ssm.KalmanFilter(KNOWN.with_series(NAMES)))
    bank.update(SWAPPED[:1], ["a"])
    assert bank.names == NAMES


def test_many_fits_match_columns_by_name():
    model = ssm.Model(ssm.Level(ssm.Free([1.0, 1.0])), ssm.Gaussian([1.0, 3.0]))
    expected = ssm.offline.fit(model, DATA).params["level.var"][1]
    by_key = ssm.offline.fit_many(model, {"a": DATA, "b": SWAPPED}, n_jobs=1)
    by_row = ssm.offline.fit_many(model.with_series(NAMES), SWAPPED, keys=["a"] * 60, n_jobs=1)
    for fits in by_key, by_row:
        np.testing.assert_allclose(fits.to_pandas()["level.var[south]"], expected)


@pytest.mark.slow
def test_a_learner_names_the_entries_of_its_parameters():
    model = ssm.Model(ssm.Level(stats.invgamma(3, scale=2), dim=2), ssm.Gaussian(1.0), initial=(0, 9))
    out = ssm.LiuWestFilter(model, n_particles=50, seed=0).run(DATA[:5])
    np.testing.assert_array_equal(out.to_pandas()["level.var.sd[south]"], out.details["level.var.sd"][:, 1])


def test_labelled_values_follow_the_series():
    noise = pd.DataFrame([[3.0, 0.5], [0.5, 1.0]], NAMES[::-1], NAMES[::-1])
    model = ssm.Model(ssm.Level(pd.Series({"south": 2.0, "north": 0.5})), ssm.Gaussian(noise), series=NAMES)
    for each in model, pickle.loads(pickle.dumps(model)):
        assert each.params["level.var"].tolist() == [0.5, 2.0]
        assert each.params["obs.var"].tolist() == [[1.0, 0.5], [0.5, 3.0]]


def test_a_checkpoint_of_a_fitted_model_opens_with_the_model_as_it_was_written(tmp_path):
    class Walk(ssm.Level):
        pass

    model = ssm.Model(Walk(dim=2), ssm.Gaussian(1.0))
    (f := ssm.offline.fit(model, DATA).filter()).save(tmp_path / "state")
    loaded = ssm.load(tmp_path / "state", model=model)
    assert loaded.model.state_names == STATES and loaded.update([1.0, 2.0]) == f.update([1.0, 2.0])


def test_series_that_are_called_by_numbers_keep_the_numbered_labels():
    data = pd.DataFrame({1: [10.0, 11.0], 2: [50.0, 51.0]})
    table = ssm.offline.smooth(ssm.Model(ssm.Level([1.0, 1.0]), ssm.Gaussian(1.0)), data).to_pandas()
    assert table["level[0]"].max() < 20 < table["level[1]"].min()
    assert table["y[1]"].tolist() == [50, 51]


def test_names_that_repeat_leave_the_series_numbered():
    model, y = ssm.Model(ssm.Level(1.0, dim=3), ssm.Gaussian(1.0)), np.arange(12.0).reshape(4, 3)
    f = ssm.KalmanFilter(model)
    table = f.run(pd.DataFrame(y, columns=["a", "b", "a"])).to_pandas()
    assert (table[["y[0]", "y[1]", "y[2]"]].to_numpy() == y).all()
    assert "mean[2]" in f.forecast().to_pandas()


def test_a_mapping_of_one_series_is_told_which_others_it_lacks():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1.0, dim=2), ssm.Gaussian(1.0), series=["a", "b"]))
    with pytest.raises(ssm.DataError, match="give NaN for 'b'"):
        f.update({"a": 1.0})


def test_values_that_are_labelled_in_another_order_than_the_columns_are_never_paired_by_position():
    model = ssm.Model(ssm.Level(dim=2, var=ssm.Free(1.0)), ssm.Gaussian(pd.Series({"south": 9.0, "north": 1.0})))
    unnamed = ssm.KalmanFilter(KNOWN, history="all")
    unnamed.run(DATA)
    for use in [
        lambda: ssm.KalmanFilter(model).run(DATA),
        lambda: ssm.KalmanFilter(model).update(DATA.iloc[0]),
        lambda: ssm.Bank(model).update(DATA[:2], keys=["a", "b"]),
        lambda: ssm.offline.smooth(model, DATA),
        lambda: ssm.offline.loglik(model, unnamed.history),
        lambda: ssm.offline.loglik(ssm.Switching([model], [[1.0]]), DATA),
        lambda: ssm.offline.fit(ssm.Parametric(lambda unused: model.with_params({}), unused=ssm.Free(1.0)), DATA),
    ]:
        with pytest.raises(ssm.DataError, match=r"obs\.var is labelled \['south', 'north'\].*series="):
            use()
    fit = ssm.offline.fit(model, DATA)
    assert fit.model.params["obs.var"].tolist() == [1, 9]
    assert ssm.offline.fit(model, SWAPPED).loglik == pytest.approx(fit.loglik)
    assert ssm.offline.fit_many(model, {"a": DATA}, n_jobs=1)["a"].loglik == pytest.approx(fit.loglik)
    assert ssm.offline.fit_many(model, DATA, keys=["a"] * 60, n_jobs=1)["a"].loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize("names", [NAMES[::-1], ["east", "west"], None])
def test_new_names_leave_each_entry_of_y_as_it_was(names):
    noise = pd.Series({"south": 9.0, "north": 1.0})
    summed = ssm.Aggregate(ssm.AR(1, [0.5], 1.0, loadings={"south": 2.0, "north": 1.0}), [1, 1, 1], series="south")
    for model in [
        ssm.Model(ssm.Level(1.0, loadings="north") + summed, ssm.Gaussian(noise), series=NAMES),
        ssm.LinearGaussian(0.5, [[1.0], [2.0]], 1.0, noise, series=NAMES),
    ]:
        renamed = model.with_series(names)
        assert renamed.series == (names and tuple(names))
        assert ssm.offline.loglik(renamed, DATA.to_numpy()).value == ssm.offline.loglik(model, DATA).value


def test_an_index_of_a_series_is_not_read_as_the_name_that_a_fit_gives():
    model = ssm.Model(ssm.Aggregate(ssm.Level(loadings=[1, 1]), [1, 1, 1], series=1), ssm.Gaussian(1.0))
    numbered = ssm.offline.fit(model, DATA.set_axis([1, 2], axis=1))
    assert numbered.loglik == pytest.approx(ssm.offline.fit(model, DATA.to_numpy()).loglik)
