"""Files of every format version open whole, and carry on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm.core.checkpoints import CHECKPOINT_FORMAT, Saveable
from tests.formats.samples import COMMANDS, DATES, NIGHTLY, ORDERS, SAVED, Y, command, feed, held, nowcaster, survey
from tests.support.service import Running, rows

HERE = Path(__file__).parent
VERSIONS = sorted(HERE.glob("v[0-9]*"))


def test_the_current_format_has_a_file_of_every_kind():
    public = [getattr(ssm, name) for name in ssm.__all__]
    kinds = {kind.__name__ for kind in public if isinstance(kind, type) and issubclass(kind, Saveable)} - {"Filter"}
    assert kinds == {file.stem.partition("-")[0] for file in (HERE / f"v{CHECKPOINT_FORMAT}").glob("*.npz")}


@pytest.mark.parametrize("file", sorted(HERE.glob("v*/*.npz")), ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_checkpoints(file):
    item, expected = ssm.load(file), json.loads(file.with_name("expected.json").read_text())[file.name]
    assert type(item).__name__ == file.stem.partition("-")[0]
    assert_allclose(held(item), expected["held"], rtol=1e-9, atol=1e-12)
    if file.parent.name == "v1" and file.stem.startswith("Monitor"):  # its scores came from another method
        assert all(0 <= score < np.log10(5_000) for score in feed(item, range(SAVED, len(Y))))
        return
    # On another processor a last bit can change which particles survive.
    assert_allclose(feed(item, range(SAVED, len(Y))), expected["next"], atol=1.5 if hasattr(item, "ess") else 1e-6)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", COMMANDS)
def test_states_of_commands(folder, name, tmp_path):
    state = shutil.copy(folder / name, tmp_path)
    resumed = command([*COMMANDS[name], "--state", state], len(Y), tmp_path).splitlines()
    if name.startswith("watch"):
        assert ssm.load(state).steps == len(Y)
    else:
        whole = command(COMMANDS[name], len(Y), tmp_path).splitlines()
        numbers = [[line.split(",")[2:] for line in lines] for lines in (resumed[1:], whole[1 + SAVED :])]
        assert_allclose(*(np.array(rows, float) for rows in numbers))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_model_files(folder, tmp_path):
    model = ssm.load_model(folder / "model.json")
    assert (model.free, model.input_names, model.state_dim) == (["level.var", "ar.coef"], ["h"], 6)
    assert (model.params["level.var"], model.params["ar.coef"][0], model.params["seasonal_7_5.var"]) == (1, 0.5, 0.1)
    assert "invgamma(a=3" in repr(model) and "bounds=(0, 1)" in repr(model)
    keyed = command(["filter", "--model", folder / "keyed.json", "--key", "host"], len(Y), tmp_path)
    assert len(keyed.splitlines()) == len(Y) + 1


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_files_of_several_series(folder):
    loaded, fresh = ssm.load(folder / "nowcaster.state"), nowcaster()
    news = [f.revise({"b": 20.0}, time=DATES[SAVED - 3]).news("total", DATES[SAVED]) for f in (loaded, fresh)]
    assert_allclose(*([each.before, each.after, each.target.var] for each in news))
    assert loaded.model.state_names == fresh.model.state_names

    models, y = (ssm.load_model(folder / "survey.json"), survey()), Y.reshape(-1, 3)
    assert_allclose(*(ssm.offline.loglik(model, y, inputs={"se1": 1.0, "se2": 2.0}).value for model in models))
    assert (models[0].series, models[0].free) == (("first", "second", "claims"), ["trend.loadings"])


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_the_state_of_nightly_forecasts(folder, tmp_path):
    state = shutil.copy(folder / "forecast.state", tmp_path)
    before, after = (command([*NIGHTLY, "--state", state], n, tmp_path).splitlines() for n in (2, len(Y)))
    assert before[1].startswith(f"a,{DATES[SAVED]},")  # the file's two rows are old, so it goes on from the state's
    assert after[1].startswith(f"a,{DATES[-1] + 1},") and 7 < float(after[1].split(",")[2]) < 13


@pytest.mark.parametrize("folder", VERSIONS[1:], ids=lambda folder: folder.name)
def test_the_state_of_the_service(folder, tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(folder / "service.sqlite", tmp_path / "state" / "state.sqlite")
    service = Running(tmp_path, watch=[ORDERS], state="state")
    try:
        service.push("orders", rows({"shop": "7"}, Y[SAVED:], SAVED))
        series = service.series()
    finally:
        service.stop()
    assert series["value"] == Y.tolist() and min(series["score"][SAVED:]) > 0  # a new monitor would score 0
