"""One policy's timeline: it plays each slot against the clock, and keeps what outlasts the slot.

A slot begins with the policy's rounds of messages, while requests are already being served. Each
round's bytes go on the links, and a site's new placement takes effect, with its fetches, when the
round of its last change begins. Whatever is still to be decided when the slot ends takes effect
then. A per-request cache has made room for what it fetches ahead at the slot's start, so only
those transfers wait.

Transfers that are under way at the slot's end go on in the next, with the requests that wait for
them. The last slot runs on until all have ended. Between slots the state is three short tables,
which a checkpoint saves and on which faults act.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edgeflock.emulation.clock.broken_transfers import broken_transfers, restart_from_origin
from edgeflock.emulation.clock.copies import COPY, NO_BYTES, Copies
from edgeflock.emulation.clock.flow_records import MOST_FLOWING, TRANSFER, Flows, record_type
from edgeflock.emulation.clock.flows import resume
from edgeflock.emulation.clock.links import Links, link_name
from edgeflock.emulation.clock.queues import NONE, Records
from edgeflock.emulation.clock.timed_replay import (
    CHANGE,
    NO_ITEM,
    PROGRESS,
    Action,
    TimedSlot,
    fetch_ahead,
    send_messages,
    serve_until,
    take_places,
)
from edgeflock.emulation.control import Decision, Round
from edgeflock.emulation.replay import Asked, CacheActivity, Geography, Replay, Served
from edgeflock.model.arrays import Bools, Floats, Ints, Rows, floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.events import NOWHERE, ORIGIN, SLOT_START, Events
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.timing import Fetches
from edgeflock.protocol.envelope import COORDINATOR

REQUEST = record_type(number="i8", slot="i8", site="i8", time="f8", transfer="i8", seconds="f8")
"""A request, with the transfer that it waits for, or else its response time."""


class TooManyTransfers(RuntimeError):
    """More transfers flow at once than the clock simulates."""


class SlotOnClock(NamedTuple):
    """A slot as every policy meets it. Each row of `requests` is one request."""

    number: int
    start: float
    end: float
    last: bool
    network: Network
    """As it is without faults."""
    faults: ActiveFaults
    links: Links
    requests: Requests
    first_request: int
    sign_in_seconds: Floats
    """What each request waited for its user's handshake, before it arrived."""


class SlotTimes(NamedTuple):
    """What the clock found in one slot."""

    replay: Replay
    """With corrected sources. A copy that is fetched again counts as a fill."""
    changes: Records
    """A `CHANGE` for each of the replay's events."""
    delayed: Bools
    """Which requests were delayed hits."""
    response_seconds: Floats
    """For each request; NaN if it is still waiting."""
    answered_late: Records
    """The `REQUEST`s of earlier slots that were answered in this one."""
    link_bytes: Floats
    link_busy_seconds: Floats
    seconds: float
    """How long the slot lasted, with the wait for the last one's transfers."""
    control_seconds: float


@dataclass
class Timeline:
    usage: Records
    """A `LINK` for each one-way link."""
    copies: Records = field(default_factory=lambda: np.zeros(0, COPY))
    transfers: Records = field(default_factory=lambda: np.zeros(0, TRANSFER))
    waiting: Records = field(default_factory=lambda: np.zeros(0, REQUEST))
    fetched: Fetches = field(default_factory=Fetches.of)
    """What the transfers that ended in the last slot took, for the sites to learn from."""

    def play(
        self, now: SlotOnClock, played: Replay, activity: CacheActivity | None, decision: Decision
    ) -> SlotTimes:
        """A slot policy has no `activity`. Raises `TooManyTransfers`."""
        changes, restarts = self._changes_at_start(now, played)
        slot = self._open(now, played, [changes, restarts], activity or CacheActivity(), decision)
        resume(slot.flows)
        control_seconds = _play_rounds(slot, now, decision, len(changes), by_request=bool(activity))
        _serve(slot, now, np.inf if now.last else now.end, every_request=True)
        return self._close(slot, now, played, control_seconds)

    def _changes_at_start(self, now: SlotOnClock, played: Replay) -> tuple[Records, Records]:
        """The `CHANGE`s that await the slot's decision, and those of transfers that begin again.

        The first are the policy's own, and a fetch for each copy that a fault left without bytes.
        """
        restarted = self.transfers[self._follow_faults(now)]
        copies, events = self.copies, played.events
        empty = copies[
            copies["held"] & (copies["expires"] == NO_BYTES) & ~now.faults.down[copies["site"]]
        ]
        own = events.row == SLOT_START
        action = np.where(events.fill[own], Action.FILL, Action.EVICT)
        decided = _changes(now, events.site[own], events.item[own], played.source[own], action)
        refilled = _changes(now, empty["site"], empty["item"], ORIGIN, Action.FETCH)
        restarts = _changes(now, restarted["site"], restarted["item"], ORIGIN, Action.FETCH)
        return np.concatenate((decided, refilled)), restarts

    def _open(
        self,
        now: SlotOnClock,
        played: Replay,
        at_start: list[Records],
        activity: CacheActivity,
        decision: Decision,
    ) -> TimedSlot:
        world, events, rows = now.faults.world, played.events, len(now.requests)
        first, progress = np.concatenate(at_start), np.zeros(1, PROGRESS)
        progress["event"] = np.searchsorted(events.row, SLOT_START, "right")
        progress["logged"] = len(first)
        # A request begins at most two transfers and renews at most two copies: at its own site, and
        # at one that it goes through.
        most_fetches = len(first) + len(events.row) + 2 * rows
        log = np.empty(most_fetches, CHANGE)
        log[: len(first)] = first
        on_links = sum(round is not None for round in decision.rounds) * len(self.usage)
        most_copies = min(most_fetches, world.sites * len(world.items))
        return TimedSlot(
            Geography.of(world),
            _lifetimes(world.items),
            Asked.of(now.requests, activity),
            floats(() if now.requests.time is None else now.requests.time),
            events,
            Copies.of(self.copies, len(world.items), most_copies),
            Flows.of(now.links, now.start, self.transfers, self.usage, most_fetches + on_links),
            progress,
            Served.blank(rows),
            np.empty(rows, np.int64),
            np.empty(rows, bool),
            log,
        )

    def _follow_faults(self, now: SlotOnClock) -> Bools:
        """Gives the transfers under way this slot's paths. Returns which must begin again.

        One that has lost its source or its path starts anew, from the origin. If its site is down
        it does so only for the users who wait, and nothing is kept.
        """
        transfers, copies, links = self.transfers, self.copies, now.links
        broken, rerouted = broken_transfers(transfers, now.faults.down, links)
        if rerouted or broken.any():
            self.usage["full_since"] = np.inf
        site_down = now.faults.down[transfers["site"]]
        awaited = np.isin(np.arange(len(transfers)), self.waiting["transfer"])
        again: Bools = broken & (transfers["item"] != NO_ITEM) & (awaited | ~site_down)
        restart_from_origin(transfers, broken, again, site_down, links, now.start)

        cut = np.flatnonzero(np.append(broken, False)[copies["transfer"]])
        kept = ~site_down[copies["transfer"][cut]]
        lifetime = _lifetimes(now.faults.world.items)[copies["item"][cut]]
        copies["expires"][cut] = np.where(kept, now.start + lifetime, NO_BYTES)
        copies["transfer"][cut[~kept]] = NONE
        return again

    def _close(
        self, slot: TimedSlot, now: SlotOnClock, played: Replay, control_seconds: float
    ) -> SlotTimes:
        transfers, unsent = slot.flows.added(), slot.flows.unsent_now()
        # Transfer NONE takes the last entry: it has ended, and before any request.
        end = np.append(transfers["end"], -np.inf)
        under_way = end == np.inf
        new_number = np.where(under_way, np.cumsum(under_way) - 1, NONE)

        response = np.maximum(end[slot.waits_for] - slot.time, 0)
        rows = np.flatnonzero(response == np.inf)
        response[rows] = np.nan
        response += now.sign_in_seconds
        waiting = np.zeros(len(rows), REQUEST)
        waiting["number"], waiting["slot"] = now.first_request + rows, now.number
        waiting["site"] = slot.geography.arrival_site[slot.asked.zone[rows]]
        waiting["time"] = slot.time[rows] - now.sign_in_seconds[rows]
        waiting["transfer"] = slot.waits_for[rows]
        waiting = np.concatenate((self.waiting, waiting))
        waiting["seconds"] = end[waiting["transfer"]] - waiting["time"]
        waiting["transfer"] = new_number[waiting["transfer"]]
        self.waiting = waiting[waiting["transfer"] != NONE]

        copies = slot.copies.added()
        copies["transfer"] = new_number[copies["transfer"]]
        self.copies = copies[copies["held"] | (copies["transfer"] != NONE)]
        self.transfers = transfers[under_way[:-1]]
        self.transfers["unsent"] = unsent[under_way[:-1]]
        self.transfers["after"] = new_number[self.transfers["after"]]
        self.transfers["awaited"] = False
        self.fetched = _fetches(transfers, ~under_way[:-1])

        log = slot.log[: slot.progress["logged"][0]]
        fill = log["action"] != Action.EVICT
        events = Events(ints(log["row"]), ints(log["site"]), ints(log["item"]), fill)
        carried, lookups = log["carried"].copy(), int(slot.progress["lookups"][0])
        return SlotTimes(
            Replay(slot.served, events, ints(log["source"]), carried, lookups, played.stored),
            log,
            slot.delayed,
            response,
            waiting[waiting["transfer"] == NONE],
            now.links.load(transfers["link"], transfers["site"], transfers["unsent"] - unsent),
            slot.flows.busy_seconds(),
            max(slot.flows.now, now.end) - now.start,
            control_seconds,
        )


def _play_rounds(
    slot: TimedSlot, now: SlotOnClock, decision: Decision, changes: int, by_request: bool
) -> float:
    """Plays the slot's rounds, and with them the first `changes` of its log.

    Returns the seconds until the last site's placement took effect.
    """
    site, action = slot.log["site"][:changes], slot.log["action"][:changes]
    due = Rows.of(len(decision.rounds), decision.last_change[site], np.arange(changes))
    if by_request:
        take_places(slot, np.arange(changes))
    begins = [now.start]
    for number, round in enumerate(decision.rounds):
        _serve(slot, now, min(begins[-1], now.end))
        these = due.columns(number)
        if not by_request:
            take_places(slot, these)
        fetch_ahead(slot, these[action[these] != Action.EVICT])
        if round:
            begins.append(_play_round(slot, now, round, begins[-1]))
        else:
            begins.append(begins[-1] + np.diff(begins).max(initial=0))
    return float(min(begins[decision.last_change.max()], now.end) - now.start)


def _play_round(slot: TimedSlot, now: SlotOnClock, round: Round, begins: float) -> float:
    """Returns when the round ends. After the slot's end nobody waits for its messages."""
    sent, in_time = begins + round.work_seconds, bool(begins < now.end)
    send_messages(slot.flows, _link_load(now.links, round), min(sent, now.end), in_time)
    if in_time and slot.flows.state["awaited"][0]:
        _serve(slot, now, now.end, awaiting=True)
    return max(sent, slot.flows.now) + round.travel_seconds


def _serve(
    slot: TimedSlot,
    now: SlotOnClock,
    until: float,
    awaiting: bool = False,
    every_request: bool = False,
) -> None:
    """Plays on to the time `until`. If `awaiting`, only until a round's messages are through."""
    if every_request and len(slot.time):
        until = max(until, float(np.nextafter(slot.time[-1], np.inf)))
    while not serve_until(slot, until):
        if slot.flows.over_limit:
            raise TooManyTransfers(_why_too_many(slot.flows, now.network))
        if awaiting:
            return


def _changes(
    now: SlotOnClock, site: Ints, item: Ints, source: ArrayLike, action: ArrayLike
) -> Records:
    changes = np.zeros(len(site), CHANGE)
    changes["row"], changes["time"] = SLOT_START, now.start
    changes["site"], changes["item"] = site, item
    changes["source"], changes["action"] = source, action
    return changes


def _lifetimes(items: Catalogue) -> Floats:
    return np.full(len(items), np.inf) if items.ttl is None else floats(items.ttl)


def _link_load(links: Links, round: Round) -> Floats:
    """The bytes of a round's messages on each link. The coordinator's use the origin's links."""
    site = np.where(round.receiver == COORDINATOR, round.sender, round.receiver)
    first_link = np.select(
        [round.sender == COORDINATOR, round.receiver == COORDINATOR],
        [links.from_origin + site, links.to_origin + site],
        links.toward[site, round.sender],
    )
    return links.load(first_link, site, round.size)


def _fetches(transfers: Records, ended: Bools) -> Fetches:
    rows = np.flatnonzero(ended & (transfers["item"] != NO_ITEM) & (transfers["site"] != NOWHERE))
    site, source, size = (transfers[name][rows] for name in ("site", "source", "size"))
    return Fetches.of(site, source, size, transfers["end"][rows] - transfers["requested"][rows])


def _why_too_many(flows: Flows, network: Network) -> str:
    link = int(flows.usage["transfers"].argmax())
    usage = flows.usage[link]
    since = min(usage["full_since"], flows.now)
    return (
        f"{link_name(network, link)} has been overloaded since {since:,.6g} s. At "
        f"{flows.now:,.6g} s it carries {usage['transfers']:,} transfers, and the clock stops when "
        f"over {MOST_FLOWING:,} flow at once. Give it more bandwidth, or the sites more capacity"
    )
