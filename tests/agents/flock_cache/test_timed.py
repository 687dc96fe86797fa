"""`flock-cache` on a clock: what it takes a byte to cost, and whom it reports to."""

from dataclasses import replace

import numpy as np
import pytest

import edgeflock
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache.costs import PER_BYTE, costs_of, peers_to_tell
from edgeflock.model.timing import Timing
from support.worlds import make_world

PACE = np.tile([0.5, 0.1], (4, 1))
"""The seconds that a byte takes from the origin, and from a peer."""


def first_of_a_line(**prices):
    links = [(site, site + 1, 2, 1) for site in range(3)]
    cover = [[site] for site in range(4)]
    objective = {"name": "traffic", "latency_limit": 9, "response_price": 1, **prices}
    world = make_world([5] * 4, links, cover, [1], **objective)
    around = Neighbourhood(replace(world, timing=Timing(100.0)), 0)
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
