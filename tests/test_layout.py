"""The shape of the package: the direction of imports, what is shipped, and what loads at the start."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import streamssm
from tests.conformance.cases_outside import CLASSES
from tests.test_docs import SOURCES, module_name

# A package may import only those before it.
LAYERS = ["_jit", "particles", "core", "datasets", "kernels", "models", "filters", "monitoring", "offline"]
LAYERS += ["io", "runtime", "integrations", "service", "cli"]
BESIDE = {"streamssm", "streamssm.__main__", "streamssm.errors"}


def layer(module):
    """Of a dotted name. A public name belongs where it is defined; modules beside the packages are below them all."""
    name = (module + ".").split(".")[1]
    if name in streamssm.__all__ and name not in LAYERS:
        found = getattr(streamssm, name)
        name = getattr(found, "__module__", getattr(found, "__name__", "")).split(".")[1]
    return LAYERS.index(name) if name in LAYERS else -1


def imported(path: Path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    own = [(module_name(path), name) for path in SOURCES for name in imported(path) if name.startswith("streamssm.")]
    assert len(own) > 100
    assert [(module, name) for module, name in own if layer(name) > layer(module) and module not in BESIDE] == []


@pytest.mark.parametrize("package", [streamssm, streamssm.offline, streamssm.particles], ids=lambda p: p.__name__)
def test_every_public_name_exists_and_is_documented(package):
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


def test_a_first_update_loads_nothing_heavy():
    code = (
        "import sys, streamssm as s; s.KalmanFilter(s.Model(s.Level(1), s.Gaussian(1))).update(1); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert not {"pandas", "river", "rich", "matplotlib", "scipy.stats", "scipy.optimize"} & set(loaded)


def test_the_guides_extensions_are_short():
    assert len(CLASSES) == 4
    assert max(source.count("\n") + 1 for source in CLASSES) < 40


def test_an_offline_name_asked_of_the_package_is_pointed_to():
    with pytest.raises(AttributeError, match=r"it is streamssm\.offline\.fit$"):
        _ = streamssm.fit
    with pytest.raises(AttributeError, match=r"no attribute 'nothing'$"):
        _ = streamssm.nothing
