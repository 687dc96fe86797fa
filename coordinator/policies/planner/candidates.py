"""Lists the copies that the planner may choose from, and the demand that each would serve.

An entry of demand is one zone's requests for one item. For each entry, `_gather` walks the zone's
sites from the nearest, up to the latency limit or the first holder outside the region, and notes
what a copy at each would save. A copy is kept as a candidate if all that it could save exceeds the
price of its transfer. The result is a bipartite graph of candidates and entries, stored in both
directions, which is all that the search needs to know of the network.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.savings import Savings
from edgeflock.model.scoring.service import fill, nearest
from edgeflock.model.world import World

# As a share of the largest gain: what a change must earn, so that ties and rounding move nothing.
_LEAST_GAIN = 1e-9


class Candidates(NamedTuple):
    """The copies that could be placed. A candidate is one item at one site."""

    site: Ints
    item: Ints
    alone: Floats
    """What it would earn as the only one taken, less the price of its transfer."""
    held: Bools
    at_site: Rows
    """For each site, its candidates, and their sizes."""
    servers: Rows
    """For each entry of demand, the candidates that could serve it and its gain, most first."""
    served: Rows
    """For each candidate, the entries that it could serve and what each earns."""


def candidates_in(
    world: World, region: Bools, demand: Demand, before: Placement, plan: Placement
) -> Candidates:
    """The candidates at the sites of `region`, while all others hold what `plan` says.

    `before` is what transfers start from. Copies that could never pay their price are left out.
    """
    items, savings, reach = world.items, Savings.of(world), world.reach
    inside = reach.where(region[reach.column])
    demand = demand.where((np.diff(inside.start) > 0)[demand.zone])
    outside = nearest(reach, demand.zone, demand.item, plan.where(~region[plan.site]), len(items))
    site, item, gain, servers = _gather(
        Rows(starts(demand.item, len(items)), demand.zone, demand.count * savings.weight),
        (savings.limit(demand.item), savings.miss(demand.item), savings.billed_size(demand.item)),
        outside,
        reach,
        savings.per_distance,
        savings.per_size,
        region,
        int(np.diff(inside.start)[demand.zone].sum()),
    )

    held = before.has(site, item)
    least_gain = _LEAST_GAIN * gain.max(initial=0)
    price = np.where(held, -least_gain, fill(world, site, item, before).cost + least_gain)
    size = items.size[item]
    keep = (gain > price) & (size <= world.network.capacity[site] + SLACK)
    servers = servers.where(keep[servers.column])
    servers = servers._replace(column=(np.cumsum(keep) - 1)[servers.column])
    site, item, size, price, held = site[keep], item[keep], size[keep], price[keep], held[keep]

    at_site = _transposed(Rows(np.arange(len(site) + 1), site, size), world.sites)
    served = _transposed(servers, len(site))
    return Candidates(site, item, gain[keep] - price, held, at_site, servers, served)


def _transposed(rows: Rows, width: int) -> Rows:
    """As `Rows.transposed`, without the time that sorting takes."""
    return _scatter(rows, starts(rows.column, width))


@kernel
def _gather(
    wanted: Rows,
    terms: tuple[Floats, Floats, Floats],
    outside: Ints,
    reach: Rows,
    per_distance: float,
    per_size: Floats,
    region: Bools,
    most: int,
) -> tuple[Ints, Ints, Floats, Rows]:
    """Every copy in `region` that saves on an entry of demand, with its gain, and `servers`.

    For each entry, `terms` are those of `Savings`, and `outside` is the place in `reach` of the
    nearest holder beyond the region, or -1.
    """
    limit, miss, size = terms
    site_of, item_of, gain = np.empty(most, np.int64), np.empty(most, np.int64), np.zeros(most)
    start = np.zeros(len(limit) + 1, np.int64)
    server, worth = np.empty(most, np.int64), np.empty(most)
    latest = np.full(len(region), -1)
    listed = found = 0
    for item in range(len(wanted.start) - 1):
        first = listed
        for entry in range(wanted.start[item], wanted.start[item + 1]):
            zone, holder = wanted.column[entry], outside[entry]
            otherwise, end = miss[entry], reach.start[zone + 1]
            if holder >= 0 and reach.value[holder] < limit[entry]:
                otherwise = per_distance * reach.value[holder] + size[entry] * per_size[holder]
                end = holder
            for near in range(reach.start[zone], end):
                if reach.value[near] >= limit[entry]:
                    break
                site = reach.column[near]
                cost = per_distance * reach.value[near] + size[entry] * per_size[near]
                if not region[site] or cost >= otherwise:
                    continue
                if latest[site] < first:
                    latest[site], site_of[listed], item_of[listed] = listed, site, item
                    listed += 1
                saved, at = wanted.value[entry] * (otherwise - cost), found
                gain[latest[site]] += saved
                # A nearer site may be the dearer one, and the search needs the best first.
                while at > start[entry] and worth[at - 1] < saved:
                    server[at], worth[at] = server[at - 1], worth[at - 1]
                    at -= 1
                server[at], worth[at] = latest[site], saved
                found += 1
            start[entry + 1] = found
    servers = Rows(start, server[:found], worth[:found])
    return site_of[:listed], item_of[:listed], gain[:listed], servers


@kernel
def _scatter(rows: Rows, start: Ints) -> Rows:
    column, value = np.empty_like(rows.column), np.empty_like(rows.value)
    end = start.copy()
    for row in range(len(rows.start) - 1):
        for entry in range(rows.start[row], rows.start[row + 1]):
            at = end[rows.column[entry]]
            column[at], value[at] = row, rows.value[entry]
            end[rows.column[entry]] += 1
    return Rows(start, column, value)
