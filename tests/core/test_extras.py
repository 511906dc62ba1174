import importlib
import io
import sys
import tomllib
from pathlib import Path

import pytest

import streamssm as ssm
from streamssm.core import extras
from streamssm.core.frequency import read_frequency


def test_messages_name_what_the_extras_install():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert {name: project["optional-dependencies"][name] for name in extras._REQUIREMENTS} == extras._REQUIREMENTS


@pytest.mark.parametrize(
    "use",
    [
        lambda: ssm.datasets.nile().to_pandas(),
        lambda: ssm.read_table(io.StringIO("y\n1\n2\n")).to_pandas(),
        lambda: read_frequency("SME"),
    ],
    ids=["dataset", "table", "calendar"],
)
def test_without_pandas_the_error_says_what_to_install(monkeypatch, use):
    for name in ("pandas", "pandas.tseries.frequencies"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r'streamssm\[pandas\]: pip install "pandas>='):
        use()


def test_spark_names_its_extra_where_pandas_is_missing_too(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    for name in ("spark", "_buckets"):
        monkeypatch.delitem(sys.modules, f"streamssm.integrations.{name}", raising=False)
    with pytest.raises(ImportError, match=r"streamssm\[spark\]"):
        importlib.import_module("streamssm.integrations.spark")
