import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import edgeflock
from edgeflock.agents.policy import SitePolicy, Wait
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import Fault
from edgeflock.protocol.slot import Open
from edgeflock.study.registry import forecaster_from, policy_from
from support.runs import play, random_faults
from support.worlds import Listed, make_world, random_workload, random_world

# s0 - s1 - s2, with one user whom s0 and, further off, s1 cover.
LINE = make_world([1, 1, 1], [(0, 1), (1, 2)], [[0, 1]], [1])
STEADY = Listed([Requests(ints([0]), ints([0]), ints([0]), ints([10]))] * 4)


class At(SitePolicy):
    def __init__(self, *sites):
        self.sites = sites

    def decide(self, site):
        if site.number in self.sites:
            site.hold([0])


def column(turns, name):
    return [turn.measures[name] for turn in turns]


@pytest.mark.parametrize(("keep_cache", "refill"), [(False, 0.016), (True, 0)])
def test_a_site_that_is_down_serves_nothing_and_comes_back_as_told(keep_cache, refill):
    fault = Fault("site-down", 1, 3, sites=(0,), keep_cache=keep_cache)
    turns = play(LINE, STEADY, {"": At(0)}, faults=(fault,))[""]
    assert column(turns, "hits") == [10, 0, 0, 10]
    assert column(turns, "cost") == [0.016, 0, 0, refill]
    assert [len(turn.held) for turn in turns] == [1, 0, 0, 1]


def test_users_of_a_site_that_is_down_turn_to_another_that_covers_them():
    faults = (Fault("site-down", 1, 3, sites=(0,)),)
    turns = play(LINE, STEADY, {"": policy_from("lru")}, faults=faults)[""]
    # s0 comes back empty, but s1 covers the user too, and has the item by then.
    assert column(turns, "hits") == [9, 9, 10, 10]


@pytest.mark.parametrize(
    "fault", [Fault("link-down", 1, 2, links=(1,)), Fault("partition", 1, 2, sites=(2,))]
)
def test_routing_follows_the_damaged_network(fault):
    turns = play(LINE, STEADY, {"": At(2)}, faults=(fault,))[""]
    assert column(turns, "benefit") == [10, 0, 10, 10]


class Everywhere(CentralPolicy):
    """Fills every site in even slots, and empties it in odd ones."""

    def place(self, view):
        view.notes["capacity"] = view.world.network.capacity.sum()
        return {site: [0] for site in range(3) if view.slot % 2 == 0}


def test_a_site_that_hears_nothing_keeps_what_it_holds():
    faults = Fault("partition", 1, 2, sites=(2,)), Fault("coordinator-down", 3, 4)
    turns = play(LINE, STEADY, {"": Everywhere()}, faults=faults)[""]
    assert [turn.held.site.tolist() for turn in turns] == [[0, 1, 2], [2], [0, 1, 2], [0, 1, 2]]
    assert [turn.notes.get("capacity") for turn in turns] == [3, 2, 3, None]


class Listener(SitePolicy):
    """Site 0 sends 1,000 messages. Site 1 holds an item for each that comes in `round`."""

    def __init__(self, round):
        self.round = round

    def decide(self, site):
        for number in range(1000 * (site.number == 0)):
            site.send([1], Open(number))
        while True:
            envelopes = yield Wait.MESSAGE
            if site.round == self.round:
                site.hold(letter.message.slot for letter in envelopes)


def test_messages_are_lost_and_delayed_at_their_rates():
    world = make_world([1000, 1000], [(0, 1)], [[0]], [1] * 1000)
    faults = Fault("message-loss", 0, 1, rate=0.2), Fault("message-delay", 0, 1, rate=0.5, rounds=3)
    listeners = {round: Listener(round) for round in (1, 2, 4)}
    turns = play(world, Listed(STEADY.listed[:1]), listeners, faults=faults)
    heard = [len(slots[0].held) for slots in turns.values()]
    assert heard == [pytest.approx(400, abs=50), 0, pytest.approx(400, abs=50)]
    assert turns[1][0].measures["messages"] == 1000


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_no_fault_overfills_a_site_or_loses_a_request(seed):
    world = random_world(seed, sites=6, items=7, zones=9, most=6)
    workload = random_workload(world, seed, slots=6)
    names = ("flock", "planner", "ol-medc", "dca", "sieve:cooperate=true")
    policies = {name: policy_from(name) for name in names}
    options = {"faults": random_faults(world, seed, 6), "forecaster": forecaster_from("nmf")}
    for turns in play(world, workload, policies, **options).values():
        for turn in turns:
            assert (turn.held.used(world.items.size, world.sites) <= world.network.capacity).all()
            assert turn.measures["requests"] == workload.requests(turn.slot).count.sum()


def test_without_the_coordinator_flock_goes_on_and_centralized_placements_stand_still():
    policies = ["flock", "planner", "ol-medc"]
    calm = ["workload.slots=8", "run.authenticate=false"]
    down = [*calm, 'faults=[{kind="coordinator-down", start=3, end=8}]']
    before, after = (
        edgeflock.run(edgeflock.load("city", each), policies, engine="inline")
        for each in (calm, down)
    )
    late = [result.placements.filter(result.placements["slot"] >= 3) for result in (before, after)]
    assert [set(rows["policy"]) for rows in late] == [set(policies), {"flock"}]
    assert np.array_equal(before.totals["revenue"][:1], after.totals["revenue"][:1])
