from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock import Flock
from edgeflock.agents.policies.flock.messages import Move, Opening
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import revenue
from edgeflock.model.solvers.horizon import Horizon
from support import slow
from support.rounds import InMemorySites
from support.worlds import make_world, random_demand, random_world

seeds = st.integers(0, 10**6)


def crowded(seed, items=10):
    """Most sites share users with most others, and want the same items."""
    return random_world(seed, sites=9, items=items, zones=14, most=6, connected=True)


def fits(world, placement):
    return (placement.used(world.items.size, world.sites) <= world.network.capacity).all()


@given(seeds)
def test_the_planned_revenue_never_falls_and_every_round_fits(seed):
    world = crowded(seed)
    table = InMemorySites(world, Flock(least_gain=0))
    lookaheads = [Horizon() for _ in range(world.sites)]
    for slot in range(4):
        before, demand = table.held, random_demand(world, seed + slot)
        placements = [before, *table.play(demand)]
        homes = world.homes()[demand.zone]
        planned = Demand.total(o.weigh(demand.where(homes == s)) for s, o in enumerate(lookaheads))
        assert all(fits(world, placement) for placement in placements)
        for old, new in pairwise(placements):
            if old != new:
                assert revenue(world, planned, before, new) > revenue(world, planned, before, old)


@given(seeds)
def test_the_exchange_ends_by_itself_where_no_site_can_gain_alone(seed):
    world = crowded(seed, items=5)
    table = InMemorySites(world, Flock(rounds=250, horizon=1, least_gain=0))
    table.play(random_demand(world, seed + 1))
    before, demand = table.held, random_demand(world, seed)
    assert len(table.play(demand)) < 40
    reached = revenue(world, demand, before, table.held)
    for site, room in enumerate(world.network.capacity):
        others = table.held.where(table.held.site != site)
        for items in (c for k in range(6) for c in combinations(range(5), k)):
            if world.items.size[list(items)].sum() <= room:
                instead = others | Placement.from_sites({site: items})
                assert revenue(world, demand, before, instead) <= reached + 1e-9


@given(seeds, st.integers(2, 6))
def test_stopped_at_any_budget_it_is_valid_and_the_records_stay_right(seed, rounds):
    world = crowded(seed)
    table = InMemorySites(world, Flock(rounds=rounds, horizon=1))
    for slot in range(3):
        before, demand = table.held, random_demand(world, seed + slot)
        placements = table.play(demand)
        assert len(placements) <= rounds + 2
        assert fits(world, table.held)
        assert revenue(world, demand, before, table.held) >= revenue(world, demand, before, before)
        assert {type(message) for *_, message in table.sent} <= {Opening, Move}


@given(seeds)
def test_messages_go_only_to_the_neighbourhood(seed):
    world = random_world(seed, sites=20, items=6, zones=20, connected=True)
    table = InMemorySites(world, Flock())
    table.play(random_demand(world, seed))
    for _, sender, receiver, message in table.sent:
        near = Neighbourhood(world, sender)
        assert receiver in near.peers or receiver in near.suppliers
        if isinstance(message, Opening) and len(message.zone):
            paths = slow.paths(world, "latency")[receiver]
            covering = world.cover.take(np.unique(message.zone)).column
            assert min(paths[site] for site in covering) < world.objective.latency_limit


def test_of_two_claims_on_one_item_the_larger_wins_and_the_other_site_takes_the_next():
    world = make_world([1, 1], [(0, 1)], [[0], [1]], [1, 1], gamma=1, cloud_cost=4, link_cost=1)
    table = InMemorySites(world, Flock(horizon=1))
    placements = table.play(Demand.of([0, 1, 0, 1], [0, 0, 1, 1], [5, 1, 1, 2]))
    assert [slow.pairs(placement) for placement in placements[1:4]] == [
        set(),
        {(0, 0)},
        {(0, 0), (1, 1)},
    ]


def test_sites_that_share_users_move_at_once_on_different_items():
    sites = range(6)
    world = make_world([1] * 6, list(combinations(sites, 2)), [[s] for s in sites], [1] * 6)
    placements = InMemorySites(world, Flock()).play(Demand.of(sites, sites, [50] * 6))
    assert slow.pairs(placements[2]) == {(site, site) for site in sites}


def test_a_transfer_that_one_slot_cannot_pay_for_is_made_for_the_horizon():
    world, demand = make_world([1], [], [[0]], [1]), Demand.of([0], [0], [1])
    for policy, held in (Flock(horizon=1), [0, 0, 0]), (Flock(), [0, 1, 1]):
        sites = InMemorySites(world, policy)
        # One request is too little to go by.
        assert [len(sites.play(demand)[-1]) for _ in held] == held


def test_an_item_without_demand_stays_until_its_room_is_needed():
    table = InMemorySites(make_world([2], [], [[0]], [1, 1, 2]), Flock(horizon=1))
    held = [table.play(Demand.of([0], [item], [50]))[-1].item.tolist() for item in range(3)]
    assert held == [[0], [0, 1], [2]]


def test_under_steady_demand_only_the_openings_are_sent():
    world = crowded(1)
    table = InMemorySites(world, Flock())
    rounds = [len(table.play(random_demand(world, 1))) for _ in range(6)]
    assert rounds[0] > 4
    assert rounds[-1] == 2
    assert {type(message) for *_, message in table.sent} == {Opening}


@pytest.mark.parametrize(
    ("key", "value"),
    [("rounds", 1), ("rounds", 251), ("horizon", 0.5), ("horizon", np.nan), ("least_gain", -1)],
)
def test_a_bad_parameter_is_refused_by_name(key, value):
    with pytest.raises(ValueError, match=key):
        Flock(**{key: value})
