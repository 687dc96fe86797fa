"""What a user's policy may do in Ray's workers: import, print, log and compute for long."""

import ctypes
import logging
import shutil
import sys

import pytest

import edgeflock
from edgeflock.runtime import ray_engine
from edgeflock.study.registry import policy_from
from support.places import FOUR_SITES

SCENARIO = FOUR_SITES / "scenario.toml"
POLICY = """
import edgeflock
import choice_of_mine

class Mine(edgeflock.SitePolicy):
    def decide(self, site):
        {}
        site.hold([choice_of_mine.item()] if site.number == 0 else [])
"""


def policy_with_modules(folder, item, late="pass"):
    (folder / "library_of_mine").mkdir(parents=True, exist_ok=True)
    (folder / "policy.py").write_text(POLICY.format(late))
    (folder / "choice_of_mine.py").write_text("from library_of_mine.items import item")
    (folder / "library_of_mine" / "items.py").write_text(
        "from .number import NUMBER\ndef item(): return NUMBER"
    )
    (folder / "library_of_mine" / "number.py").write_text(f"NUMBER = {item}")
    (folder / "late_of_mine.py").write_text(f"NUMBER = {item}")
    return policy_from(f"{folder / 'policy.py'}:Mine")


def test_modules_beside_a_policy_reach_workers_that_lack_the_files(cluster, tmp_path):
    policies = {
        "first": policy_with_modules(tmp_path / "a", 0),
        "second": policy_with_modules(tmp_path / "b", 1, "import late_of_mine"),
    }
    shutil.rmtree(tmp_path)
    result = edgeflock.run(SCENARIO, policies, actors=1)
    assert not result.failures
    assert result.placements.select("policy", "item").rows() == [("first", "d0"), ("second", "d1")]


def test_a_changed_module_makes_another_policy_and_a_clash_is_refused(tmp_path):
    old, new = (policy_with_modules(tmp_path, item, "import late_of_mine") for item in (0, 1))
    assert type(old).__module__ != type(new).__module__
    assert edgeflock.run(SCENARIO, new, engine="inline").placements["item"].to_list() == ["d1"]
    with pytest.raises(edgeflock.InputError, match="rename one of them"):
        edgeflock.run(SCENARIO, {"old": old, "new": new}, engine="inline")


def test_prints_and_logs_are_shown_with_their_site(cluster, capsys, caplog):
    class Talks(edgeflock.SitePolicy):
        def decide(self, site):
            if site.slot == 0:
                print("I am", site.number)
                logging.getLogger("mine").info("%d%%", site.number)
                logging.getLogger("mine").debug("too fine")

    class Plans(edgeflock.CentralPolicy):
        def place(self, view):
            print("slot", view.slot, end="", file=sys.stderr)
            return {}

    caplog.set_level(logging.INFO, "mine")
    edgeflock.run(SCENARIO, [Talks(), Plans()], actors=2)
    shown = capsys.readouterr()
    assert sorted(shown.out.splitlines()) == [f"[site s{n}] I am {n}" for n in range(4)]
    assert shown.err.splitlines() == [f"[coordinator] slot {n}" for n in range(4)]
    logged = sorted(text for name, _, text in caplog.record_tuples if name == "mine")
    assert logged == [f"[site s{n}] {n}%" for n in range(4)]


@pytest.mark.parametrize("deployed", [False, True])
def test_a_policy_that_holds_the_interpreter_lock_is_not_taken_for_dead(
    cluster, monkeypatch, deployed
):
    class Busy(edgeflock.SitePolicy):
        def decide(self, site):
            if site.slot == site.number == 0:
                ctypes.PyDLL(None).sleep(3)  # Unlike CDLL, it keeps the lock.

    monkeypatch.setattr(ray_engine, "SILENCE_SECONDS", 2)
    address = ray_engine.ray.get_runtime_context().gcs_address if deployed else None
    result = edgeflock.run(SCENARIO, Busy(), actors=1, address=address)
    assert (result.failures, result.summary["engine"]["recoveries"]) == ({}, 0)
