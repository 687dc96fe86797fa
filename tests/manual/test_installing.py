"""Installs the last commit outside the checkout. Its dependencies are borrowed from here."""

import json
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions

import pytest

from support.places import FOUR_SITES, TOP

PROJECT = tomllib.loads((TOP / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
SOURCES = [file for folder in FOLDERS for file in (TOP / folder).rglob("*.py")]


def call(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not (TOP / ".git").exists(), reason="this is not a git checkout")
@pytest.mark.parametrize(("source", "engine"), [("wheel", "ray"), ("git", "inline")])
def test_an_installed_copy_runs(source, engine, tmp_path, monkeypatch):
    if source == "git":  # It has the wheel's files, and that case compiles their kernels.
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    target = f"git+{TOP.as_uri()}"
    if source == "wheel":
        call("git", "clone", "--quiet", TOP, tmp_path / "clone")
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", tmp_path / "clone")
        (target,) = (tmp_path / "dist").glob("*.whl")
    venv.create(tmp_path / "env")
    python = tmp_path / "env" / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    command = python.with_name("edgeflock")
    assert str(packages) in call(python, "-c", "import edgeflock; print(edgeflock)", cwd=tmp_path)
    installed = list((packages / "edgeflock").rglob("*.py"))
    assert (
        len(installed)
        == len(
            call("git", "ls-tree", "-r", "--name-only", "HEAD", *FOLDERS, cwd=TOP).split(".py\n")
        )
        - 1
    )
    call(command, "check", "city", cwd=tmp_path)
    options = ["--policy", "none", "--engine", engine, "--actors", "1", "--json", "--out", "out"]
    shown = call(command, "run", FOUR_SITES / "scenario.toml", *options, cwd=tmp_path)
    assert json.loads(shown)["policies"]["none"]["requests"] == 167
    assert "<svg" in (tmp_path / "out" / "report.html").read_text()


def test_every_import_is_a_declared_dependency():
    project = PROJECT["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["topohub"], *extras["rl"]]
    declared = {normal(re.match(r"[\w.-]+", each)[0]) for each in wanted}
    pattern = re.compile(r"^\s*(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?$)", re.M)
    imported = {a or b for file in SOURCES for a, b in pattern.findall(file.read_text())}
    providers = packages_distributions()
    outside = imported - sys.stdlib_module_names - {"edgeflock"}
    assert {normal(providers[name][0]) for name in outside} <= declared


def normal(name):
    return name.lower().replace("_", "-")
