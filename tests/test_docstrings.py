"""Every public class, function and method is documented, with each of its arguments."""

import importlib
import inspect
import re

import pytest

PACKAGES = ["", ".offline", ".io", ".runtime", ".datasets", ".particles", ".integrations.plots", ".integrations.river"]


def public_objects():
    for package in PACKAGES:
        module = importlib.import_module(f"streamssm{package}")
        yield from (value for name in module.__all__ if callable(value := getattr(module, name)))


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def undocumented(value, names):
    """The names that no section lists. A docstring may point to another's, as in "As `Model.simulate`"."""
    text = inspect.getdoc(value) or ""
    if not text:
        return ["a docstring"]
    listed = re.findall(r"\w+", " ".join(re.findall(r"^([*\w, ]+?)(?: :.*)?$", text.partition("---\n")[2], re.M)))
    return [] if text.startswith("As `") else [name for name in names if name not in listed]


@pytest.mark.parametrize("value", dict.fromkeys(public_objects()), ids=lambda value: value.__name__)
def test_arguments_are_documented(value):
    if not inspect.isclass(value):
        assert undocumented(value, arguments(value)) == []
        return
    is_result = "Attributes\n---" in (inspect.getdoc(value) or "") or issubclass(value, BaseException)
    own_init = getattr(value.__init__, "__module__", "").startswith("streamssm") and not is_result
    lacking = {"__init__": undocumented(value, arguments(value.__init__) if own_init else [])}
    for name, member in inspect.getmembers(value):
        function = member.fget if isinstance(member, property) else member
        if not name.startswith("_") and inspect.isfunction(function) and function.__module__.startswith("streamssm"):
            lacking[name] = undocumented(member, arguments(function))
    assert {name: missing for name, missing in lacking.items() if missing} == {}
