"""Public names that are imported at first use, so that a program pays only for the parts it runs."""

import ast
import importlib
import pkgutil
import sys
from collections.abc import Callable


def lazy_names(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the imports in the stub beside its `__init__.py`."""
    stub = ast.parse(pkgutil.get_data(package, "__init__.pyi") or b"")  # also from a zip file
    homes = {
        name.name: str(line.module) for line in stub.body if isinstance(line, ast.ImportFrom) for name in line.names
    }

    def find(name: str) -> object:
        if name not in homes:
            is_offline = package == "streamssm" and name in importlib.import_module("streamssm.offline").__all__
            hint = f"; it is streamssm.offline.{name}" * is_offline
            raise AttributeError(f"module {package!r} has no attribute {name!r}{hint}")
        if homes[name] == package:
            value = importlib.import_module(f"{package}.{name}")
        else:
            value = getattr(__import__(homes[name], fromlist=[name]), name)
        setattr(sys.modules[package], name, value)
        return value

    return find, lambda: sorted(homes), sorted(homes)
