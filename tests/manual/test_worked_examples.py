"""The output that the guides show is what their examples print."""

import re
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from edgeflock import cli
from support.places import TOP

GUIDES = [
    "architecture",
    "caches",
    "forecasting",
    "getting-started",
    "inputs",
    "movement",
    "objectives",
    "papers",
    "performance",
    "planner",
    "policies",
    "reports",
    "scenarios",
    "sizing",
    "sweeps",
    "timing",
    "writing-a-cache",
]


@pytest.fixture(autouse=True)
def at_the_top_of_a_checkout(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(TOP / "examples")
    monkeypatch.chdir(tmp_path)


def printed(command):
    program, *arguments = shlex.split(command)
    if program != "edgeflock":
        return subprocess.check_output([program, *arguments], text=True)
    done = CliRunner().invoke(cli.build(), arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def untimed(command, output):
    """The words of each line, without the last column where that is a time."""
    time = r"\d+\.\d\d$" if command.startswith("edgeflock forecast") else r"\d+\.\d+ s$"
    return [re.sub(time, "", line.rstrip()).split() for line in output.rstrip().splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("guide", GUIDES)
def test_a_guides_commands_print_what_it_shows(guide):
    text = (TOP / "docs" / f"{guide}.md").read_text()
    examples = re.findall(r"^\$ (.+)\n((?:(?!\$ |```).*\n)+)", text, re.MULTILINE)
    assert examples
    for command, shown in examples:
        output = printed(command)
        expected, found = untimed(command, shown), untimed(command, output)
        if expected[-1] == ["..."]:
            expected, found = expected[:-1], found[: len(expected) - 1]
        assert found == expected, f"$ {command}\n{output}"


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["writing-a-policy", "writing-a-cache", "learning"])
def test_a_guides_first_program_prints_what_it_shows(guide):
    text = (TOP / "docs" / f"{guide}.md").read_text()
    code, shown = re.search(r"```python\n([^`]*)```\n\n```text\n([^`]*)```", text).groups()
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == shown
