"""`streamssm compile`, and its promise that nothing compiles afterwards.

The slow tests fill whatever cache is in force, so from an empty one they take as long as the command does.
"""

import gc
import importlib
import inspect
import os
import pkgutil
import signal
import subprocess
import sys
import time
from types import CodeType, ModuleType

import numba
import pytest
from numba.core.dispatcher import Dispatcher

from streamssm._jit import cache, notice
from streamssm._jit.static import Static, members
from streamssm.cli import compiling
from streamssm.cli.exercises import TOPICS
from streamssm.cli.exercises.samples import SAMPLES, sample
from streamssm.models.methods import METHODS
from tests.test_docs import ROOT, SOURCES, module_name

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
# Kernels and modules that only the traced code of a user's own model calls.
FOR_USERS_CODE = ["streamssm.models.tracing.operations", "streamssm.particles._rejection"]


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
    """The names of the kernels that the command has used."""
    done = subprocess.run([sys.executable, "-m", "streamssm", "compile"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert compiling.lacking(list(TOPICS)) == []
    return {kernel for topic in TOPICS for kernel in compiling.receipt(topic).values()}


def names_in(code):
    return {*code.co_names, *(name for item in code.co_consts if isinstance(item, CodeType) for name in names_in(item))}


def callees(function, methods):
    """What a kernel or an overload names. A method of a `Static` counts for all its classes."""
    names = names_in(function.__code__)
    found = [function.__globals__.get(name) for name in names] + [c.cell_contents for c in function.__closure__ or ()]
    found += [vars(item).get(name) for item in found if isinstance(item, ModuleType) for name in names]
    found += [kernel for name, kernel in methods if name in names]
    return [item.py_func for item in found if isinstance(item, Dispatcher)]


@pytest.mark.slow
def test_every_kernel_is_reached(compiled):
    """If this fails, add a sample or a call to streamssm/cli/exercises that leads to the kernels that it names."""
    for path in SOURCES:
        if "_jit." in path.read_text("utf-8") and path.parent.name != "_jit":
            importlib.import_module(module_name(path))
    objects = gc.get_objects()
    statics = [item for item in objects if type(item) is type and issubclass(item, Static)]
    methods = [pair for kind in statics for pair in members(kind).items()]
    kernels = {
        item.py_func: f"{item.__module__}.{item.__qualname__}"
        for item in objects
        if issubclass(type(item), Dispatcher) and str(item.__module__).startswith("streamssm.")
    }
    waiting = [kernel for kernel, name in kernels.items() if name in compiled or name.startswith(tuple(FOR_USERS_CODE))]
    makers = {name.partition(".<locals>")[0] for name in compiled if "<locals>" in name}  # of closures
    waiting += [inspect.unwrap(pkgutil.resolve_name(name)) for name in makers]
    reached = set()
    while waiting:
        if (kernel := waiting.pop()) not in reached:
            reached.add(kernel)
            waiting += callees(kernel, methods)
    assert len(kernels) > 500
    assert sorted(set(kernels.values()) - {kernels.get(kernel) for kernel in reached}) == []
    assert [name for name in kernels.values() if notice.subject_of(name) == "your kernel"] == []


@pytest.mark.slow
@pytest.mark.parametrize("part", ["commands", "service", "library"])
def test_nothing_compiles_afterwards(compiled, part, tmp_path):
    """The uses run in a process of their own, which holds no kernel yet."""
    used = subprocess.run(
        [sys.executable, "-m", "tests.support.uses", part, tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert used.returncode == 0, used.stderr[-3000:]
    compiled_here = set((tmp_path / "used").read_text().splitlines())
    kept = {name for topic in TOPICS for name in compiling.receipt(topic)}
    # Comparing files, and not asking whether it compiled, also finds one that another test had left in the cache.
    assert compiled_here and sorted(line for line in compiled_here if line.split()[0] not in kept) == []


@pytest.mark.slow
def test_two_runs_share_the_work_and_survive_an_interruption(start, tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "start_new_session": True}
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
