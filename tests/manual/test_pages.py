"""The manual's commands and code run, and its links lead somewhere."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from support.places import TOP, edgeflock

PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]


# What a command does is tested elsewhere. Here it has only to run, so it gets few slots.
SHORT = ["--set", "workload.slots=6", "--set", "workload.requests=500"]
TAKE_A_SCENARIO = ("run", "sweep", "size", "compare", "forecast")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """As if at the top of a checkout, with the environment activated."""
    (tmp_path / "examples").symlink_to(TOP / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def run_line(line):
    program, *words = shlex.split(line)
    if program == "edgeflock" and not set(line) & set("|>*"):
        done = edgeflock(*words, *(SHORT if words[0] in TAKE_A_SCENARIO else ()))
    else:
        done = subprocess.run(["sh", "-c", line], capture_output=True, text=True)
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout


@pytest.mark.medium
@pytest.mark.parametrize(
    "page", ["README.md", "docs/getting-started.md", "docs/writing-a-policy.md"]
)
def test_the_commands_and_code_of_a_page_run(page, checkout):
    text = (TOP / page).read_text()
    # .ci/run calls the make targets itself.
    commands = re.findall(r"^\$ (?!make )(.+)", text, re.MULTILINE)
    assert commands
    for command in commands:
        run_line(command)
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        Path("snippet.py").write_text(code)
        runpy.run_path("snippet.py", run_name="__main__")


@pytest.mark.medium
def test_every_example_runs(checkout, monkeypatch, capsys):
    monkeypatch.syspath_prepend(TOP / "examples")
    monkeypatch.delitem(sys.modules, "my_policy", raising=False)
    policies = ""
    for example in sorted((TOP / "examples").glob("*.py")):
        if named := re.search(r"--policy \S+\.py:\w+", example.read_text()):
            assert len(example.read_text().splitlines()) < 50
            policies += f" {named[0]}"
        elif named := re.search(r"edgeflock forecast .+", example.read_text()):
            assert example.name in run_line(named[0])
        else:
            runpy.run_path(str(example), run_name="__main__")
            assert capsys.readouterr().out
    table = run_line(f"edgeflock run city --engine inline{policies}")
    assert "MyPolicy" in table
    assert "GoodNeighbour" in table


@pytest.mark.parametrize("page", [*PAGES, TOP / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_path_that_contributing_names_exists():
    paths = re.findall(r"`([\w.]+/[\w./]*)`", (TOP / "CONTRIBUTING.md").read_text())
    assert len(paths) > 10
    assert [path for path in paths if not (TOP / path).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
