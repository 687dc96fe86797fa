"""Prices a replayed slot: each transfer once, from where its bytes really came."""

from typing import NamedTuple

import numpy as np

from edgeflock.emulation.replay import NOWHERE, ORIGIN, Replay
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.demand import Requests
from edgeflock.model.kernel import kernel
from edgeflock.model.routes import routes_of
from edgeflock.model.world import World


class Transfers(NamedTuple):
    """Transfers, added up."""

    origin_bytes: float
    peer_bytes: float
    link_bytes: float
    """Each size times the cost of the path that it took."""

    def price(self, world: World) -> float:
        prices = world.objective
        paid = prices.cloud_cost * self.origin_bytes + prices.link_cost * self.link_bytes
        return paid / prices.size_unit


def transfers(world: World, requests: Requests, played: Replay) -> tuple[Transfers, Transfers]:
    """All of a slot's transfers, and those among them that filled a cache."""
    events, served, size = played.events, played.served, world.items.size
    route_cost = routes_of(world.network).cost
    from_origin, filled_from_origin, rows, sender, home, kept = _request_transfers(
        world.homes(),
        size,
        (requests.zone, requests.item, requests.count),
        (served.source, served.via, served.direct),
        (events.row, events.site, played.carried),
    )
    cost = route_cost.between(home, sender)
    if len(cut_off := np.flatnonzero(np.isinf(cost))):
        cost[cut_off] = _from_cover(world, requests.zone[rows[cut_off]], sender[cut_off])
        # No link leads from the source to the site that keeps a copy, so that site fetches its own.
        unfed = cut_off[kept[cut_off]]
        refetched = played.carried & np.isin(events.row, rows[unfed])
        played.carried[refetched], played.source[refetched], kept[unfed] = False, ORIGIN, False
        linked = ~(served.direct[rows] & ~kept)
        rows, cost, kept = rows[linked], cost[linked], kept[linked]
    moved = requests.count[rows] * size[requests.item[rows]]

    alone = np.flatnonzero(events.fill & ~played.carried)
    source, fetched = played.source[alone], size[events.item[alone]]
    peer = source != ORIGIN
    path = route_cost.between(events.site[alone][peer], source[peer])
    own = np.array([fetched[~peer].sum(), fetched[peer].sum(), (fetched[peer] * path).sum()])
    links = moved * cost
    return (
        Transfers(*(own + np.array([from_origin, moved.sum(), links.sum()])).tolist()),
        Transfers(
            *(own + np.array([filled_from_origin, moved[kept].sum(), links[kept].sum()])).tolist()
        ),
    )


def _from_cover(world: World, zone: Ints, sender: Ints) -> Floats:
    """The least cost from each `sender` to any site that covers the `zone` beside it."""
    cover = world.cover.take(zone)
    cost = routes_of(world.network).cost.between(cover.column, sender[cover.row_of_entries()])
    return np.minimum.reduceat(cost, cover.start[:-1])


@kernel
def _request_transfers(
    homes: Ints,
    size: Floats,
    requests: tuple[Ints, Ints, Ints],
    served: tuple[Ints, Ints, Bools],
    events: tuple[Ints, Ints, Bools],
) -> tuple[float, float, Ints, Ints, Ints, Bools]:
    """The bytes that the origin sent for requests, and those of them that filled a cache.

    Then, for the rows whose bytes crossed links: the row, the sending and the receiving site, and
    whether the receiver kept a copy.
    """
    (zone, item, count), (source, via, direct), (row, site, carried) = requests, served, events
    crossing, kept = np.empty((3, len(item)), np.int64), np.empty(len(item), np.bool_)
    from_origin = filled_from_origin = 0.0
    event = found = 0
    for k in range(len(item)):
        home, at_home, anywhere = homes[zone[k]], False, False
        while event < len(row) and row[event] <= k:
            anywhere |= carried[event]
            at_home |= carried[event] and site[event] == home
            event += 1
        if source[k] == ORIGIN:
            from_origin += count[k] * size[item[k]]
            filled_from_origin += anywhere * size[item[k]]
        sender = via[k] if source[k] == ORIGIN else source[k]
        if sender != NOWHERE and (at_home or not direct[k]):
            crossing[0, found], crossing[1, found], crossing[2, found] = k, sender, home
            kept[found] = at_home
            found += 1
    rows, senders, receivers = crossing[0, :found], crossing[1, :found], crossing[2, :found]
    return from_origin, filled_from_origin, rows, senders, receivers, kept[:found]
