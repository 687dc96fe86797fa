"""Rounds, faults and overloads on the clock, in cases small enough to work out by hand."""

from dataclasses import dataclass

import numpy as np
import pytest

import edgeflock
from edgeflock.emulation.clock.flow_records import MOST_FLOWING
from edgeflock.emulation.clock.links import MOST_SITES
from edgeflock.model.faults import Fault
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.message import encode
from edgeflock.study.registry import policy_from
from support.events import play_states
from support.runs import last_state
from support.timed import at_times, timed
from support.worlds import make_world


def two_sites(sizes=(100,), **clock):
    """A link of latency 1 joins them, and the origin is 5 away."""
    world = make_world([1000, 1000], [(0, 1)], [[0], [1]], sizes, cloud_latency=5, name="traffic")
    return timed(world, **clock)


def waits(folder, world, workload, policy, **plan):
    policy = policy_from(policy) if isinstance(policy, str) else policy
    states, events = play_states(folder, world, workload, {"p": policy}, **plan)
    return events.filter(action="serve")["response_seconds"].to_list(), states["p"]


def test_a_hundred_users_of_one_cold_item_all_wait_for_one_transfer(tmp_path):
    world = two_sites(latency=0.1, origin=50)
    seconds, state = waits(tmp_path, world, at_times([1.0] * 100, 0, 0), "lru")
    totals = state.totals(world)
    assert seconds == [pytest.approx(1 + 2)] * 100
    assert (totals["delayed_hits"], totals["origin_bytes"]) == (99, 100)


@dataclass
class Both(edgeflock.CentralPolicy):
    def place(self, view):
        return {0: [0], 1: [0]}


def test_a_site_keeps_its_old_placement_until_its_order_comes(tmp_path):
    world = two_sites(latency=0.1, origin=1e12, slot=100)
    control = ControlTime(100, 0.1, 0, 0, coordinator_latency=20)
    # The call, the report and the order take 2 s each, and the fetch 1 s more.
    workload = at_times([3.0, 6.5, 8.0], 0, 0, slot=100)
    seconds, state = waits(tmp_path, world, workload, Both(), control=control)
    assert seconds == pytest.approx([1, 0.5, 0], abs=1e-6)
    assert state.sums["control_seconds"] == pytest.approx(6)
    assert state.sums["origin_bytes"] == 300


class Filler(edgeflock.Message):
    text: bytes


class Talks(edgeflock.SitePolicy):
    """In slot 1, site 0 sends a message, on which site 1 takes item 1."""

    uses_demand = False
    message = Filler(bytes(200))

    def decide(self, site):
        if site.number == 0:
            site.hold([0])
            if site.slot:
                site.send([1], self.message)
        elif (yield edgeflock.Wait.MAIL):
            site.hold([1])


def test_a_message_shares_its_link_with_content(tmp_path):
    world, size = two_sites([1000, 1], bandwidth=100), len(encode(Talks.message))
    control = ControlTime(10, 0, 0, 0, 0)
    seconds, state = waits(tmp_path, world, at_times([10.0], 1, 0), Talks(), control=control)
    assert state.sums["control_seconds"] == pytest.approx(size / 50)
    assert seconds == [pytest.approx((1000 + size) / 100)]
    assert state.clock_totals.link_bytes[0] == pytest.approx(1000 + size)


def test_rounds_that_outlast_the_slot_end_with_it(tmp_path):
    world = two_sites([1, 1], bandwidth=1)
    workload = at_times([0.0], 0, 0, slots=3)
    _, state = waits(tmp_path, world, workload, Talks(), control=ControlTime(10, 0, 0, 0, 0))
    assert state.sums["control_seconds"] == 10
    assert state.clock_totals.link_bytes[0] == pytest.approx(2 * len(encode(Talks.message)))


def test_a_transfer_that_loses_its_path_starts_again_from_the_origin(tmp_path):
    world = two_sites(origin=100, bandwidth=10)
    workload, cut = (
        at_times([0.0, 5.0], [0, 1], 0, slots=2),
        (Fault("link-down", 1, 2, links=(0,)),),
    )
    seconds, state = waits(tmp_path, world, workload, "lru:cooperate=true", faults=cut)
    assert seconds == pytest.approx([1, 5 + 1])
    assert (state.sums["origin_bytes"], state.clock_totals.link_bytes[0]) == (200, 50)


class Watches(edgeflock.SitePolicy):
    uses_demand = False

    def __deepcopy__(self, _):
        return self

    def decide(self, site):
        fetched = site.fetched
        columns = fetched.source, fetched.transfers, fetched.size, fetched.seconds
        self.seen[site.slot, site.number] = np.column_stack(columns).tolist()


def test_a_site_learns_at_the_next_slot_what_its_transfers_took():
    policy, workload = Watches(), at_times([0.0, 0.0], 1, [0, 1], slots=2)
    policy.seen = {}
    last_state(two_sites([100, 100], origin=50), workload, policy)
    assert policy.seen == {(0, 0): [], (0, 1): [], (1, 0): [], (1, 1): [[-1, 2, 200, 8]]}


def flood(requests, start):
    """From `start` on, site 1 is asked for two new items a second, each a second's worth."""
    world = two_sites(np.full(requests, 100), origin=100, slot=1e5)
    workload = at_times(start + np.arange(requests) / 2, 1, np.arange(requests), 1e5)
    return last_state(world, workload, policy_from("none"))


def test_an_overload_is_dated_from_when_the_link_became_full():
    assert flood(100, start=7).timeline.usage["overloaded_at"].tolist() == [
        *[np.inf] * 3,
        7,
        *[np.inf] * 2,
    ]
    assert np.isinf(flood(8, start=7).timeline.usage["overloaded_at"]).all()


def test_too_many_transfers_stop_the_policy_with_the_link_and_the_time():
    _, why = flood(2 * MOST_FLOWING, start=7).failure
    assert "the link from the origin to 's1' has been overloaded since 7 s" in why


def test_too_many_sites_are_refused():
    world = timed(make_world([1] * (MOST_SITES + 1), [], [[0]], [1]))
    with pytest.raises(edgeflock.InputError, match="at most 5,000 sites"):
        last_state(world, at_times([0.0], 0, 0), policy_from("lru"))


def test_a_site_that_passes_an_item_on_has_it_before_a_slow_neighbour_does(tmp_path):
    world = two_sites([1000], origin=1000, bandwidth=10)
    workload = at_times([0.0, 5.0], [0, 1], 0)
    seconds, _ = waits(tmp_path, world, workload, "lru:route=shield,shield=s1")
    assert seconds == pytest.approx([100, 0])


def test_a_fill_that_a_failure_broke_off_is_made_when_the_site_is_back(tmp_path):
    class AtSiteOne(edgeflock.SitePolicy):
        def decide(self, site):
            site.hold([0] * site.number)

    world, down = two_sites(origin=8), (Fault("site-down", 1, 2, sites=(1,), keep_cache=True),)
    seconds, state = waits(tmp_path, world, at_times([45.0], 0, 0), AtSiteOne(), faults=down)
    assert (seconds, state.sums["hits"]) == ([0], 1)


def test_one_request_can_begin_two_transfers(tmp_path):
    """Site 2 serves the user through site 1, while site 0, which has no link, renews its copy."""
    world = timed(make_world([1, 0, 1], [(1, 2)], [[0, 1], [2]], [1]), origin=1, ttl=5)
    workload = at_times([0.0, 8.0, 11.0], [0, 1, 0], 0)
    _, state = waits(tmp_path, world, workload, "lru:cooperate=true")
    assert (state.sums["origin_bytes"], state.sums["peer_bytes"]) == (3, 1)


def test_a_link_that_was_full_until_a_slot_ended_is_not_overloaded_by_a_later_burst():
    world = two_sites([1] * 12, origin=8, slot=100)
    workload = at_times([99.875, *[150] * 11], 0, np.arange(12), slot=100)
    assert np.isinf(
        last_state(world, workload, policy_from("none")).timeline.usage["overloaded_at"]
    ).all()
