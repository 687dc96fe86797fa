"""What holds for any run, on the inline engine."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgeflock.agents.policy import SitePolicy
from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.crypto.handshake import HandshakeServer
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Demand, Requests
from edgeflock.protocol.message import encode
from edgeflock.protocol.slot import Open, Place
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan
from edgeflock.runtime.router import MessageRouter
from edgeflock.study.registry import POLICIES, forecaster_from, policy_from
from support import slow
from support.runs import play, untimed
from support.worlds import Listed, make_world, random_workload, random_world

seeds = st.integers(0, 10**6)
few = settings(max_examples=12)
PLACING = ("flock", "planner", "ol-medc", "st-medc", "dca", "none")


def named(*names):
    return {name: policy_from(name) for name in names}


def setting(seed, **options):
    world = random_world(seed, sites=6, items=7, zones=9, most=6, **options)
    return world, random_workload(world, seed, slots=5, rows=50)


def asking(*rows):
    """One slot's requests, from (zone, item, count); a zone is one user."""
    zone, item, count = (ints(column) for column in zip(*rows, strict=True))
    return Requests(zone, zone, item, count)


@few
@given(seeds, st.booleans())
def test_scores_equal_the_slow_twin_and_no_site_is_over_capacity(seed, observed):
    world, workload = setting(seed)
    forecaster = None if observed else forecaster_from("nmf")
    for turns in play(world, workload, named(*PLACING), forecaster=forecaster).values():
        for turn in turns:
            asked = workload.requests(turn.slot)
            demand = Demand.of(asked.zone, asked.item, asked.count)
            before, held = slow.pairs(turn.before), slow.pairs(turn.held)
            far = [
                slow.distance(world, *row, held) for row in zip(asked.zone, asked.item, strict=True)
            ]
            hit = np.array(far) <= 2
            assert (turn.held.used(world.items.size, world.sites) <= world.network.capacity).all()
            assert turn.measures["revenue"] == pytest.approx(
                slow.revenue(world, demand, before, held)
            )
            assert turn.measures["hits"] == asked.count[hit].sum()
            latency = np.average(np.where(hit, far, 20), weights=asked.count)
            assert turn.measures["mean_latency"] == pytest.approx(latency)


@few
@given(seeds, st.integers(0, 4))
def test_under_forecast_a_slots_requests_change_no_placement_up_to_it(seed, slot):
    world, workload = setting(seed)
    changed = list(workload.listed)
    changed[slot] = random_workload(world, seed + 1).requests(0)
    policies, forecaster = named(*PLACING, "ip-medc"), forecaster_from("nmf")
    first, second = (
        play(world, each, policies, forecaster=forecaster) for each in (workload, Listed(changed))
    )
    for label in policies:
        for a, b in zip(first[label][: slot + 1], second[label], strict=False):
            assert a.held == b.held


@few
@given(seeds)
def test_a_decentralized_policy_sends_the_coordinator_nothing(seed):
    heard = []

    def listening(self, round, inbox, tick=Coordinator.tick):
        heard.extend(inbox)
        return tick(self, round, inbox)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Coordinator, "tick", listening)
        play(*setting(seed), named("dca", "flock", "st-medc"), forecaster=forecaster_from("nmf"))
    assert set(heard) == {2}


@settings(max_examples=4)
@given(seeds)
def test_results_do_not_depend_on_authentication_or_on_the_other_policies(seed):
    world, workload = setting(seed)
    options = {"forecaster": forecaster_from("nmf")}
    alone = play(world, workload, named("flock"), authenticate=True, **options)
    together = play(world, workload, named("lru", "dca", "flock"), **options)
    assert untimed(alone)["flock"] == untimed(together)["flock"]


def test_each_user_signs_once_at_each_site_and_is_logged_by_public_key(monkeypatch):
    admitted = []
    admit = HandshakeServer.admit
    monkeypatch.setattr(
        HandshakeServer, "admit", lambda *given: admitted.append(1) or admit(*given)
    )
    world = make_world([1, 1], [], [[0], [1], [0]], [1])
    engine = InlineEngine()
    slots = [asking((0, 0, 2), (1, 0, 1)), asking((0, 0, 1), (2, 0, 1))]
    play(world, Listed(slots), named("dca"), engine, authenticate=True)
    assert len(admitted) == 3
    assert [len(key) for key in engine.host.agents[0].log.users] == [32, 32]


def test_an_agent_logs_no_request_outside_a_session():
    engine = InlineEngine()
    world = make_world([1], [], [[0]], [1, 1])
    play(world, Listed([asking((0, 0, 1))]), named("dca"), engine, authenticate=True)
    agent = engine.host.agents[0]
    agent.open(1, {})
    agent.receive([bytes(32)], asking((0, 1, 5)), now=1)
    agent.close()
    assert (len(agent.log.users), len(agent.log.last)) == (1, 0)


class Chatty(SitePolicy):
    def decide(self, site):
        if site.number == 0:
            site.send([1, 2, 3], Open(0))
        yield None


def test_messages_count_once_for_each_receiver_and_hops_follow_the_links():
    world = make_world([1] * 4, [(0, 1), (1, 2)], [[0]], [1])
    turns = play(
        world, Listed([asking((0, 0, 9))]), {"chatty": Chatty(), **named("st-medc", "none")}
    )
    costs = {
        label: [slots[0].measures[name] for name in ("messages", "message_hops")]
        for label, slots in turns.items()
    }
    # Four calls, four reports, and a placement for the one site that has users.
    assert costs == {"chatty": [3, 3], "st-medc": [9, 9 * 20], "none": [0, 0]}
    assert turns["chatty"][0].measures["message_bytes"] == 3 * len(encode(Open(0)))


def test_repeated_batches_change_nothing(monkeypatch):
    world, workload = setting(5, connected=True)
    expected = untimed(play(world, workload, named(*PLACING)))
    seen, deliver = [], MessageRouter.deliver

    def again(self, batch):
        seen.append(batch)
        for each in reversed(seen[-6:] * 2):
            deliver(self, each)

    monkeypatch.setattr(MessageRouter, "deliver", again)
    assert untimed(play(world, workload, named(*PLACING))) == expected


class Garbled(SitePolicy):
    def decide(self, site):
        site.send([1 - site.number], Place(ints([99])))
        site.hold([] if (yield None) else [0])


def test_a_malformed_message_is_counted_and_never_reaches_the_policy():
    world = make_world([1, 1], [(0, 1)], [[0]], [1])
    (turn,) = play(world, Listed([asking((0, 0, 1))]), {"": Garbled()})[""]
    assert (len(turn.held), turn.notes) == (2, {"refused_messages": 2})


class Restless(SitePolicy):
    def decide(self, site):
        site.hold([0])
        while True:
            yield None


def test_an_exchange_that_never_ends_is_cut_off():
    world = make_world([1], [], [[0]], [1])
    assert play(world, Listed([asking((0, 0, 1))]), {"": Restless()})[""][0].measures["hits"] == 1


def test_a_per_request_cache_is_scored_from_its_events():
    world = make_world([2, 2], [(0, 1)], [[0], [1], []], [2, 2])
    slots = [asking((0, 0, 3), (0, 1, 1), (2, 0, 1)), asking((1, 1, 2), (1, 0, 1))]
    first, second = play(world, Listed(slots), named("lru:cooperate=true"))["lru:cooperate=true"]
    wanted = ("hits", "benefit", "cost", "origin_bytes")
    # Two misses that fill, two hits on an item that is gone by the end, and an uncovered user.
    assert [first.measures[name] for name in wanted] == pytest.approx([2, 4, 0.064, 6])
    # A hit one link away that fills from there, a local hit, and a miss that fills.
    assert [second.measures[name] for name in wanted] == pytest.approx([2, 3, 0.012 + 0.032, 2])


@settings(max_examples=3)
@given(seeds, st.integers(1, 3))
def test_every_policy_goes_on_from_its_saved_state_as_if_never_stopped(seed, slot):
    world, workload = setting(seed)
    plan = Plan(world, named(*POLICIES, "lru:cooperate=true"), forecaster_from("nmf"), seed, False)
    whole, resumed = (SlotLoop(plan, workload, InlineEngine()) for _ in range(2))
    whole.start()
    for _ in range(slot):
        whole.play()
    resumed.start(slot, [replace(state) for state in whole.policy_states], whole.states())
    for _ in range(slot, workload.slots):
        a, b = ({label: [turn] for label, turn in loop.play().items()} for loop in (whole, resumed))
        assert len(a) == len(plan.policies)
        assert untimed(a) == untimed(b)
