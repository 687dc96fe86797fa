from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.item_values import Shortlist, copies
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand
from edgeflock.model.world import World
from support import slow
from support.worlds import make_world, random_demand, random_placement, random_world

seeds = st.integers(0, 10**6)


def with_own_limits(world, seed):
    limits = np.random.default_rng(seed).choice([0, 1, 2, 2.5], len(world.items))
    items = replace(world.items, latency_limit=limits)
    return World.of(world.network, world.cover, items, world.objective)


def around(area, placement):
    return copies(area.neighbours, [placement.at(site) for site in area.neighbours])


@given(seeds, st.sampled_from([0, 0.006, 0.02]))
def test_marginal_values_equal_the_slow_twin(seed, link_cost):
    world = random_world(seed, sites=7, items=5, zones=9, link_cost=link_cost, size_unit=2)
    world = with_own_limits(world, seed)
    demand = random_demand(world, seed)
    before, now = random_placement(world, seed), random_placement(world, seed + 1)
    for site in range(world.sites):
        area = ServiceArea(Neighbourhood(world, site))
        shortlist = Shortlist(area, [demand], before.at(site), around(area, before))
        values = dict(zip(shortlist.items, shortlist.values(around(area, now)), strict=True))
        for item in range(len(world.items)):
            with_it, without = (
                slow.revenue(world, demand, slow.pairs(before), held)
                for held in (slow.pairs(now) | {(site, item)}, slow.pairs(now) - {(site, item)})
            )
            if item in values:
                assert values[item] == pytest.approx(with_it - without, abs=1e-12)
            elif world.items.size[item] <= world.network.capacity[site]:
                assert with_it - without <= 1e-12


@given(seeds)
def test_being_neighbours_is_mutual(seed):
    world = random_world(seed, sites=9, zones=9)
    pairs = {(a, b) for a in range(9) for b in ServiceArea(Neighbourhood(world, a)).neighbours}
    assert pairs == {(b, a) for a, b in pairs}


def test_a_site_at_the_limit_is_not_told_the_demand():
    world = make_world([1] * 3, [(0, 1), (1, 2)], [[0]], [1])
    area = ServiceArea(Neighbourhood(world, 0))
    assert area.neighbours.tolist() == [1, 2]
    assert area.interested(Demand.of([0], [0], [5])).tolist() == [True, False]


def test_the_shortlist_does_not_grow_with_the_catalogue():
    world = make_world([3], [], [[0]], [1] * 5000, cloud_cost=0)
    demand = Demand.of(np.zeros(5000), np.arange(5000), np.arange(1, 5001))
    shortlist = Shortlist(ServiceArea(Neighbourhood(world, 0)), [demand], ints([7]), ints())
    assert shortlist.items.tolist() == [7, *range(4936, 5000)]
