import shutil

import pytest
import ray

import edgeflock as api
from edgeflock.study.sweep.cell import pack, play_packed
from edgeflock.study.sweep.design import design
from support.places import FOUR_SITES, TOP
from support.sweeps import SMALL, trouble, untimed


def test_a_packed_sweep_needs_neither_the_files_nor_the_users_code(cluster, tmp_path):
    folder = shutil.copytree(FOUR_SITES, tmp_path / "gone")
    shutil.copy(TOP / "examples" / "my_policy.py", folder)
    shutil.copy(folder / "items.csv", folder / "other.csv")
    vary = ["workload.items=items.csv,other.csv", "MyPolicy.loyalty=0,9"]
    scenario, policies = api.load(folder), ["my_policy.py:MyPolicy", "dca"]
    expected = api.sweep(scenario, vary, policies, repeats=1, engine="inline").runs["score"][-2]
    planned = design(scenario, vary, 1, policies)
    packed, (*_, last) = pack(planned), planned.cells()
    shutil.rmtree(folder)
    _, outcomes = ray.get(ray.remote(play_packed).remote(packed, last))
    assert outcomes[last[0]]["score"] == pytest.approx(expected)


def test_a_worker_that_dies_once_changes_nothing(cluster, tmp_path):
    (trigger := tmp_path / "trigger").touch()
    policies = [trouble(tmp_path, what="die-once", trigger=trigger), "lru"]
    arguments = api.load("city", SMALL), {"network.sites": [4, 5]}, policies
    result = api.sweep(*arguments, repeats=2, jobs=1)
    assert not trigger.exists()
    assert untimed(result) == untimed(api.sweep(*arguments, repeats=2, engine="inline"))


def test_a_policy_that_kills_its_worker_fails_alone(cluster, tmp_path):
    policies = {"killer": trouble(tmp_path, what="die"), "lru": "lru"}
    result = api.sweep(api.load("city", SMALL, seed=1), ["network.sites=5,4"], policies, repeats=1)
    (failure,) = result.failures
    assert failure.startswith("killer (network.sites=5, seed 1) failed: its worker died")
    assert result.runs["policy"].to_list() == ["lru", "killer", "lru"]
