import pytest

import streamssm as ssm
from streamssm.models.methods import METHODS, offered
from tools.methods_table import PAGE, table


def test_every_method_is_where_the_registry_says():
    assert [method for method in METHODS if not callable(method.load(object))] == []


def test_every_public_filter_is_registered():
    registered = {method.title for task in ("filter", "learn") for method in offered(task).values()}
    made_otherwise = {"Filter", "AutoFilter"}  # the base class, and what `offline.auto` hands out
    assert registered == {name for name in ssm.__all__ if name.endswith("Filter")} - made_otherwise


def test_the_manual_lists_the_registrys_methods():
    assert table() in PAGE.read_text("utf-8"), "run python tools/methods_table.py"


def test_an_unknown_method_names_those_that_there_are():
    with pytest.raises(ssm.ModelError, match=r"no method='kim' for a model with Gaussian.*method='exact'"):
        ssm.offline.smooth(ssm.Model(ssm.Level(1), ssm.Gaussian(1)), [1.0, 2.0], method="kim")
