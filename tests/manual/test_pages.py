"""The manual is run as it is written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support.places import TOP

PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]


@pytest.fixture
def shell(tmp_path):
    """Runs a command as if at the top of a checkout, with the environment activated."""
    (tmp_path / "examples").symlink_to(TOP / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(*command):
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command}\n{done.stderr}"
        return done.stdout

    return run


@pytest.mark.parametrize(
    "page", ["README.md", "docs/getting-started.md", "docs/writing-a-policy.md"]
)
def test_the_commands_and_code_of_a_page_run(page, shell):
    text = (TOP / page).read_text()
    # .ci/run calls the make targets itself.
    commands = re.findall(r"^\$ (?!make )(.+)", text, re.MULTILINE)
    assert commands
    for command in commands:
        shell("sh", "-c", command)
    for code in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        shell(sys.executable, "-c", code)


def test_every_example_runs(shell):
    policies = []
    for example in sorted((TOP / "examples").glob("*.py")):
        if named := re.search(r"--policy (\S+\.py:\w+)", example.read_text()):
            assert len(example.read_text().splitlines()) < 30
            policies += ["--policy", named[1]]
        else:
            assert shell(sys.executable, example)
    table = shell("edgeflock", "run", "city", "--engine", "inline", *policies)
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
