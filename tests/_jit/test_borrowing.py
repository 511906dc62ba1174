"""What the way of compiling asks of kernels."""

import importlib
import inspect
import re
from types import ModuleType

from numba.core.dispatcher import Dispatcher

from streamssm._jit.static import members
from streamssm.models.families.compiled import LogDensity
from tests.test_docs import SOURCES, module_name


def callees(kernel):
    names = kernel.py_func.__code__.co_names
    used = [kernel.py_func.__globals__.get(name) for name in names]
    used += [vars(module).get(name) for module in used if isinstance(module, ModuleType) for name in names]
    return {item for item in used if isinstance(item, Dispatcher)}


def densities(kind):
    return [kind, *(found for child in kind.__subclasses__() for found in densities(child))]


def test_nothing_that_a_borrowing_kernel_calls_allocates():
    """A callee inherits the ban only where that caller compiles it first, which other tests' order may hide."""
    modules = [
        importlib.import_module(module_name(path)) for path in SOURCES if "@borrowing" in path.read_text("utf-8")
    ]
    kernels = {item for module in modules for item in vars(module).values() if isinstance(item, Dispatcher)}
    kernels |= {
        item for kind in densities(LogDensity) for item in members(kind).values() if isinstance(item, Dispatcher)
    }
    reached, new = set(), {kernel for kernel in kernels if kernel.targetoptions.get("_nrt") is False}
    while new:
        reached |= new
        new = set().union(*map(callees, new)) - reached
    assert len(reached) > 50
    allocation = re.compile(r"np\.(empty|zeros|ones|full|arange|array)|\.copy\(|-> Array")
    assert [kernel.__name__ for kernel in reached if allocation.search(inspect.getsource(kernel.py_func))] == []
