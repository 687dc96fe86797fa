"""Prices a replayed slot: each transfer once, from where its bytes really came.

Two things move bytes. A request does, unless a site that covers its user serves it and no copy is
kept. A fill does, unless a request carried it. Bytes from the origin have one price, and bytes
between sites are priced by the cheapest path. The replay is only read.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from edgeflock.emulation.replay import Replay, Served
from edgeflock.model.arrays import Bools, Floats, Ints, floats
from edgeflock.model.demand import Requests
from edgeflock.model.events import NOWHERE, ORIGIN, Events
from edgeflock.model.kernel import kernel
from edgeflock.model.routes import routes_of
from edgeflock.model.world import World

Amount = TypeVar("Amount", float, Floats)


@dataclass(frozen=True)
class Transfers(Generic[Amount]):
    """Transfers, added up in all or by site."""

    origin_bytes: Amount
    peer_bytes: Amount
    link_bytes: Amount
    """Each size times the cost of the path that it took."""

    def price(self, world: World) -> Amount:
        prices = world.objective
        paid = prices.cloud_cost * self.origin_bytes + prices.link_cost * self.link_bytes
        return paid / prices.size_unit


class _RequestBytes(NamedTuple):
    """What requests moved. The arrays have an entry for each row whose bytes crossed links."""

    from_origin: float
    kept_from_origin: float
    """The part of `from_origin` that filled a cache."""
    row: Ints
    sender: Ints
    receiver: Ints
    kept: Bools
    """Whether the receiver kept a copy."""


def transfers(
    world: World, requests: Requests, played: Replay
) -> tuple[Transfers[float], Transfers[float]]:
    """All of a slot's transfers, and those among them that filled a cache."""
    moved, volume, on_links = _for_requests(world, requests, played)
    _, size, from_peer, fills_on_links = _fills_alone(world, played)
    alone = size[~from_peer].sum(), size[from_peer].sum(), fills_on_links.sum()
    everything = moved.from_origin, volume.sum(), on_links.sum()
    fills = moved.kept_from_origin, volume[moved.kept].sum(), on_links[moved.kept].sum()
    return Transfers(*np.add(alone, everything).tolist()), Transfers(*np.add(alone, fills).tolist())


def transfers_by_site(
    world: World, requests: Requests, played: Replay
) -> tuple[Transfers[Floats], Transfers[Floats]]:
    """The same for each site: the one at which the request arrived, or that fetched ahead."""

    def by(site: Ints, amount: Floats) -> Floats:
        return floats(np.bincount(site + 1, amount, world.sites + 1)[1:])

    site, size, peer, on_links = _fills_alone(world, played)
    alone = by(site, size * ~peer), by(site, size * peer), by(site[peer], on_links)
    moved, volume, on_links = _for_requests(world, requests, played)
    site, missed = world.homes()[requests.zone], played.served.source == ORIGIN
    from_origin = missed * requests.count * world.items.size[requests.item]
    kept = np.isin(np.arange(len(requests)), played.events.row[played.carried])
    everything = by(site, from_origin), by(moved.receiver, volume), by(moved.receiver, on_links)
    fills = (
        by(site, from_origin * kept),
        by(moved.receiver, volume * moved.kept),
        by(moved.receiver, on_links * moved.kept),
    )
    return Transfers(*np.add(alone, everything)), Transfers(*np.add(alone, fills))


def _for_requests(
    world: World, requests: Requests, played: Replay
) -> tuple[_RequestBytes, Floats, Floats]:
    """What requests moved. For each row that crossed links, its bytes, and those times the cost."""
    size = world.items.size
    moved = _request_bytes(
        world.homes(),
        requests.zone,
        requests.count * size[requests.item],
        played.served,
        played.events,
        played.carried,
    )
    cost = routes_of(world.network).cost.between(moved.receiver, moved.sender)
    if len(cut_off := np.flatnonzero(np.isinf(cost))):
        zone = requests.zone[moved.row[cut_off]]
        cost[cut_off] = _from_cover(world, zone, moved.sender[cut_off])
    volume = requests.count[moved.row] * size[requests.item[moved.row]]
    return moved, volume, volume * cost


def _fills_alone(world: World, played: Replay) -> tuple[Ints, Floats, Bools, Floats]:
    """The fills that no request carried: each one's site, its size, and whether a peer sent it.

    Last, for those that a peer sent, the size times the cost of the path.
    """
    events = played.events
    alone = np.flatnonzero(events.fill & ~played.carried)
    # A site is its own source when the bytes were on their way to it already.
    alone = alone[played.source[alone] != events.site[alone]]
    site, source = events.site[alone], played.source[alone]
    size, peer = world.items.size[events.item[alone]], source != ORIGIN
    cost = routes_of(world.network).cost.between(site[peer], source[peer])
    return site, size, peer, size[peer] * cost


def _from_cover(world: World, zone: Ints, sender: Ints) -> Floats:
    """The least cost from each `sender` to any site that covers the `zone` beside it."""
    cover = world.cover.take(zone)
    cost = routes_of(world.network).cost.between(cover.column, sender[cover.row_of_entries()])
    return np.minimum.reduceat(cost, cover.start[:-1])


@kernel
def _request_bytes(
    arrival_site: Ints, zone: Ints, volume: Floats, served: Served, events: Events, carried: Bools
) -> _RequestBytes:
    rows, senders, receivers = np.empty((3, len(zone)), np.int64)
    kept = np.empty(len(zone), np.bool_)
    from_origin = kept_from_origin = 0.0
    event = found = 0
    for row in range(len(zone)):
        site, kept_there, kept_anywhere = arrival_site[zone[row]], False, False
        while event < len(events.row) and events.row[event] <= row:
            kept_anywhere |= carried[event]
            kept_there |= carried[event] and events.site[event] == site
            event += 1
        sender = served.source[row]
        if sender == ORIGIN:
            from_origin += volume[row]
            kept_from_origin += kept_anywhere * volume[row]
            sender = served.via[row]
        if sender != NOWHERE and (kept_there or not served.direct[row]):
            rows[found], senders[found], receivers[found] = row, sender, site
            kept[found] = kept_there
            found += 1
    return _RequestBytes(
        from_origin,
        kept_from_origin,
        rows[:found],
        senders[:found],
        receivers[:found],
        kept[:found],
    )
