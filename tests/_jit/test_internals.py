"""Numba's internals stay in one package, and within the versions that they were tested on."""

import ast
import tomllib
from pathlib import Path

import numba
from packaging.requirements import Requirement
from packaging.version import Version

from tests.test_docs import SOURCES, module_name


def test_only_the_jit_package_imports_numba_or_llvmlite():
    users = set()
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module or ""] if isinstance(node, ast.ImportFrom) else [name.name for name in node.names]
                if any(name.partition(".")[0] in ("numba", "llvmlite") for name in names):
                    users.add(module_name(path))
    assert "streamssm._jit.cache" in users
    assert [name for name in users if not name.startswith("streamssm._jit.")] == []


def test_the_declared_versions_of_numba_end_at_a_bound_and_include_this_one():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))["project"]
    (declared,) = [need.specifier for need in map(Requirement, project["dependencies"]) if need.name == "numba"]
    assert "<" in {bound.operator for bound in declared}
    assert declared.contains(Version(numba.__version__), prereleases=True)
