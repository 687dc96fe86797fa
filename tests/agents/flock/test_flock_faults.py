import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.agents.forecast.nmf import Nmf
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock import Flock
from edgeflock.agents.policies.flock.messages import Ask, Holdings, Move, Opening
from edgeflock.agents.policies.item_values import copies
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.model.demand import Demand
from edgeflock.model.faults import Fault
from edgeflock.model.scoring.service import revenue
from edgeflock.scenario import load
from support import slow
from support.rounds import InMemorySites
from support.runs import play
from support.worlds import make_world, random_demand, random_world

seeds = st.integers(0, 10**6)


def pair():
    """Two linked sites with room for an item each. Only site 0 has users."""
    return make_world([1, 1], [(0, 1)], [[0]], [1, 1], gamma=1, cloud_cost=1, link_cost=1)


WANTED = Demand.of([0, 0], [0, 1], [9, 5])


def kinds(table):
    return {type(message) for *_, message in table.sent}


def records_are_right(table):
    for site, policy in enumerate(table.policies):
        near = ServiceArea(Neighbourhood(table.world, site)).neighbours
        if not np.array_equal(policy.holdings.held, copies(near, [table.held.at(n) for n in near])):
            return False
    return True


@given(seeds, st.sampled_from([0, 0.2, 0.7]), st.sampled_from([0, 1, 5]))
def test_any_loss_delay_or_restart_is_survived_and_mended_in_one_calm_slot(seed, loss, late):
    world = random_world(seed, sites=7, items=8, zones=10, most=6, connected=True)
    random = np.random.default_rng(seed)
    table = InMemorySites(
        world, Flock(), lambda *_: None if random.random() < loss else random.integers(late + 1)
    )
    for slot in range(3):
        down = random.integers(world.sites)
        for held in table.play(random_demand(world, seed + slot), down={down}):
            assert (held.used(world.items.size, world.sites) <= world.network.capacity).all()
        table.policies[down] = Flock()
        if random.random() < 0.5:
            table.caches[down].hold([])
    table.delay = lambda *_: 0
    table.play(random_demand(world, seed))
    assert records_are_right(table)
    table.play(random_demand(world, seed + 1))
    assert kinds(table) <= {Opening, Move}


@given(seeds, st.integers(1, 3))
def test_under_a_known_delay_revenue_still_never_falls(seed, late):
    world = random_world(seed, sites=7, items=8, zones=10, most=6, connected=True)
    table = InMemorySites(world, Flock(horizon=1), lambda *_: late)
    table.play(Demand.of())
    before, demand = table.held, random_demand(world, seed)
    earned = [revenue(world, demand, before, held) for held in table.play(demand)]
    assert earned == sorted(earned)
    assert Ask not in kinds(table)


def test_lost_demand_is_asked_for_again():
    table = InMemorySites(pair(), Flock(), lambda round, *_: None if round == 0 else 0)
    table.play(WANTED)
    assert slow.pairs(table.held) == {(0, 0), (1, 1)}


def test_a_lost_last_change_shows_in_the_next_opening():
    def lose_changes(round, sender, receiver, message):
        return None if isinstance(message, Move) and len(message.changed) else 0

    table = InMemorySites(pair(), Flock(), lose_changes)
    table.play(Demand.of([0], [0], [9]))
    assert not records_are_right(table)
    table.play(Demand.of([0], [0], [9]))
    assert Holdings in kinds(table)
    assert records_are_right(table)


def test_a_site_stands_in_for_a_silent_neighbour_and_steps_back_on_its_return():
    world = make_world([1, 1], [], [[0, 1], [1]], [1, 1], gamma=1, cloud_cost=1)
    table = InMemorySites(world, Flock(horizon=1))
    demand = Demand.of([0, 1], [0, 1], [9, 5])
    table.play(demand)
    assert slow.pairs(table.held) == {(0, 0), (1, 1)}

    # While site 0 is down, its zone's requests arrive at site 1.
    table.world = make_world([1, 1], [], [[1, 0], [1]], [1, 1], gamma=1, cloud_cost=1)
    table.play(demand, down={0})
    assert table.held.at(1).tolist() == [0]
    assert len(table.play(demand, down={0})) == 2
    assert Ask not in kinds(table)

    table.world, table.policies[0] = world, Flock(horizon=1)
    table.play(demand)
    assert slow.pairs(table.held) == {(0, 0), (1, 1)}


@pytest.fixture(scope="module")
def city():
    scenario = load("city", ["workload.slots=10"], seed=0)

    def earned(*faults):
        turns = play(
            scenario.world, scenario.workload, {"flock": Flock()}, forecaster=Nmf(), faults=faults
        )
        return np.array([turn.measures["revenue"] for turn in turns["flock"]])

    return earned, earned()


def test_it_does_not_need_the_coordinator(city):
    earned, calm = city
    assert (earned(Fault("coordinator-down", 0, 10)) == calm).all()


@pytest.mark.parametrize(
    "fault",
    [Fault("message-loss", 0, 10, rate=0.1), Fault("message-delay", 0, 10, rate=0.3, rounds=3)],
)
def test_it_keeps_its_revenue_over_a_poor_network(city, fault):
    earned, calm = city
    assert earned(fault).sum() >= 0.95 * calm.sum()


@pytest.mark.parametrize("kind", ["partition", "site-down"])
def test_it_recovers_when_sites_come_back(city, kind):
    earned, calm = city
    assert earned(Fault(kind, 3, 5, sites=(0, 1, 2, 3)))[7:].sum() >= 0.95 * calm[7:].sum()
