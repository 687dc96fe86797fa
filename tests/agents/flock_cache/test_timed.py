"""`flock-cache` on a clock: what a byte costs, whom it reports to, and whom it asks."""

import math
from dataclasses import replace

import numpy as np
import pytest

import edgeflock
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache.congestion import Pace
from edgeflock.agents.policies.flock_cache.costs import PER_BYTE, costs_of, peers_to_tell
from edgeflock.model.timing import Fetches, Timing
from support.worlds import make_world

PACE = np.tile([0.5, 0.1], (4, 1))
"""The seconds that a byte takes from the origin, and from a peer."""


def first_of_a_line(origin_bandwidth=math.inf, link_bandwidth=math.inf, **prices):
    links = [(site, site + 1, 2, 1) for site in range(3)]
    cover = [[site] for site in range(4)]
    objective = {"name": "traffic", "latency_limit": 9, "response_price": 1, **prices}
    world = make_world([5] * 4, links, cover, [1], **objective)
    network = replace(world.network, bandwidth=np.full(3, link_bandwidth))
    timing = Timing(100.0, 0, origin_bandwidth)
    around = Neighbourhood(replace(world, network=network, timing=timing), 0)
    return around, around.nearby(4)


def test_a_byte_costs_its_time_once_for_each_link_that_it_crosses():
    costs = costs_of(*first_of_a_line(cloud_cost=0, link_cost=0), PACE)
    assert costs.serving[PER_BYTE, :, 0] == pytest.approx([0, 0.1, 0.2, 0.3, 0.5])


def test_a_fetch_ahead_pays_for_the_route_that_it_will_take():
    free = costs_of(*first_of_a_line(cloud_cost=0, link_cost=0), PACE)
    assert free.fetching[1:] == pytest.approx([0.5] * 4)
    cheaper_from_peers = costs_of(*first_of_a_line(cloud_cost=1, link_cost=0), PACE)
    assert cheaper_from_peers.fetching[1:] == pytest.approx([0.1, 0.2, 0.3, 1.5])


@pytest.mark.parametrize(("size", "told"), [(10, [1, 2, 3]), (30, [1, 2]), (50, [1]), (200, [])])
def test_reports_go_as_far_as_a_tenth_of_a_slot_allows(size, told):
    assert peers_to_tell(*first_of_a_line(), 0.1, size).tolist() == told


def limit_after(paces, idle_slots=0, **prices):
    """`paces` is by source. Sites 1 to 3 are 2, 4 and 6 away. Idle, theirs is 0.02 and -1's 0.1."""
    around, near = first_of_a_line(10, 50, **{"cloud_cost": 0, "link_cost": 0} | prices)
    pace, source = Pace(), np.repeat(list(paces), 100)
    seconds = np.repeat(list(paces.values()), 100)
    pace.learn(Fetches.of(0 * source, source, np.ones(len(source)), seconds), around, near)
    for _ in range(idle_slots):
        pace.learn(Fetches.of([0], [-1], [1], [0.1]), around, near)
    return pace.lookup_limit(around, near)


@pytest.mark.parametrize(
    ("paces", "asked"),
    [
        ({-1: 0.1, 1: 0.02, 2: 0.02, 3: 0.02}, [2, 4, 6]),
        # The links are busy 60% of the time, so two cost 0.05 × 1.6, and three 0.05 × 2.2.
        ({-1: 0.1, 1: 0.05, 2: 0.05, 3: 0.05}, [2, 4]),
        ({-1: 0.1, 1: 0.2, 2: 0.02, 3: 0.02}, []),
        # The origin's link runs at half speed, so one more byte on it costs 0.4.
        ({-1: 0.2, 1: 0.2, 2: 0.2, 3: 0.2}, [2, 4]),
    ],
)
def test_misses_stop_short_of_the_first_peer_that_costs_more_than_the_origin(paces, asked):
    assert [latency for latency in (2, 4, 6) if latency <= limit_after(paces)] == asked


def test_slow_peers_are_asked_if_waiting_is_free_or_the_origin_is_dear_or_time_has_passed():
    slow = {-1: 0.1, 1: 0.5}
    assert limit_after(slow) < 2
    assert limit_after(slow, response_price=0) == math.inf
    assert limit_after(slow, cloud_cost=1) == math.inf
    assert limit_after(slow, idle_slots=12) == math.inf


@pytest.mark.parametrize("error", [-2e-15, 2e-15])
def test_rounding_in_mean_latencies_neither_lets_a_slow_peer_in_nor_gives_a_negative_limit(error):
    around, near = first_of_a_line(10, 50, cloud_cost=0, link_cost=0)
    near, pace = near._replace(latency=near.latency + error), Pace()
    pace.learn(Fetches.of([0, 0], [-1, 2], [100, 100], [10, 900]), around, near)
    assert 2 < pace.lookup_limit(around, near) < 4
    pace.learn(Fetches.of([0], [1], [100], [900]), around, near)
    pace.learn(Fetches.of([0], [-1], [100], [10]), around, near)
    assert 0 <= pace.lookup_limit(around, near) < 2
    thin, near = first_of_a_line(10, 1, cloud_cost=0, link_cost=0)
    assert pace.lookup_limit(thin, near._replace(latency=near.latency + error)) == 0


@pytest.mark.filterwarnings("error")
def test_a_site_that_has_long_been_idle_asks_every_peer():
    (around, near), pace = first_of_a_line(10, 50), Pace()
    pace.learn(Fetches.of([0], [1], [1e6], [9e6]), around, near)
    for _ in range(1080):
        pace.learn(Fetches.of(), around, near)
    assert pace.lookup_limit(around, near) == math.inf


@pytest.mark.medium
def test_users_wait_less_than_under_lru_alone_or_cooperating_when_links_are_thin():
    changes = ["network.sites=8", "network.users=40", "workload.slots=12", "workload.requests=800"]
    changes += ["workload.size=1MB", "workload.slot_length=10m", "run.authenticate=false"]
    changes += ["timing.latency_time=5ms", "objective.cloud_cost=0", "objective.link_cost=0"]
    changes += ["timing.link_bandwidth=150kb/s", "timing.origin_bandwidth=4Mb/s"]
    scenario = edgeflock.load("cdn", [*changes, "objective.response_price=1"])
    policies = ["flock-cache", "central-cache", "lru", "lru:cooperate=true"]
    totals = edgeflock.run(scenario, policies, engine="inline").totals
    waits = dict(totals.select("policy", "mean_response_seconds").rows())
    assert max(waits[ours] for ours in policies[:2]) < min(waits[lru] for lru in policies[2:])


@pytest.mark.medium
def test_only_a_price_on_waiting_keeps_reports_off_thin_links():
    def reports(bandwidth, price):
        changes = ["network.sites=8", "network.users=40", "workload.slots=4", "run.warmup=0"]
        changes += ["workload.requests=400", "workload.size=1kB", "run.authenticate=false"]
        changes += ["timing.latency_time=5ms", f"timing.link_bandwidth={bandwidth}"]
        changes += [f"objective.response_price={price}"]
        run = edgeflock.run(edgeflock.load("cdn", changes), "flock-cache", engine="inline")
        return run.totals["message_bytes"].item()

    assert reports("100b/s", 1) < 0.7 * min(reports("100b/s", 0), reports("1Mb/s", 1))
