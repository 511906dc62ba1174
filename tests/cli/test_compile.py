"""`streamssm compile`, and its promise that nothing compiles afterwards.

The slow tests fill whatever cache is in force, so from an empty one they take as long as the command does.
"""

import ast
import importlib
import json
import os
import signal
import subprocess
import sys
import time
from types import ModuleType

import numba
import pytest

from streamssm._jit import cache, notice
from streamssm._jit.decorators import kernel
from streamssm._jit.dispatch import Kernel
from streamssm.cli import compiling
from streamssm.cli.exercises import TOPICS
from streamssm.cli.exercises.samples import SAMPLES, sample
from streamssm.models.methods import METHODS
from tests.test_docs import ROOT, SOURCES, module_name

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
# Python names the kernels of these modules only to build other kernels of them.
PARTS = "streamssm.models.families.shapes.", "streamssm.models.tracing.operations.", "streamssm.particles._rejection._"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


def test_an_unknown_topic_is_told_the_known(cli):
    assert "no topic 'kalman'; the topics are monitor, " in cli("compile", "kalman").error


def test_a_folder_that_cannot_be_written_is_named(cli, folder):
    folder.write_text("not even root can make a folder here")
    assert f"cannot write to {folder}; set NUMBA_CACHE_DIR" in cli("compile").error


def test_a_receipt_holds_while_its_files_are_whole_and_the_code_is_the_same(cli, folder, monkeypatch):
    assert "lacks monitor" in cli("compile", "monitor", "--check").error
    cache.store("kernel.nbc", b"code")
    cache.store(compiling._receipt_name("monitor"), b'{"kernel.nbc": "kernel"}')
    assert cli("compile", "monitor").out == f"1 kernel (0.0 MB) for {cache.processor()} in {folder}\n"
    assert compiling.lacking(["monitor", "fit"]) == ["fit"]
    with monkeypatch.context() as upgraded:
        upgraded.setattr(compiling, "_installation", lambda: "another")
        assert compiling.lacking(["monitor"])
    (folder / "kernel.nbc").write_bytes(b"damaged")
    assert compiling.lacking(["monitor"])


def test_a_topic_is_compiled_by_workers_and_then_found(cli, monkeypatch):
    """Other tests leave the monitor's kernels in the cache, so with a receipt of its own this takes little time."""
    monkeypatch.setattr(compiling, "_receipt_name", lambda topic: "test.receipt")
    cache.store("test.receipt", b'{"absent.nbc": "kernel"}')
    done = cli("compile", "monitor", "--jobs", 1)
    assert "monitor is ready" in done.err
    assert int(done.out.split()[0]) == len(kernels := compiling.receipt("monitor"))
    assert any(name.startswith("streamssm.monitoring.") for name in kernels.values())
    again = cli("compile", "monitor", "--check")
    assert (again.out, again.err) == (done.out, "")


def test_the_manual_lists_every_topic():
    text = (ROOT / "docs" / "engine.md").read_text("utf-8")
    assert [name for name in TOPICS if f"| `{name}` |" not in text] == []


@pytest.mark.slow
def test_every_method_of_the_registry_has_a_sample():
    tasks = ["filter", "learn", "loglik", "smooth", "sample_states", "fit", "mcmc"]
    tried = {method.place for name in SAMPLES for task in tasks for method in sample(name).methods(task)}
    assert {method.place for method in METHODS if method.task in tasks} - tried == set()


@pytest.fixture(scope="module")
def compiled():
    """The files of machine code that the command leaves, each with its kernel's name and types."""
    done = subprocess.run([sys.executable, "-m", "streamssm", "compile"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert compiling.lacking(list(TOPICS)) == []
    return {file: kernel for topic in TOPICS for file, kernel in compiling.receipt(topic).items()}


def assert_none(missing):
    assert not missing, "Add a sample or a call to streamssm/cli/exercises for:\n" + "\n".join(sorted(missing))


def value_of(node, module):
    """What a name, or a module's attribute, stands for at the top level of a module."""
    if isinstance(node, ast.Attribute) and isinstance(owner := value_of(node.value, module), ModuleType):
        return vars(owner).get(node.attr)
    return vars(module).get(node.id) if isinstance(node, ast.Name) else None


def named_by_python(node, module):
    """The kernels that are named outside any kernel."""
    decorators = [value_of(decorator, module) for decorator in getattr(node, "decorator_list", ())]
    if any(getattr(decorator, "__qualname__", "") == kernel.__qualname__ for decorator in decorators):
        return
    if isinstance(found := value_of(node, module), Kernel) and isinstance(node.ctx, ast.Load):
        yield found
    for child in ast.iter_child_nodes(node):
        yield from named_by_python(child, module)


@pytest.mark.slow
def test_every_kernel_that_python_calls_has_machine_code(compiled):
    called = set()
    for path in SOURCES:
        if path.stem != "__main__" and path.parent.name != "integrations":  # which need extras, and have no kernels
            module = importlib.import_module(module_name(path))
            tree = ast.parse(path.read_text("utf-8"))
            called |= {f"{found.__module__}.{found.__qualname__}" for found in named_by_python(tree, module)}
    assert len(called) > 100 and [name for name in called if notice.subject_of(name) == "your kernel"] == []
    missing = called - {found.partition("(")[0] for found in compiled.values()}
    assert_none([name for name in missing if not name.startswith(PARTS)])


@pytest.mark.slow
@pytest.mark.parametrize("part", ["commands", "service", "library", "several_series", "regimes"])
def test_nothing_compiles_afterwards(compiled, part, tmp_path):
    """The uses run in a process of their own, which holds no kernel yet."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.uses", part, tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-1500:]
    used = json.loads((tmp_path / "used").read_text())
    assert used
    # Comparing files, and not asking whether it compiled, also finds one that another test had left in the cache.
    assert_none([used[file] for file in used.keys() - compiled.keys()])


@pytest.mark.slow
def test_two_runs_share_the_work_and_survive_an_interruption(start, tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "start_new_session": True}
    first, second = (start("compile", "segment", "--jobs", 1, **options) for _ in range(2))
    while not list(tmp_path.rglob("*.nbc")):
        assert first.poll() is None
        time.sleep(0.1)
    os.killpg(first.pid, signal.SIGINT)  # as a terminal sends Ctrl-C
    out, err = first.communicate()  # which returns only when the workers have ended too
    assert (first.returncode, out, len(err.splitlines())) == (130, "", 1)
    out, err = second.communicate()
    assert second.returncode == 0 and "segment is ready" in err and str(tmp_path) in out
    assert start("compile", "segment", **options).communicate() == (out, "")
