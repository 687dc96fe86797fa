"""`edgeflock check` and `edgeflock init`, as a user calls them."""

import os

import pytest

from support.places import edgeflock


def test_a_new_scenario_checks_without_ray_and_is_never_overwritten(tmp_path):
    assert edgeflock("init", "town", cwd=tmp_path).returncode == 0
    timed = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    checked = edgeflock("check", "town/scenario.toml", cwd=tmp_path, env=timed)
    assert checked.returncode == 0 and "12,000 in 12 slots" in checked.stdout
    imported = {line.split("|")[-1].strip() for line in checked.stderr.splitlines()}
    assert "polars" in imported and "ray" not in imported
    assert "warning: " not in checked.stderr
    (tmp_path / "town" / "scenario.toml").write_text("mine")
    assert edgeflock("init", "town", cwd=tmp_path).returncode == 2
    assert (tmp_path / "town" / "scenario.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("override", "said"), [("run.policies=flok", "'flock'"), ("run.\x1b[2J=1", r"run.\x1b[2J")]
)
def test_a_mistake_is_one_line_and_exit_2(override, said):
    done = edgeflock("check", "city", "--set", override)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert said in done.stderr


def test_names_stay_text_in_the_terminal(tmp_path):
    (tmp_path / "sites.csv").write_text("id,\x1b[1m\n<script>,1\n=1+1,1\n[red]é\x1b[2J,1\n")
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = edgeflock("check", "--set", "network.sites=sites.csv", cwd=tmp_path, env=ascii_only)
    assert r"<script>, =1+1, [red]\xe9\x1b[2J" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr
