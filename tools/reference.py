"""A MkDocs hook that writes the API reference, from the packages' own lists of public names."""

import importlib
import inspect
import re
from collections import defaultdict
from typing import Any

import griffe
from mkdocs.structure.files import File

PACKAGES = ["", ".offline", ".datasets", ".integrations.plots", ".particles", ".integrations.river"]
# A name goes on the page of the first of these that begins the name of its module.
PAGES = {
    "models.components": "Components",
    "models.families": "Families",
    "models": "Models",
    "filters": "Filters and banks",
    "monitoring": "Monitoring",
    "offline": "Offline",
    "integrations.plots": "Plots",
    "integrations.river": "River",
    "integrations.spark": "Spark",
    "particles": "Particle engine",
    "datasets": "Datasets",
    "errors": "Errors",
}
# Results that users meet without ever naming their class, and what cannot be imported without its extra.
OTHERS = [
    "filters.output.RunResult",
    "filters.learning.posterior.Posterior",
    "monitoring.report.Report",
    "monitoring.report.Reports",
    "monitoring.report.Event",
    "offline.smoothed.SmoothResult",
    "offline.likelihood.LogLikelihood",
    "integrations.spark.filter_stream",
    "integrations.spark.monitor_stream",
]


def public_names() -> dict[str, str]:
    """Where each public object is defined, and what users call it."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"streamssm{package}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                prefix = package.replace("integrations.plots", "plots")
                names[f"{value.__module__.removeprefix('streamssm.')}.{value.__name__}"] = f"ssm{prefix}.{name}"
    return names | {home: home.rpartition(".")[2] for home in OTHERS if home not in names}


def on_files(files: Any, config: Any) -> Any:
    entries = defaultdict(list)
    for home, name in public_names().items():
        title = next(title for start, title in PAGES.items() if home.startswith(start))
        entries[title].append(f"::: streamssm.{home}\n    options: {{heading: {name}, toc_label: {name}}}\n")
    pages = {title: f"reference/{title.split()[0].lower()}.md" for title in PAGES.values()}
    for title, path in pages.items():
        files.append(File.generated(config, path, content="\n".join([f"# {title}\n", *entries[title]])))
    config.nav.append({"API reference": [{title: path} for title, path in pages.items()]})
    return files


class FenceExamples(griffe.Extension):
    """Markdown would read a doctest's `>>>` as a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^>>>.*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value, flags=re.M)
