"""Lists the copies that the planner may choose from, and the demand that each would serve."""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, starts
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import fill, serve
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
    items = world.items
    reach = world.reach.where(region[world.reach.column])
    demand = demand.where((np.diff(reach.start) > 0)[demand.zone])
    outside = serve(world, demand, plan.where(~region[plan.site])).distance
    wanted = Rows(
        starts(demand.item, len(items)), demand.zone, demand.count * world.objective.gamma
    )
    limit = np.minimum(items.latency_limit[demand.item], outside)
    site, item, gain, servers = _gather(wanted, limit, reach, world.sites)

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
    wanted: Rows, limit: Floats, reach: Rows, sites: int
) -> tuple[Ints, Ints, Floats, Rows]:
    """Every copy that brings an entry nearer than its `limit`, with its gain, and `servers`."""
    most = 0
    for zone in wanted.column:
        most += reach.start[zone + 1] - reach.start[zone]
    site_of, item_of, gain = np.empty(most, np.int64), np.empty(most, np.int64), np.zeros(most)
    start = np.zeros(len(limit) + 1, np.int64)
    server, worth = np.empty(most, np.int64), np.empty(most)
    candidate_at = np.full(sites, -1)
    candidates = found = 0
    for item in range(len(wanted.start) - 1):
        first = candidates
        for entry in range(wanted.start[item], wanted.start[item + 1]):
            zone = wanted.column[entry]
            for near in range(reach.start[zone], reach.start[zone + 1]):
                if reach.value[near] >= limit[entry]:
                    break
                site = reach.column[near]
                if candidate_at[site] < first:
                    candidate_at[site], site_of[candidates], item_of[candidates] = (
                        candidates,
                        site,
                        item,
                    )
                    candidates += 1
                server[found] = candidate_at[site]
                worth[found] = wanted.value[entry] * (limit[entry] - reach.value[near])
                gain[candidate_at[site]] += worth[found]
                found += 1
            start[entry + 1] = found
    servers = Rows(start, server[:found], worth[:found])
    return site_of[:candidates], item_of[:candidates], gain[:candidates], servers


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
