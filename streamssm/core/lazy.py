"""Public names that are imported at first use, so that a program pays only for the parts it runs."""

import ast
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def lazy_names(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, from the imports in the stub beside its `__init__.py`."""
    stub = ast.parse(Path(file).with_name("__init__.pyi").read_bytes())
    homes = {
        name.name: str(line.module) for line in stub.body if isinstance(line, ast.ImportFrom) for name in line.names
    }

    def find(name: str) -> Any:
        if name not in homes:
            is_offline = package == "streamssm" and name in find("offline").__all__
            hint = f"; it is streamssm.offline.{name}" * is_offline
            raise AttributeError(f"module {package!r} has no attribute {name!r}{hint}")
        if homes[name] == package:
            value = importlib.import_module(f"{package}.{name}")
        else:
            value = getattr(__import__(homes[name], fromlist=[name]), name)
        setattr(sys.modules[package], name, value)
        return value

    return find, lambda: sorted(homes), sorted(homes)
