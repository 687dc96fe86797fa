import json
import sys
import threading

import numpy as np
import pytest

import edgeflock as api
from edgeflock.study.registry import policy_from
from support.places import FOUR_SITES, edgeflock

SCENARIO = FOUR_SITES / "scenario.toml"
FAULTY = """
from edgeflock import CentralPolicy, SitePolicy

class Raises(CentralPolicy):
    def __init__(self, at=1):
        self.at = at

    def place(self, view):
        return {0: [1 // (self.at - view.slot) * 0]}

class Overfills(SitePolicy):
    def decide(self, site):
        site.hold([2] if site.slot == 3 else [])
"""


@pytest.mark.parametrize("engine", ["inline", "ray"])
def test_a_failing_policy_is_named_with_its_slot_and_the_others_are_kept(engine, tmp_path):
    (tmp_path / "mine.py").write_text(FAULTY)
    policies = ["mine.py:Raises:at=2", "mine.py:Overfills", "st-medc"]
    options = [word for policy in policies for word in ("--policy", policy)]
    done = edgeflock(
        "run", SCENARIO, *options, "--engine", engine, "--actors", 1, "--json", cwd=tmp_path
    )
    assert done.returncode == 1
    assert "'mine.py:Raises:at=2' failed in slot 2: ZeroDivisionError" in done.stderr
    assert "(mine.py, line 9)" in done.stderr
    assert "'mine.py:Overfills' failed in slot 3: ValueError: it overfills site 's1'" in done.stderr
    assert "Traceback" not in done.stderr
    totals = json.loads(done.stdout)["policies"]
    assert {label: measured["benefit"] for label, measured in totals.items()} == {"st-medc": 254}


class Returns(api.CentralPolicy):
    def __init__(self, value):
        self.value = value

    def place(self, view):
        return self.value


@pytest.mark.parametrize(
    ("value", "why"),
    [
        (None, "must return a Placement"),
        ({9: [0]}, "sites are numbered from 0 to 3"),
        ({0: [3]}, "items are numbered from 0 to 2"),
        ({3: [2]}, "overfills site 's3'"),
    ],
)
def test_an_impossible_placement_is_explained(value, why):
    result = api.run(SCENARIO, {"mine": Returns(value), "none": "none"}, engine="inline")
    assert why in result.failures["mine"]
    assert result.totals["policy"].to_list() == ["none"]


def test_a_policy_whose_state_cannot_be_saved_still_runs(tmp_path):
    policy = Returns({0: [2]})
    policy.model = object()
    result = api.run(SCENARIO, policy, engine="inline", out=tmp_path)
    assert result.slots["policy"].to_list() == ["Returns"] * 4
    assert api.Result.read(tmp_path).placements.rows() == [("Returns", 0, "s0", "d2", "add")]


def test_an_installed_package_adds_a_policy_by_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "plugged.py").write_text(FAULTY)
    about = tmp_path / "plugged-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: plugged\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[edgeflock.policies]\nplug = plugged:Raises\n")
    monkeypatch.syspath_prepend(tmp_path)
    options = ["--policy", "plug:at=9", "--engine", "inline", "--json"]
    done = edgeflock("run", SCENARIO, *options, cwd=tmp_path)
    assert json.loads(done.stdout)["policies"]["plug:at=9"]["hits"] > 0


def test_an_episode_earns_what_the_same_policy_earns_in_a_run():
    policy = policy_from("ol-medc:k=4")
    with api.Episode(SCENARIO) as episode:
        benefits = [episode.step(policy.place(episode.view))["benefit"] for _ in range(4)]
        assert episode.view is None
    assert benefits == [54, 69, 27, 67]


def test_an_episode_refuses_to_overfill_and_can_be_left_early():
    with api.Episode(SCENARIO) as episode:
        episode.step({})
    assert episode.view is None
    with pytest.raises(api.RunError, match="overfills site 's3'"):
        api.Episode(SCENARIO).step({3: [2]})


def test_every_public_name_exists():
    assert all(getattr(api, name) is not None for name in api.__all__)


class Does(api.SitePolicy):
    def __init__(self, act):
        self.act = act

    def decide(self, site):
        return self.act(site)


class DoesCentrally(api.CentralPolicy):
    def __init__(self, act):
        self.act = act

    def place(self, view):
        self.act(view)
        return {}


@pytest.mark.parametrize(
    ("policy", "why"),
    [
        (Does(lambda site: site.demand.count.fill(0)), "read-only"),
        (Does(lambda site: site.neighbourhood.items.size.fill(0)), "read-only"),
        (Does(lambda site: [0]), "Call site.hold"),
        (Does(lambda site: site.hold([True, False])), "by number"),
        (Does(lambda site: site.send([0], "hello")), "expects a Message"),
        (Does(lambda site: sys.exit(0)), "SystemExit"),
        (DoesCentrally(lambda view: view.world.reach.value.fill(0)), "read-only"),
        (DoesCentrally(lambda view: view.notes.update(status="optimal")), "'status' must be"),
    ],
)
def test_a_slip_in_one_policy_is_named_and_changes_no_other(policy, why):
    result = api.run(SCENARIO, {"mine": policy, "st-medc": "st-medc"}, engine="inline")
    assert why in result.failures["mine"]
    assert result.totals["benefit"].to_list() == [254]


def test_writing_to_held_changes_no_cache():
    policy = Does(lambda site: site.hold([0]) or site.held.fill(2))
    assert set(api.run(SCENARIO, policy, engine="inline").placements["item"]) == {"d0"}


def test_a_placement_may_come_in_any_order():
    unsorted = api.Placement(np.array([3, 0]), np.array([0, 2]))
    placed = api.run(SCENARIO, Returns(unsorted), engine="inline").placements
    assert placed.select("site", "item").rows() == [("s0", "d2"), ("s3", "d0")]


def test_a_policy_that_cannot_be_copied_is_refused():
    with pytest.raises(api.InputError, match="Returns cannot be copied"):
        api.run(SCENARIO, Returns(threading.Lock()), engine="inline")
