"""Every policy that has a name runs under every objective and demand, on both engines."""

from itertools import cycle, product
from math import isfinite

import numpy as np
import pytest

from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.runtime.ray_engine import RayEngine
from edgeflock.study.registry import POLICIES, forecaster_from, policy_from
from support.places import TOP
from support.runs import kept, play, untimed
from support.worlds import Listed, make_world, random_workload

DEMANDS = ["observed", "forecast"]
PURSUE_TRAFFIC = {"flock", "central-flock", "planner"}


def awkward_world(objective, **prices):
    """It has an island, a site without room, an uncovered zone and an item that fits nowhere."""
    links = [(0, 1), (1, 2, 0.5, 2), (2, 3)]
    cover = [[0], [1, 0], [2], [3, 2], [4], [4, 0], []]
    size, limits = [1, 2, 0.5, 1, 9], [2, 3, 1, 0, 2]
    return make_world([3, 0, 2, 1.5, 1], links, cover, size, limits, name=objective, **prices)


def run_all(world, demand, engine=None, workload=None):
    policies = {name: policy_from(name) for name in POLICIES}
    policies["tedc-ga"] = policy_from("tedc-ga:population=4,generations=3")
    forecaster = forecaster_from("nmf") if demand == "forecast" else None
    workload = workload or random_workload(world, 0, slots=3)
    return play(world, workload, policies, engine, forecaster=forecaster)


def placements(turns):
    return {name: [turn.held for turn in slots] for name, slots in turns.items()}


@pytest.mark.parametrize("demand", DEMANDS)
def test_only_traffic_changes_placements_and_only_those_of_its_own_policies(demand):
    runs = {objective: run_all(awkward_world(objective), demand) for objective in SCORINGS}
    world, usual = awkward_world("revenue"), placements(runs["revenue"])
    for objective, turns in runs.items():
        differing = {name for name, placed in placements(turns).items() if placed != usual[name]}
        assert differing == (PURSUE_TRAFFIC if objective == "traffic" else set())
        for name, slots in turns.items():
            assert all(isfinite(value) for turn in slots for value in turn.measures.values())
            assert (slots[-1].measures["hits"] > 0) == (name != "none"), name
            used = slots[-1].held.used(world.items.size, world.sites)
            assert np.all(used <= world.network.capacity)


@pytest.mark.parametrize("objective", SCORINGS)
def test_free_prices_and_a_slot_without_requests(objective):
    prices = dict.fromkeys(["gamma", "cloud_cost", "link_cost", "storage_cost", "miss_cost"], 0)
    world = awkward_world(objective, **prices)
    busy = random_workload(world, 0).requests(0)
    turns = run_all(world, "observed", workload=Listed([busy, busy.take(slice(0))]))
    assert all(isfinite(turn.measures["score"]) for slots in turns.values() for turn in slots)


@pytest.fixture(scope="module")
def engine(cluster):
    with kept(RayEngine(actors=2)) as engine:
        yield engine


# Only `traffic` changes what agents do, so the other objectives take turns at the two demands.
@pytest.mark.parametrize(
    ("objective", "demand"),
    sorted({*zip(SCORINGS, cycle(DEMANDS)), *product(["traffic"], DEMANDS)}),
)
def test_ray_gives_what_inline_gives(engine, demand, objective):
    world = awkward_world(objective)
    assert untimed(run_all(world, demand, engine)) == untimed(run_all(world, demand))


def test_the_manual_lists_every_policy():
    page = (TOP / "docs" / "policies.md").read_text()
    assert [name for name in POLICIES if f"`{name}`" not in page] == []
