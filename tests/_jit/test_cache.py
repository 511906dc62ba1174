"""The cache of compiled kernels: keyed by content, and never the reason for a failure."""

import importlib
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numba
import pytest

import streamssm
from streamssm._jit import cache
from streamssm._jit.decorators import kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
KERNELS = """
from streamssm._jit.decorators import kernel
from streamssm._jit.static import Static
from cached_constants import SCALE

class Shift(Static):
    amount = 0.0

@kernel
def scaled(x):
    return SCALE * x

@kernel
def caller(x, shift):
    return scaled(x) + shift.amount
"""


class Project:
    """Two modules of a user's, which `load` imports anew as another process would."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        self.write("cached_constants", "SCALE = 2.0")
        self.write("cached_kernels", KERNELS)

    def write(self, name, source):
        (self.folder / f"{name}.py").write_text(source)

    def load(self):
        for name in ("cached_constants", "cached_kernels"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("cached_kernels")

    def run(self):
        """The kernel's result, and whether it had to be compiled."""
        module = self.load()
        return module.caller(1.0, module.Shift()), bool(module.caller.stats.cache_misses)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "folders", lambda: [tmp_path / "cache"])
    cache._warn_of_no_folder.cache_clear()
    return Project(tmp_path)


def test_file_times_and_comments_change_nothing(project):
    assert project.run() == (2.0, True)
    project.write("cached_kernels", "# A comment moves every line.\n" + KERNELS)
    for path in project.folder.rglob("*"):
        os.utime(path, (0, 0))
    assert project.run() == (2.0, False)


def test_a_new_caller_finds_its_callee_in_the_cache_even_if_that_calls_others(project):
    project.run()
    project.write("cached_kernels", KERNELS + "outer = kernel(lambda x: caller(x, SHIFT) + 1)\nSHIFT = Shift()")
    module = project.load()
    assert module.outer(1.0) == 3.0
    assert not module.caller.bodies(None).stats.cache_misses and module.caller.bodies(None).stats.cache_hits


def test_an_edit_to_whatever_a_kernel_reads_compiles_it_again(project):
    project.run()
    project.write("cached_constants", "SCALE = 3.0")
    assert project.run() == (3.0, True)
    project.write("cached_kernels", KERNELS.replace("SCALE * x", "-SCALE * x"))
    assert project.run() == (-3.0, True)
    project.write("cached_kernels", KERNELS.replace("amount = 0.0", "amount = 1.0"))
    assert project.run() == (4.0, True)


@pytest.mark.parametrize(
    "damage",
    [lambda content: b"", lambda content: content[:-99], lambda content: content[:999] + bytes(64) + content[1063:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(project, damage):
    project.run()
    for path in project.cache.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [project.run(), project.run()] == [(2.0, True), (2.0, False)]


def test_an_unwritable_folder_gives_way_to_the_next_or_to_a_warning(project, monkeypatch):
    project.cache.write_text("not even root can make a folder here")
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert project.run() == (2.0, True)
    monkeypatch.setattr(cache, "folders", lambda: [project.cache, project.folder / "other"])
    assert [project.run(), project.run()] == [(2.0, True), (2.0, False)]


def test_a_limit_on_file_size_leaves_no_file_behind(project):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (512, limits[1]))
        try:
            found = project.run()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (2.0, True) and list(project.cache.iterdir()) == []
    assert [project.run(), project.run()] == [(2.0, True), (2.0, False)]


def test_the_files_used_longest_ago_are_removed(project, monkeypatch):
    project.run()
    used = set(project.cache.iterdir())
    for path in used:
        os.utime(path, (0, 0))
    for name in ("stale.nbc", "killed.partial", "other.txt"):
        (project.cache / name).write_bytes(bytes(10**6))
        os.utime(project.cache / name, (1, 1))
    assert project.run() == (2.0, False)
    monkeypatch.setattr(cache, "MAX_BYTES", 10**6)
    cache._trim.cache_clear()
    kernel(lambda x: x)(1.0)
    left = {path.name.partition("-")[0] for path in project.cache.iterdir()}
    assert {"caller", "lambda", "other.txt"} <= left and not {"stale.nbc", "killed.partial"} & left


def in_new_process(code, folder, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)} | environment
    done = subprocess.run([sys.executable, "-c", code], env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_closures_of_one_name_from_different_processes_keep_their_own_code(tmp_path):
    """Each process numbers its functions alike, so only the suffix tells the two symbols apart."""
    code = """
from streamssm._jit.decorators import kernel
from streamssm._jit.interfaces import FLOAT, interface
def adder(amount):
    return kernel(lambda x: x + amount)
address_of, call = interface(FLOAT, FLOAT)
addresses = [address_of(adder(amount)) for amount in %s]
print(*[kernel(lambda address: call(address, 0.0))(address) for address in addresses])
"""
    root = str(Path(streamssm.__file__).parents[1])
    for amounts in ([1.0], [2.0], [1.0, 2.0]):
        assert list(map(float, in_new_process(code % amounts, tmp_path, PYTHONPATH=root))) == amounts


@pytest.mark.slow
def test_so_do_the_closures_that_numba_compiles_for_them(tmp_path):
    """Like many of Numba's own functions, these two differ only in what they have captured."""
    code = """
from numba import njit
from streamssm._jit.decorators import kernel
def adder(amount):
    return njit(lambda x: x + amount)
one, two = adder(1.0), adder(2.0)
first, second = kernel(lambda x: one(x)), kernel(lambda x: two(x))
print(*%s)
"""
    root = str(Path(streamssm.__file__).parents[1])
    calls = "[first(0.0)]", "[second(0.0)]", "kernel(lambda x: (first(x), second(x)))(0.0)"
    assert [in_new_process(code % call, tmp_path, PYTHONPATH=root) for call in calls][2] == ["1.0", "2.0"]


@pytest.mark.slow
def test_the_package_runs_from_a_zip_file(tmp_path):
    package = Path(streamssm.__file__).parent
    with zipfile.ZipFile(tmp_path / "library.zip", "w") as archive:
        for folder, _, names in os.walk(package, followlinks=True):
            for path in [Path(folder, name) for name in names if "__pycache__" not in folder]:
                archive.write(path, path.relative_to(package.parent))
    code = (
        "import streamssm as s; print(s.__file__, len(s.datasets.nile().y), s.particles.resample([0, 1], seed=0)[0],"
        "'fit' in dir(s.offline))"
    )
    found = in_new_process(code, tmp_path, PYTHONPATH=str(tmp_path / "library.zip"))
    assert "library.zip" in found[0] and found[1:] == ["100", "1", "True"]


SLOW_KERNEL = """
import time
from numba.extending import overload
from streamssm._jit.decorators import kernel
def slow(x): ...
@overload(slow)
def _(x):
    print("compiling", flush=True)
    time.sleep(%s)
    return lambda x: x
print(kernel(lambda x: slow(x) + 1)(1))
"""


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["finishes", "is killed", "stalls"])
def test_a_process_waits_for_the_one_that_is_compiling_its_kernel(tmp_path, fate):
    root = str(Path(streamssm.__file__).parents[1])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": root}
    command = [sys.executable, "-c", SLOW_KERNEL % (5 if fate == "finishes" else 600)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as first:
        try:
            assert first.stdout.readline() == "compiling\n"
            if fate == "is killed":
                first.kill()
            patience = f"from streamssm._jit import claims; claims.PATIENCE_SECONDS = {1 if fate == 'stalls' else 600}"
            second = in_new_process(patience + SLOW_KERNEL % 0, tmp_path, PYTHONPATH=root)
        finally:
            first.kill()
    assert second == (["2"] if fate == "finishes" else ["compiling", "2"])
    assert not list(tmp_path.rglob("*.claim"))
