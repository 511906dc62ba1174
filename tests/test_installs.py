"""A wheel and an install from git each run outside the checkout, on the dependencies that the tests have."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.test_docs import ROOT, SOURCES, module_name

pytestmark = pytest.mark.slow


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments), "--no-deps"], check=True)


def run(site, folder, *arguments):
    """Runs Python with only `site` ahead of the dependencies, and compiled code kept in `folder`."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(folder / "cache"), "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done


def test_a_wheel_runs_the_demo_where_it_cannot_write(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("streamssm", "particles"):  # without the link, on which nothing may depend
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", "particles"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip("wheel", source, "--wheel-dir", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    shipped = zipfile.ZipFile(wheel).namelist()
    assert not [name for name in shipped if not name.startswith("streamssm")]
    assert {module_name(ROOT / name) for name in shipped if name.endswith(".py")} == set(map(module_name, SOURCES))
    assert {f"streamssm/service/page/{file.name}" for file in (ROOT / "streamssm/service/page").iterdir()} <= {*shipped}
    pip("install", wheel, "--target", site, "--no-compile")
    for package in [file.parent for file in site.rglob("__init__.py")]:
        (package / "__pycache__").touch()  # a file in the folder's place stops even root from writing there
    assert str(site) in run(site, tmp_path, "-c", "import streamssm.particles as p; print(p.__file__)").stdout
    demo = run(site, tmp_path, "-m", "streamssm", "demo")
    assert "-633.4646" in demo.stdout and "NYSE" in demo.stdout
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_an_install_from_git_runs(tmp_path):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is not a git checkout")
    pip("install", f"git+{ROOT.as_uri()}", "--target", tmp_path / "site")
    code = "import streamssm as s; print(s.particles.__file__, s.particles.ess([1, 1]), len(s.datasets.nile().y))"
    file, ess, rows = run(tmp_path / "site", tmp_path, "-c", code).stdout.split()
    assert (file.startswith(str(tmp_path)), ess, rows) == (True, "2.0", "100")
