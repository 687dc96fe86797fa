"""A lower bound on the bill of any policy, from Belady's rule with every request known.

Every transfer costs at least the cheapest price of a byte, and one from the origin costs a
surcharge on top. Each of the two volumes has a least value of its own:

- All transfers: what each site would miss if it were alone. Sites that cover the same users count
  as one cache.
- Transfers from the origin: what one cache with the capacity of all sites would miss.

Between two requests for an item, a cache either holds it throughout or pays for it again, so
fetching ahead gains nothing. Caches here may keep any fraction of an item. Each byte is then a page
of its own, and evicting the one that is needed last is optimal.
"""

import heapq
from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from edgeflock.model.arrays import SLACK, Floats, Ints, floats, ints, starts
from edgeflock.model.demand import Workload
from edgeflock.model.faults import Fault, active_faults
from edgeflock.model.kernel import kernel
from edgeflock.model.world import World

METHOD = "Belady's rule on fractions of items"


def least_bill(
    world: World, workload: Workload, faults: Sequence[Fault] = (), warmup: int = 0
) -> float:
    """What no policy can undercut in the slots from `warmup` on.

    A warm-up is not billed, so after one the caches start with whatever suits them best.
    """
    size, capacity, prices = world.items.size, world.network.capacity + SLACK, world.objective
    group_of_site = _overlapping(world)
    group_of_zone = group_of_site[world.homes()]
    state, uncacheable = active_faults(world), 0.0
    items, groups = [ints()], [ints()]
    for slot in range(warmup, workload.slots):
        state, asked = state.at(slot, faults, world), workload.requests(slot)
        cacheable = (state.world.homes()[asked.zone] >= 0) & (size[asked.item] <= capacity.max())
        uncacheable += float(asked.count[~cacheable] @ size[asked.item[~cacheable]])
        items.append(asked.item[cacheable])
        groups.append(group_of_zone[asked.zone[cacheable]])
    item, group = np.concatenate(items), np.concatenate(groups)
    del items, groups

    room = floats(np.bincount(group_of_site, capacity))
    from_origin = missed_bytes(item, ints([0, len(item)]), size, floats([room.sum()]), warmup > 0)
    by_group = item[np.argsort(group, kind="stable")]
    from_anywhere = missed_bytes(by_group, starts(group, len(room)), size, room, warmup > 0)
    cheapest = float((prices.link_cost * world.network.cost).min(initial=prices.cloud_cost))
    paid = cheapest * from_anywhere + (prices.cloud_cost - cheapest) * from_origin
    return (paid + prices.cloud_cost * uncacheable) / prices.size_unit


def _overlapping(world: World) -> Ints:
    """For each site, a number that it shares with all those that cover a user in common."""
    nearest = world.homes()[world.cover.row_of_entries()]
    graph = coo_array(
        (np.ones(len(nearest)), (nearest, world.cover.column)), (world.sites, world.sites)
    )
    return ints(connected_components(graph, directed=False)[1])


@kernel
def missed_bytes(item: Ints, start: Ints, size: Floats, room: Floats, preloaded: bool) -> float:
    """The fewest bytes that some caches can miss. Cache k sees `item[start[k]:start[k + 1]]`."""
    never = len(item)
    next_use, first_use = np.empty(len(item), np.int64), np.full(len(size), never)
    # For each request, how much of its item is being kept for it.
    kept, missed = np.zeros(len(item)), 0.0
    for cache in range(len(room)):
        rows = range(start[cache], start[cache + 1])
        for row in range(rows.stop - 1, rows.start - 1, -1):
            next_use[row], first_use[item[row]] = first_use[item[row]], row
        # The requests that something is kept for, negated so that the last is on top.
        awaited, used = [0 for _ in range(0)], 0.0
        for row in rows:
            if preloaded and first_use[item[row]] == row:
                used = _keep(row, size[item[row]], awaited, kept, used, room[cache])
            first_use[item[row]] = never
        for row in rows:
            missed += size[item[row]] - kept[row]
            used -= kept[row]
            kept[row] = 0.0
            if next_use[row] != never:
                used = _keep(next_use[row], size[item[row]], awaited, kept, used, room[cache])
    return missed


@kernel
def _keep(
    row: int, size: float, awaited: list[int], kept: Floats, used: float, room: float
) -> float:
    """Keeps an item for the request `row`, and evicts the bytes needed last. Gives the use."""
    heapq.heappush(awaited, -row)
    kept[row] = size
    used += size
    while used > room and len(awaited):
        last = -awaited[0]
        if kept[last] > used - room:
            kept[last] -= used - room
            return room
        used -= kept[last]
        kept[last] = 0.0
        heapq.heappop(awaited)
    return used
