"""Divides a scored slot among the sites, so that each can be told its own part.

A site answers for the requests that arrive at it, and for what it fetches and holds. Its score is
the objective's own function, applied to its own sums. Requests that reach no site, messages and
response times are no site's, so the sites' scores add up to the slot's only without those.
"""

import numpy as np

from edgeflock.emulation.bill import transfers_by_site
from edgeflock.emulation.referee import SlotScore
from edgeflock.model.arrays import Floats, Ints, Rows, floats
from edgeflock.model.demand import Requests
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.scores import SCORINGS, SlotObservations
from edgeflock.model.scoring.service import Outcome, fill
from edgeflock.model.world import World


def site_costs(
    world: World, requests: Requests, score: SlotScore, before: Placement | None
) -> Floats:
    """`Costs` in a row for each site.

    Given what was held `before`, new copies are priced as the papers price them.
    """
    site = world.homes()[requests.zone]
    everything, fills = transfers_by_site(world, requests, score.replay)
    bill, cost = everything.price(world), fills.price(world)
    if before is not None:
        added = score.replay.stored - before
        prices = fill(world, added.site, added.item, before).cost
        cost = floats(np.bincount(added.site, prices, world.sites))
    benefit = score.earned[:, Outcome._fields.index("benefit")]
    latency = np.bincount(site + 1, requests.count * score.latency(world), world.sites + 1)[1:]
    columns = {
        "bill": bill,
        "cost": cost,
        "revenue": world.objective.gamma * benefit - cost,
        "latency": latency,
    }
    scoring, shares = SCORINGS[world.objective.name], []
    for number, parts in enumerate(_parts(world, requests, site, score)):
        own = {name: float(column[number]) for name, column in columns.items()}
        # A mean is taken over all sites' requests, so that the sites' parts of it add up.
        own["requests"] = score.sums["requests"]
        shares.append(scoring.score(own | parts, world.objective))
    return floats(np.array([shares, bill, cost, everything.origin_bytes, everything.peer_bytes]).T)


def _parts(
    world: World, requests: Requests, site: Ints, score: SlotScore
) -> list[dict[str, float]]:
    """The objective's own measures, for each site."""
    parts_of = SCORINGS[world.objective.name].parts
    if not parts_of(SlotObservations(world, Placement.of(), requests.take(slice(0)), floats())):
        return [{}] * world.sites
    arrivals, parts = Rows.of(world.sites + 1, site + 1, np.arange(len(site))), []
    for number in range(world.sites):
        rows, held = arrivals.columns(number + 1), {number: score.held.at(number)}
        seen = Placement.from_sites(held), requests.take(rows), score.distance[rows]
        parts.append(parts_of(SlotObservations(world, *seen)))
    return parts
