"""The commands label results with their columns' names, and match a model's series to columns by name."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

Y = np.random.default_rng(0).normal(size=(40, 2)).cumsum(axis=0) * [1, 5] + np.sin(np.arange(80.0) ** 2).reshape(40, 2)
KNOWN = "level([1, 25]) + gaussian(1)"


def table(names=("north", "south"), order=(0, 1), rows=range(40)):
    lines = [f"{t},{Y[t, order[0]]},{Y[t, order[1]]}" for t in rows]
    return "\n".join([f"t,{names[order[0]]},{names[order[1]]}", *lines, ""])


@pytest.mark.parametrize("command", ["filter", "smooth"])
@pytest.mark.parametrize(("flags", "header"), [([], "level[1]"), (["--use-names"], "level[north]")])
def test_states_have_the_columns_names_on_request(cli, command, flags, header):
    result = cli(command, "-m", KNOWN, "--column", "south,north", *flags, data=table())
    assert np.corrcoef(result.column(header), Y[:, 0])[0, 1] > 0.9


@pytest.mark.parametrize(("flags", "header"), [([], "obs.var[1]"), (["--use-names"], "obs.var[south]")])
def test_so_have_estimates_and_draws(cli, tmp_path, flags, header):
    model = "level([1, 25]) + gaussian(free([1, 1], structure=diagonal, prior=invgamma(3)))"
    fit = ["fit", "-m", model, "--column", "north,south", *flags]
    keyed = "".join(f"{'key' if i == 0 else 'a'},{line}\n" for i, line in enumerate(table().splitlines()))
    assert header in cli(*fit, "--key", "key", data=keyed).out.splitlines()[0]
    cli(*fit, "--method", "mcmc", "--draws", 20, "--save-draws", tmp_path / "draws.csv", data=table())
    assert header in (tmp_path / "draws.csv").read_text().splitlines()[0]


def test_a_fitted_model_finds_its_columns(cli, tmp_path):
    path = tmp_path / "model.json"
    fitted = cli("fit", "-m", "level(dim=2) + gaussian(1)", "--column", "north,south", "--output", path, data=table())
    assert "level.var[south, north]" in fitted.out
    expected = cli("filter", "-m", path, data=table())
    for flags in [], ["--column", "south,north"], ["--column", "*"]:
        assert cli("filter", "-m", path, *flags, data=table(order=(1, 0))).out == expected.out
    refused = cli("forecast", "-m", path, data=table(("east", "west")))
    assert refused.status and "the model is for the series 'north', 'south'" in refused.err


def test_a_state_keeps_the_order_of_its_columns(cli, tmp_path):
    flags = ["filter", "-m", KNOWN, "--state", tmp_path / "state"]
    cli(*flags, "--column", "north,south", data=table(rows=range(20)))
    rest = cli(*flags, "--column", "south,north", data=table(rows=range(20, 40)))
    assert_allclose(rest.column("logp"), cli("filter", "-m", KNOWN, data=table()).column("logp")[20:])
