"""Replays a slot's requests and its caches' changes against the clock.

The caches have already decided what they admit and evict, and `replay` has found that possible.
Here only the sources change, since a copy serves only while it is ready and fresh. A request is
served by the first of these:

1. A transfer of the item to its own site that is under way. This is a *delayed hit*.
2. A copy at a site that covers the user. It takes no time.
3. If the policy cooperates, the nearest copy within the latency limit.
4. The site that the miss is forwarded to, from its copy or its transfer under way. Else the
   origin, whose bytes that site passes on as they come.

The last two start a transfer. If the request's bytes pass a site that holds an expired copy, they
renew it. Every change is logged with its corrected source, in the form that the bill reads.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgeflock.emulation.clock.copies import (
    NO_BYTES,
    Copies,
    can_serve,
    find,
    find_or_add,
    first_that_can_serve,
    is_fresh,
    on_its_way,
)
from edgeflock.emulation.clock.flow_records import Flows, record_type
from edgeflock.emulation.clock.flows import add_transfer, advance
from edgeflock.emulation.clock.links import NO_LINK, round_trip
from edgeflock.emulation.clock.queues import NONE, Records
from edgeflock.emulation.replay import (
    Asked,
    Geography,
    Served,
    next_site,
    passes_through,
    peers_in_reach,
)
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.events import NOWHERE, ORIGIN, Events
from edgeflock.model.kernel import inner_kernel, leaf_kernel

NO_ITEM = -1
"""The item of a transfer that carries policies' messages, or that a fault has cancelled."""


class Action(IntEnum):
    """What a row of events.parquet records."""

    SERVE = 0
    EVICT = 1
    FILL = 2
    REFRESH = 3
    """An expired copy is fetched again."""
    FETCH = 4
    """A transfer for a copy that has its place and no bytes, or for one that a fault broke off."""


CHANGE = record_type(
    row="i8", site="i8", item="i8", source="i8", time="f8", action="u1", carried="?"
)
PROGRESS = record_type(row="i8", event="i8", logged="i8", lookups="i8")


class TimedSlot(NamedTuple):
    """All that the kernels read and write while they play one slot."""

    geography: Geography
    ttl: Floats
    asked: Asked
    time: Floats
    events: Events
    """The caches' changes at requests, in order."""
    copies: Copies
    flows: Flows
    progress: Records
    """One `PROGRESS` record: the next row, event and entry of `log`, and the look-ups so far."""
    served: Served
    waits_for: Ints
    """For each row, the transfer whose end answers it, or `NONE`."""
    delayed: Bools
    log: Records
    """`CHANGE` records. Those of the slot's start come first, and are there from the beginning."""


@leaf_kernel
def serve_until(slot: TimedSlot, until: float) -> bool:
    """Serves the requests before the time `until`. It stops short when `advance` does."""
    progress, events = slot.progress[0], slot.events
    while True:
        row = int(progress["row"])
        due = row < len(slot.time) and slot.time[row] < until
        if not advance(slot.flows, slot.time[row] if due else until):
            return False
        if not due:
            return True
        _serve(slot, row)
        while progress["event"] < len(events.row) and events.row[progress["event"]] == row:
            site, item = events.site[progress["event"]], events.item[progress["event"]]
            if events.fill[progress["event"]]:
                _fill(slot, row, site, item, Action.FILL)
            else:
                slot.copies.entries[find(slot.copies, site, item)]["held"] = False
                _log(slot, row, site, item, Action.EVICT, NOWHERE, False)
            progress["event"] += 1
        progress["row"] += 1


@leaf_kernel
def take_places(slot: TimedSlot, changes: Ints) -> None:
    """Makes these changes of the slot's start to what the sites hold. No bytes move yet."""
    for number in changes:
        change = slot.log[number]
        if change["action"] == Action.FILL:
            _hold(slot, change["site"], change["item"])
        elif change["action"] == Action.EVICT:
            slot.copies.entries[find(slot.copies, change["site"], change["item"])]["held"] = False
            change["time"] = slot.flows.state[0]["now"]


@leaf_kernel
def fetch_ahead(slot: TimedSlot, fills: Ints) -> None:
    """Begins the transfers for these changes of the slot's start, unless they are needed no more.

    Each keeps the source that the replay chose, if that is fresh. A copy that was dropped at the
    slot's start still serves for this, as it does there.
    """
    copies, now = slot.copies, slot.flows.state[0]["now"]
    for number in fills:
        fill = slot.log[number]
        site, item, source = fill["site"], fill["item"], fill["source"]
        copy = copies.entries[find(copies, site, item)]
        if not copy["held"] or copy["expires"] != NO_BYTES:
            source = site
        else:
            if source != ORIGIN and copies.entries[find(copies, source, item)]["expires"] <= now:
                source = _cheapest_source(slot, site, item)
            _fetch(slot, site, item, source, 0.0)
        fill["source"], fill["time"] = source, now


@leaf_kernel
def send_messages(flows: Flows, load: Floats, start: float, awaited: bool) -> None:
    """Puts each link's `load` of messages on it, as one transfer."""
    for link in range(len(load)):
        if load[link]:
            number = add_transfer(flows, link, flows.links.leads_to[link], load[link], start, NONE)
            transfer = flows.transfers[number]
            transfer["item"], transfer["source"] = NO_ITEM, ORIGIN
            transfer["awaited"] = awaited
            flows.state[0]["awaited"] += awaited


@inner_kernel
def _serve(slot: TimedSlot, row: int) -> None:
    copies, served, item = slot.copies, slot.served, slot.asked.item[row]
    site = slot.geography.arrival_site[slot.asked.zone[row]]
    here = find(copies, site, item)
    slot.waits_for[row], slot.delayed[row] = NONE, False
    if on_its_way(copies, slot.flows, here):
        served.source[row], served.via[row] = site, NOWHERE
        served.distance[row], served.direct[row] = 0.0, True
        slot.waits_for[row], slot.delayed[row] = copies.entries[here]["transfer"], True
        return
    _choose_source(slot, row)
    source, via = served.source[row], served.via[row]
    if source == site and site != NOWHERE:
        return
    # Neither site can serve, so a copy that one holds is stale. The transfer changes its expiry.
    stale = ((site, _held_expiry(slot, site, item)), (via, _held_expiry(slot, via, item)))
    if not served.direct[row]:
        slot.waits_for[row] = _fetch_for_request(slot, row)
    for holder, expired in stale:
        if not np.isnan(expired):
            _fill(slot, row, holder, item, Action.FETCH if expired == NO_BYTES else Action.REFRESH)


@inner_kernel
def _choose_source(slot: TimedSlot, row: int) -> None:
    """Fills in one row of `served`, by the rules 2 to 4."""
    geography, copies, flows, served = slot.geography, slot.copies, slot.flows, slot.served
    zone, item = slot.asked.zone[row], slot.asked.item[row]
    cover, reach = geography.cover, geography.reach
    source, via, distance = ORIGIN, NOWHERE, np.inf
    cover_entry = first_that_can_serve(copies, flows, cover, zone, cover.start[zone + 1], item)
    if cover_entry >= 0:
        source, distance = cover.column[cover_entry], 0.0
    elif slot.asked.cooperate:
        end, peers = peers_in_reach(geography, slot.asked, row)
        slot.progress[0]["lookups"] += peers
        reach_entry = first_that_can_serve(copies, flows, reach, zone, end, item)
        if reach_entry >= 0:
            source, distance = reach.column[reach_entry], reach.value[reach_entry]
    if source == ORIGIN:
        via = next_site(geography, slot.asked, row)
        there = find(copies, via, item)
        slot.delayed[row] = on_its_way(copies, flows, there)
        if slot.delayed[row] or can_serve(copies, flows, there):
            source, via = via, NOWHERE
    served.source[row], served.via[row] = source, via
    served.distance[row], served.direct[row] = distance, cover_entry >= 0


@inner_kernel
def _held_expiry(slot: TimedSlot, site: int, item: int) -> float:
    """When the site's copy expires; NaN if it holds none."""
    copy = slot.copies.entries[find(slot.copies, site, item)]
    return float(copy["expires"]) if copy["held"] else np.nan


@inner_kernel
def _fetch_for_request(slot: TimedSlot, row: int) -> int:
    """Begins the transfer that answers a request, and returns it."""
    geography, zone, item = slot.geography, slot.asked.zone[row], slot.asked.item[row]
    site, source, via = geography.arrival_site[zone], slot.served.source[row], slot.served.via[row]
    links, further_trip = slot.flows.links, 0.0
    if via != NOWHERE:
        # Both legs start one round trip of the whole path from now.
        _fetch(slot, via, item, ORIGIN, round_trip(links, links.toward[site, via], site))
        source, further_trip = via, 2 * links.origin_seconds
    if site != NOWHERE and _linked(geography, source, site):
        return _fetch(slot, site, item, source, further_trip)
    # No site covers the user, or the source is in reach only through another one that does.
    for at in range(geography.cover.start[zone], geography.cover.start[zone + 1]):
        site = geography.cover.column[at]
        if _linked(geography, source, site):
            break
    return _transfer(slot, site, item, source, 0.0, NONE)


@inner_kernel
def _fill(slot: TimedSlot, row: int, site: int, item: int, action: Action) -> None:
    """A site takes `item` in, or renews it, at a request."""
    coming = on_its_way(slot.copies, slot.flows, _hold(slot, site, item))
    carried = passes_through(slot.geography, slot.asked, slot.served, row, site, item)
    if carried:
        source = slot.served.source[row]
        if not _linked(slot.geography, source, site):
            source, carried = ORIGIN, False
    else:
        source = site if coming else _cheapest_source(slot, site, item)
    if not coming:
        _fetch(slot, site, item, source, 0.0)
    _log(slot, row, site, item, action, source, carried)


@inner_kernel
def _hold(slot: TimedSlot, site: int, item: int) -> int:
    """Gives a copy its place, and returns its entry."""
    entry = find_or_add(slot.copies, site, item)
    slot.copies.entries[entry]["held"] = True
    if not on_its_way(slot.copies, slot.flows, entry):
        slot.copies.entries[entry]["expires"] = NO_BYTES
    return entry


@inner_kernel
def _cheapest_source(slot: TimedSlot, site: int, item: int) -> int:
    """For a fill that no request carries. It can wait for a copy that is still on its way."""
    suppliers = slot.geography.suppliers
    for at in range(suppliers.start[site], suppliers.start[site + 1]):
        if is_fresh(slot.copies, slot.flows, find(slot.copies, suppliers.column[at], item)):
            return int(suppliers.column[at])
    return ORIGIN


@inner_kernel
def _linked(geography: Geography, source: int, site: int) -> bool:
    return bool(source == ORIGIN or geography.component[source] == geography.component[site])


@inner_kernel
def _fetch(slot: TimedSlot, site: int, item: int, source: int, delay: float) -> int:
    """Begins a transfer that later requests at `site` can wait for, and returns it."""
    copies, after = slot.copies, NONE
    expires = slot.flows.state[0]["now"] + slot.ttl[item]
    if source != ORIGIN:
        original = find(copies, source, item)
        expires = copies.entries[original]["expires"]
        if on_its_way(copies, slot.flows, original):
            after = copies.entries[original]["transfer"]
    number = _transfer(slot, site, item, source, delay, after)
    copy = copies.entries[find_or_add(copies, site, item)]
    copy["transfer"], copy["expires"] = number, expires
    return number


@inner_kernel
def _transfer(slot: TimedSlot, site: int, item: int, source: int, delay: float, after: int) -> int:
    """Adds a transfer that starts `delay` and one round trip from now, and returns it."""
    links, size = slot.flows.links, slot.geography.size[item]
    if site == NOWHERE:
        # A user whom no site covers has a link from the origin that nobody shares.
        link = NO_LINK
        delay += 2 * links.origin_seconds + size / links.origin_bandwidth
    else:
        link = links.from_origin + site if source == ORIGIN else links.toward[site, source]
        delay += round_trip(links, link, site)
    number = add_transfer(slot.flows, link, site, size, slot.flows.state[0]["now"] + delay, after)
    slot.flows.transfers[number]["item"], slot.flows.transfers[number]["source"] = item, source
    return number


@inner_kernel
def _log(
    slot: TimedSlot, row: int, site: int, item: int, action: Action, source: int, carried: bool
) -> None:
    change = slot.log[slot.progress[0]["logged"]]
    change["row"], change["site"], change["item"] = row, site, item
    change["action"], change["source"], change["carried"] = action.value, source, carried
    change["time"] = slot.time[row]
    slot.progress[0]["logged"] += 1
