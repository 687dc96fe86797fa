"""What lone LRU caches would serve at many capacities, from one pass over the requests.

At any capacity an LRU cache holds the most recently used of the items that fit in it, as many as
there is room for (Mattson et al. 1970). So one list of uses serves all capacities, and each
capacity needs only the place in it where its cache ends.
"""

import math

import numpy as np

from edgeflock.agents.policies.caches.lru import Lru
from edgeflock.model.arrays import SLACK, Floats, Ints, floats, ints
from edgeflock.model.kernel import kernel
from edgeflock.runtime.plan import Policy
from edgeflock.scenario import Scenario
from edgeflock.study.registry import described

MOST_ROWS = 50_000_000
"""The pass holds about 60 bytes a row. Longer runs are replayed, a slot at a time."""


def is_lone_lru(policy: Policy) -> bool:
    return type(policy) is Lru and described(policy) == described(Lru())


def lru_curve(scenario: Scenario, capacities: list[float]) -> list[dict[str, float]] | None:
    """The measures of `lru` at each capacity, or None if only a replay can tell them.

    That is so under faults or a clock, and where several sites cover a user: a miss may then be
    served by another site.
    """
    world, warmup = scenario.world, scenario.settings.run.warmup
    if scenario.faults or world.timing or (np.diff(world.cover.start) > 1).any():
        return None
    arrival_site, slots, rows = world.homes().astype(np.min_scalar_type(-world.sites)), [], 0
    for slot in range(scenario.workload.slots):
        requests = scenario.workload.requests(slot)
        if (rows := rows + len(requests)) > MOST_ROWS:
            return None
        scored = requests.count * (slot >= warmup)
        columns = arrival_site[requests.zone], requests.item, scored
        slots.append([column[requests.count > 0] for column in columns])
    site, item, count = map(np.concatenate, zip(*slots, strict=True))
    del slots
    size = world.items.size
    all_requests, all_bytes = float(count.sum()), float(count @ size[item])

    # Requests that reach no site come first, and are left out: they miss at every capacity.
    order = np.argsort(site, kind="stable")
    start = np.searchsorted(site[order], np.arange(world.sites + 1))
    # In a unit so fine that sizes are whole, millions of evictions add up exactly.
    room = np.minimum(floats(capacities), size.sum() * 2) + SLACK
    unit = 2.0 ** (60 - math.frexp(room.max())[1])
    whole = ints(np.ceil(np.minimum(size, 2 * room.max()) * unit))
    hits = _hits(ints(start), item[order], count[order], size, whole, ints(room * unit))
    return [
        {
            "bill": (all_bytes - hit_bytes) * world.origin_price,
            "hit_ratio": hit_count / (all_requests or 1),
            "byte_hit_ratio": hit_bytes / (all_bytes or 1),
            "mean_latency": (all_requests - hit_count)
            * world.objective.cloud_latency
            / (all_requests or 1),
            "origin_bytes": all_bytes - hit_bytes,
        }
        for hit_count, hit_bytes in hits.tolist()
    ]


@kernel
def _hits(
    start: Ints, item: Ints, count: Ints, size: Floats, whole: Ints, capacity: Ints
) -> Floats:
    """For each capacity, the hits and their bytes. Rows are site after site, from `start`.

    A row whose `count` is 0 is in the warm-up: it changes the caches, and is not counted.
    """
    sums = np.zeros((len(capacity), 2))
    last = np.full(len(size), -1)
    # For each row, the size of its item, until the item is used again.
    held = np.zeros(len(item), np.int64)
    for site in range(len(start) - 1):
        oldest = np.full(len(capacity), start[site])
        used = np.zeros(len(capacity), np.int64)
        for row in range(start[site], start[site + 1]):
            before, needed = last[item[row]], whole[item[row]]
            last[item[row]], held[row] = row, needed
            if before >= 0:
                held[before] = 0
            for c in range(len(capacity)):
                if needed > capacity[c]:
                    continue
                missed = before < oldest[c]
                if missed:
                    used[c] += needed
                    while used[c] > capacity[c]:
                        if held[oldest[c]] <= capacity[c]:
                            used[c] -= held[oldest[c]]
                        oldest[c] += 1
                hit_count = max(count[row] - missed, 0)
                sums[c, 0] += hit_count
                sums[c, 1] += hit_count * size[item[row]]
    return sums
