"""A MkDocs hook that writes the API reference, from the packages' own lists of public names."""

import importlib
import inspect
from collections import defaultdict
from typing import Any

from mkdocs.structure.files import File

import streamssm as ssm

PACKAGES = ["", ".offline", ".io", ".runtime", ".datasets", ".integrations.plots", ".particles", ".integrations.river"]
BASES = [ssm.Filter, ssm.Family, ssm.Component]
# The title of each page, and where its names are imported from. A name goes on the first that begins its home module.
PAGES = {
    "models.components": ("Components", ""),
    "models.families": ("Families", ""),
    "models": ("Models", ""),
    "filters": ("Filters and banks", ""),
    "monitoring": ("Monitoring", ""),
    "offline": ("Offline", ".offline"),
    "io": ("Tables and formulas", ".io"),
    "runtime": ("Runtime", ".runtime"),
    "integrations.plots": ("Plots", ".plots"),
    "integrations.river": ("River", ".integrations.river"),
    "integrations.spark": ("Spark", ".integrations.spark"),
    "particles": ("Particle engine", ".particles"),
    "datasets": ("Datasets", ".datasets"),
    "core": ("Values, checkpoints and errors", ""),
}
# Results that users meet without ever naming their class, and what cannot be imported without its extra.
OTHERS = [
    "filters.learning.posterior.Posterior",
    "monitoring.report.Report",
    "monitoring.report.Reports",
    "monitoring.report.Event",
    "offline.likelihood.LogLikelihood",
    "integrations.spark.filter_stream",
    "integrations.spark.monitor_stream",
]


def public_objects() -> dict[str, Any]:
    """Each public class and function, by where it is defined. The common bases come first."""
    modules = [importlib.import_module(f"streamssm{package}") for package in PACKAGES]
    values = [*BASES, *(getattr(module, name) for module in modules for name in module.__all__)]
    return {
        f"{value.__module__.removeprefix('streamssm.')}.{value.__name__}": value
        for value in values
        if inspect.isclass(value) or inspect.isfunction(value)
    }


def entry(home: str, value: Any) -> str:
    """What a class has from one of the common bases is told there, once."""
    text = f"::: streamssm.{home}\n"
    for base in BASES:
        if inspect.isclass(value) and base in value.__mro__[1:]:
            own = [name for name in dir(value) if not hasattr(base, name) and not name.startswith("_")]
            options = f"members: {own}" if own else "members: false, inherited_members: false"
            text += f"    options: {{{options}}}\n"
    return text


def on_files(files: Any, config: Any) -> Any:
    entries = defaultdict(list)
    for home, value in (public_objects() | dict.fromkeys(OTHERS)).items():
        entries[next(start for start in PAGES if home.startswith(start))].append(entry(home, value))
    pages = {}
    for start, (title, module) in PAGES.items():
        pages[title] = f"reference/{start.rpartition('.')[2]}.md"
        content = "\n".join([f"# {title}\n\nIn `streamssm{module}`.\n", *entries[start]])
        files.append(File.generated(config, pages[title], content=content))
    config.nav.append({"API reference": [{title: path} for title, path in pages.items()]})
    return files
