"""The kernels of `flock-cache` against its plain twin: every fill and eviction must agree."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache import FlockCache
from edgeflock.agents.policies.flock_cache.constants import FOREVER
from edgeflock.agents.policies.flock_cache.costs import costs_of
from edgeflock.agents.policies.flock_cache.plain import PlainSite
from edgeflock.model.events import RequestBatch
from edgeflock.model.timing import Fetches, Timing
from support.worlds import make_world

SITES, ITEMS, SLOTS, SLOT_SECONDS = 6, 160, 9, 100.0
CASES = {
    "bill and latency": {"cloud_cost": 1, "link_cost": 0.1, "latency_price": 0.2},
    "latency": {"cloud_cost": 0, "link_cost": 0, "latency_price": 1},
    "timed": {"cloud_cost": 0.1, "link_cost": 0.01, "response_price": 1},
}


def changes_of(changes):
    return list(zip(changes.item.tolist(), changes.fill.tolist(), strict=True))


def requests_at(random, site, slot):
    """Skewed demand with bursts. One site scans in slot 3, and all items change in slot 6."""
    if (site, slot) == (0, 3):
        return np.arange(80, 20, -1).repeat([1] * 59 + [2]) - 1
    item = random.zipf(1.25, random.integers(0, 9 * (site + 1))) % (ITEMS // 2)
    return np.repeat(item, random.choice([1, 1, 2], len(item))) + ITEMS // 2 * (slot >= 6)


@pytest.mark.medium
@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_the_kernels_decide_as_the_plain_twin_does(seed, case):
    random, timed = np.random.default_rng(seed), case == "timed"
    # Unequal sizes and distances leave no ties in worth, which the two may break differently.
    size = random.uniform(1, 4, ITEMS)
    lifetime = random.choice([30.0, 250.0, FOREVER], ITEMS) if timed else np.full(ITEMS, FOREVER)
    links = [(random.integers(b), b, *[random.uniform(1, 2)] * 2) for b in range(1, SITES)]
    cover, room = [[site] for site in range(SITES)], [9, 12, 14, 16, 20, 24]
    world = make_world(room, links, cover, size, name="traffic", latency_limit=9, **CASES[case])
    if timed:
        world = replace(world, timing=Timing(SLOT_SECONDS, 0.02, origin_bandwidth=2.0))
    caches, twins = [FlockCache() for _ in room], []
    for site, cache in enumerate(caches):
        cache.start(around := Neighbourhood(world, site))
        costs = costs_of(around, around.nearby(SITES))
        twins.append(PlainSite(site, room[site], costs, SLOT_SECONDS if timed else 1))

    fetched_ahead = doubts = scans = 0
    for slot in range(SLOTS):
        opened = SimpleNamespace(slot=slot, fetched=Fetches.of())
        reports, plain = [c.open_slot(opened) for c in caches], [t.report() for t in twins]
        for site, (cache, twin) in enumerate(zip(caches, twins, strict=True)):
            for sender, report in enumerate(reports):
                assert cache.pool.collect(sender, report)
            expected = twin.open_slot(slot, plain)
            assert changes_of(cache.prefetch()) == expected
            fetched_ahead += len(expected)

            item = requests_at(random, site, slot)
            time = np.sort(slot + random.random(len(item))) * SLOT_SECONDS * timed
            times = (time, lifetime[item]) if timed else ()
            batch = RequestBatch(item, size[item], np.ones(len(item), np.int64), *times)
            expected = []
            for id, at in zip(item.tolist(), time.tolist(), strict=True):
                expected += twin.request(id, size[id], at or slot, lifetime[id])
                doubts, scans = doubts + twin.doubting, scans + (twin.unused_fills > room[site])
            assert changes_of(cache.serve(batch)) == expected
    assert min(fetched_ahead, doubts, scans) > 0
