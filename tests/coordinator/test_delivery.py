"""Reports and orders over a network that loses messages."""

import pytest

from edgeflock.coordinator.coordinator import Coordinator
from edgeflock.coordinator.policies.central_flock import CentralFlock
from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.arrays import ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import Fault
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.state import pack_state, unpack_state
from support.runs import play
from support.worlds import Listed, make_world

SITES, SLOTS = 12, 10
WORLD = make_world([1] * SITES, [], [[site] for site in range(SITES)], [1] * SLOTS)
# Every site is asked for item n in slot n, so every site needs an order in every slot.
MOVING = Listed(
    [
        Requests(ints(range(SITES)), ints(range(SITES)), ints([n] * SITES), ints([99] * SITES))
        for n in range(SLOTS)
    ]
)


class Follows(CentralPolicy):
    def place(self, view):
        return {site: [view.slot] for site in range(SITES) if site not in view.silent}


def obeyed(turn):
    return int((turn.held.item == turn.slot).sum())


def policies():
    return {"any": Follows(), "twin": CentralFlock(horizon=1)}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "fault",
    [Fault("message-loss", 0, SLOTS, rate=0.4), Fault("message-delay", 0, SLOTS, rounds=5)],
)
def test_every_site_reports_and_gets_its_order_in_every_slot(fault, seed):
    for turns in play(WORLD, MOVING, policies(), faults=(fault,), seed=seed).values():
        assert [obeyed(turn) for turn in turns] == [SITES] * SLOTS


def test_on_a_sound_network_a_site_costs_three_messages():
    # A call, a report and an order; or for the twin a report, an order and its acknowledgement.
    for turns in play(WORLD, MOVING, policies()).values():
        assert {turn.measures["messages"] for turn in turns} == {3 * SITES}


def test_the_twin_has_no_more_rounds_than_flock():
    late = (Fault("message-delay", 0, SLOTS, rounds=3),)
    twins = {rounds: CentralFlock(rounds, horizon=1) for rounds in (6, 8)}
    played = play(WORLD, MOVING, twins, faults=late)
    assert [obeyed(turns[-1]) for turns in played.values()] == [0, SITES]


def test_a_site_that_is_gone_is_waited_for_once_and_is_heard_when_it_returns():
    gone = (Fault("partition", 1, 4, sites=(0,)),)
    journey = ControlTime(1e6, 1, 0, 0, coordinator_latency=1)
    played = play(WORLD, MOVING, policies(), faults=gone, control=journey)
    for turns, journeys in zip(played.values(), (3, 2), strict=True):
        waits = [turn.measures["control_seconds"] for turn in turns[:5]]
        assert waits[1] > journeys
        assert [waits[0], *waits[2:]] == pytest.approx([journeys] * 4)
        assert [obeyed(turn) for turn in turns[:5]] == [SITES, *[SITES - 1] * 3, SITES]


def test_what_it_has_learnt_of_the_network_survives_a_checkpoint():
    first, second = (Coordinator(WORLD, {0: Follows()}, True) for _ in range(2))
    first.open(0, [0])
    for round in range(20):
        first.tick(round, {})
    second.restore(unpack_state(pack_state(first.state())))
    assert second.state()[0][1].unreachable == set(range(SITES))
