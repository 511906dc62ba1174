"""The examples in the manual and in docstrings run."""

import doctest
import importlib
import re
import tomllib
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = [*(ROOT / "streamssm").rglob("*.py"), *(ROOT / "particles").glob("*.py")]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("streamssm",) * (parts[0] == "particles") + parts).removesuffix(".__init__")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.stem
)
def test_page(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "manual"}
    for block in BLOCK.finditer(text):
        exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec"), namespace)


@pytest.mark.parametrize("name", sorted({module_name(path) for path in SOURCES if ">>>" in path.read_text("utf-8")}))
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert result.attempted and not result.failed


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors_of(page):
    titles = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^a-z0-9_ -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_column_has_a_header(page):
    headers = re.findall(r"^(\|.*)\n\|[-|: ]+$", prose_of(page), re.MULTILINE)
    assert [header for header in headers if re.search(r"\| *\|", header)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_install_commands_name_a_checkout_and_its_extras(page):
    """The package is in no registry, so its name alone would find nothing there, or another's package."""
    text, project = page.read_text("utf-8"), tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert not re.search(r"pip install ['\"]?streamssm(?!\S* @)", text)
    extras = {extra for group in re.findall(r"pip install '\.\[(.*?)\]'", text) for extra in group.split(",")}
    assert extras <= set(project["optional-dependencies"])
