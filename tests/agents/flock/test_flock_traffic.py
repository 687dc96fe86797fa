"""Under `traffic`, what `flock`, its twin and `planner` maximise is what the referee scores."""

from itertools import chain

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock import Flock
from edgeflock.agents.policies.item_values import Shortlist, copies
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.coordinator.policies.central_flock import CentralFlock
from edgeflock.coordinator.policies.planner import Planner
from edgeflock.coordinator.policies.planner.candidates import candidates_in
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.model.placement import Placement
from support.runs import play
from support.worlds import Listed, make_world, random_placement, random_workload, random_world

seeds = st.integers(0, 10**6)
prices = st.sampled_from([(1, 0.125, 0), (0, 0, 1), (1, 0.6, 0.1)])


class Fixed(CentralPolicy):
    def __init__(self, *placements):
        self.placements = placements

    def place(self, view):
        return self.placements[view.slot]


def drawn(seed, prices):
    names = ("cloud_cost", "link_cost", "latency_price")
    terms = dict(zip(names, prices, strict=True))
    world = random_world(seed, 5, 3, 7, 9, connected=True, name="traffic", size_unit=2, **terms)
    requests = random_workload(world, seed, 1).requests(0)
    return world, requests, Demand.of(requests.zone, requests.item, requests.count)


def refereed_gains(world, requests, before, now, pairs):
    """By how much each pair of a site and an item lowers the score of `now`, after `before`."""
    roomy = world.with_capacity(np.full(world.sites, 99.0))
    alone = [Placement.of([site], [item]) for site, item in pairs]
    placements = chain.from_iterable((now - copy, now | copy) for copy in alone)
    policies = {str(n): Fixed(before, placement) for n, placement in enumerate(placements)}
    played = play(roomy, Listed([requests] * 2), policies) if policies else {}
    scores = np.array([slots[1].measures["score"] for slots in played.values()])
    return scores[::2] - scores[1::2]


@settings(max_examples=12)
@given(seeds, prices)
def test_an_items_value_to_a_site_is_the_fall_in_the_referees_score(seed, prices):
    world, requests, demand = drawn(seed, prices)
    before, now = random_placement(world, seed), random_placement(world, seed + 1)
    values = {}
    for site in range(world.sites):
        area = ServiceArea(Neighbourhood(world, site))
        old, new = (
            copies(area.neighbours, [held.at(other) for other in area.neighbours])
            for held in (before, now)
        )
        shortlist = Shortlist(area, [demand], before.at(site), old)
        shortlist.values(old)
        values |= {
            (site, i): v for i, v in zip(shortlist.items, shortlist.values(new), strict=True)
        }
    gains = refereed_gains(world, requests, before, now, values)
    assert list(values.values()) == pytest.approx(gains, abs=1e-6)


@settings(max_examples=12)
@given(seeds, prices)
def test_a_candidates_gain_to_the_planner_is_the_fall_in_the_referees_score(seed, prices):
    world, requests, demand = drawn(seed, prices)
    region, nothing = np.arange(world.sites) < 3, Placement.of()
    found = candidates_in(world, region, demand, nothing, nothing)
    gains = refereed_gains(world, requests, nothing, nothing, zip(*found[:2], strict=True))
    assert found.alone == pytest.approx(gains, abs=1e-5)


@pytest.mark.parametrize("policy", [Flock(), CentralFlock(), Planner()])
@pytest.mark.parametrize(("objective", "held"), [("revenue", [0]), ("traffic", [0, 1])])
def test_a_large_file_is_worth_its_room_only_under_traffic(policy, objective, held):
    world = make_world([2000], [], [[0]], [1, 1000], name=objective)
    requests = Requests(ints([0, 0]), ints([0, 0]), ints([0, 1]), ints([9, 2]))
    assert play(world, Listed([requests]), {"it": policy})["it"][0].held.item.tolist() == held


@pytest.mark.parametrize("policy", [Flock(), CentralFlock(), Planner()])
def test_a_site_exactly_at_the_latency_limit_is_used(policy):
    world = make_world([0, 1], [(0, 1)], [[0]], [1], name="traffic", latency_limit=1)
    requests = Requests(ints([0]), ints([0]), ints([0]), ints([5]))
    assert play(world, Listed([requests]), {"it": policy})["it"][0].held == Placement.of([1], [0])
