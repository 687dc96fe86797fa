"""What a new user meets: the starter policy, a first mistake, a long wait and Ctrl-C."""

import json
import re
import shlex
import time

import pytest
from typer.testing import CliRunner

import edgeflock
from edgeflock import cli
from edgeflock.cli import progress
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.compiler import compile_time
from edgeflock.study import run
from support.places import FOUR_SITES

SCENARIO = FOUR_SITES / "scenario.toml"
MISTAKE = """from edgeflock import CentralPolicy, Message, SitePolicy
class Hello(Message):
    item: int
class Mine({}):
    def {}(self, site):
        {}
"""


def command(*words):
    return CliRunner().invoke(cli.build(), list(map(str, words)))


def test_init_writes_policies_that_run_and_overwrites_none(tmp_path):
    assert command("init", tmp_path).exit_code == 0
    policies = [f"{tmp_path / 'policy.py'}:{name}" for name in ("MyPolicy", "MyCentralPolicy")]
    result = edgeflock.run(SCENARIO, policies, engine="inline")
    assert not result.failures
    assert result.totals["benefit"].min() > 0
    (tmp_path / "scenario.toml").unlink()
    (tmp_path / "policy.py").write_text("mine")
    assert command("init", tmp_path).exit_code == 0
    assert (tmp_path / "policy.py").read_text() == "mine"


@pytest.mark.parametrize(
    ("method", "body", "expected", "line"),
    [
        ("decide", "site.send([0], {'item': 1})", "expects a Message, and got {'item': 1}", 6),
        ("decide", "site.send(0, Hello(1))", "as a list, such as [3]", 6),
        ("decide", "site.send([4], Hello(1))", "sites are numbered from 0 to 3", 6),
        ("decide", "site.send([0], Hello([1, 2]))", "Hello.item expects int, and got [1, 2]", 6),
        ("decide", "site.hold(1)", "as a list, such as [3]", 6),
        ("decide", "return [1]", "Call site.hold(items)", 5),
        ("place", "return [1]", "must return a Placement", 5),
        ("place", "return {0: 1}", "as a list, such as [3]", 5),
    ],
)
def test_a_mistake_names_the_users_line_and_what_was_expected(
    tmp_path, method, body, expected, line
):
    base = "SitePolicy" if method == "decide" else "CentralPolicy"
    (tmp_path / "mine.py").write_text(MISTAKE.format(base, method, body))
    result = edgeflock.run(SCENARIO, f"{tmp_path / 'mine.py'}:Mine", engine="inline")
    (failure,) = result.failures.values()
    assert expected in failure
    assert failure.endswith(f"(mine.py, line {line})")


def test_a_pipe_gets_lines_while_nothing_advances_and_kernels_compile(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.05)
    shown, deadline = "", time.monotonic() + 30
    # A worker holds this lock while it compiles.
    with compile_time._lock_file(), progress.watching("town", 10):
        while "compiling" not in shown and time.monotonic() < deadline:
            time.sleep(0.02)
            shown += capsys.readouterr().err
    assert re.match(r"town: starting\ntown: starting, compiling kernels .*\(\d+ s\)\n", shown)


def test_ctrl_c_prints_a_command_that_resumes_with_the_same_actors(tmp_path, monkeypatch):
    play, run_in, actors = SlotLoop.play, run.run_in, []

    def interrupted(loop):
        if loop.slot == 2 and len(actors) == 1:
            raise KeyboardInterrupt
        return play(loop)

    def recorded(*arguments):
        actors.append(arguments[-1].actors)
        return run_in(*arguments)

    monkeypatch.setattr(SlotLoop, "play", interrupted)
    monkeypatch.setattr(run, "run_in", recorded)
    out = tmp_path / "my run"
    first = command("run", SCENARIO, "--engine", "inline", "--actors", 3, "--out", out)
    assert first.exit_code == 130
    again = command(*shlex.split(re.search("To go on: edgeflock (.*)", first.stderr)[1]))
    assert (again.exit_code, actors) == (0, [3, 3])
    assert json.loads((out / "summary.json").read_text())["engine"]["name"] == "inline"
