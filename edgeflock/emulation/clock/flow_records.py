"""The records in which one slot's transfers, routes and links are kept.

Kernels allocate nothing, so `Flows.of` makes room for the most that the slot can need, and records
refer to each other by number. `flows` and `sharing` explain what is done with them.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.emulation.clock.links import Links
from edgeflock.emulation.clock.queues import (
    NONE,
    Records,
    tournament,
)
from edgeflock.model.arrays import Floats, Ints, floats

MOST_FLOWING = 100_000
"""With more transfers than this flowing at once, the clock stops."""
NOT_STARTED, ALL_SENT = -1, -2
"""The route of a transfer that is not flowing."""


def record_type(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


TRANSFER = record_type(
    unsent="f8",  # The bytes that were still to go when this slot first saw it.
    start="f8",
    end="f8",  # Infinite until it has ended.
    link="i8",  # The first of its path.
    site="i8",  # The last.
    after="i8",  # A transfer that must end before this one does, or NONE.
    awaited="?",  # Whether `advance` is to return once all such transfers have ended.
    # What it is for, which this module does not read.
    requested="f8",
    size="f8",
    item="i8",
    source="i8",
    # Where it is queued.
    route="i8",
    first_follower="i8",
    next_follower="i8",
    left="i8",
    right="i8",
    key="f8",
)
LINK = record_type(
    transfers="i8",
    first_hop="i8",  # Of the list of the routes that cross it.
    busy="f8",  # The seconds in which a transfer flowed on it, until `busy_since`.
    busy_since="f8",
    full_since="f8",  # Infinite while it has bandwidth to spare.
    overloaded_at="f8",  # When it became full, the first time that this led to an overload.
    # While rates are being set.
    affected="?",
    spare="f8",
    unrated="i8",
)
_ROUTE = record_type(
    link="i8",  # The first of its path that has a limit.
    site="i8",
    hops="i8",
    transfers="i8",
    first_to_end="i8",  # The root of its heap. An unused route names the next unused one here.
    rate="f8",  # For each of its transfers.
    sent="f8",  # For each of its transfers, until the time `updated`.
    updated="f8",
)
# A route on one of its links. Route r has the hops from r × `Links.longest_path` on.
_HOP = record_type(link="i8", route="i8", next="i8", previous="i8")
_STATE = record_type(
    now="f8",
    transfers="i8",
    flowing="i8",
    awaited="i8",
    first_to_start="i8",  # The root of the heap of transfers that have yet to start.
    routes="i8",  # How many have ever been in use at once.
    unused_route="i8",
    affected="i8",
)


class Flows(NamedTuple):
    links: Links
    state: Records
    """One record."""
    transfers: Records
    """In the order in which they were added. The first `state.transfers` exist."""
    usage: Records
    """A `LINK` for each of `links`."""
    routes: Records
    hops: Records
    next_end: Floats
    """A tournament tree of each route's next end."""
    affected: Ints
    """The first `state.affected` are links whose routes need new rates."""

    @classmethod
    def of(cls, links: Links, now: float, under_way: Records, usage: Records, more: int) -> "Flows":
        """Goes on with the transfers `under_way`, and has room for `more`."""
        transfers = np.empty(len(under_way) + more, TRANSFER)
        transfers[: len(under_way)] = under_way
        limited = int(np.isfinite(links.bandwidth).sum())
        routes = min(len(transfers), limited * len(links.toward), MOST_FLOWING + 1)
        state = np.zeros(1, _STATE)
        state["now"], state["transfers"] = now, len(under_way)
        state["first_to_start"] = state["unused_route"] = NONE
        usage["full_since"][usage["transfers"] == 0] = np.inf
        usage["first_hop"] = NONE
        usage["transfers"] = usage["busy"] = usage["affected"] = 0
        return cls(
            links,
            state,
            transfers,
            usage,
            np.empty(routes, _ROUTE),
            np.empty(routes * links.longest_path, _HOP),
            tournament(routes),
            np.empty(len(usage), np.int64),
        )

    @property
    def now(self) -> float:
        return float(self.state["now"][0])

    @property
    def over_limit(self) -> bool:
        return bool(self.state["flowing"][0] > MOST_FLOWING)

    def added(self) -> Records:
        return self.transfers[: self.state["transfers"][0]]

    def unsent_now(self) -> Floats:
        """For each of `added`, the bytes that are still to go."""
        transfers = self.added()
        unsent = np.where(transfers["route"] == ALL_SENT, 0.0, transfers["unsent"])
        flowing = np.flatnonzero(transfers["route"] >= 0)
        route = self.routes[transfers["route"][flowing]]
        sent = route["sent"] + route["rate"] * (self.now - route["updated"])
        unsent[flowing] = np.clip(transfers["key"][flowing] - sent, 0, unsent[flowing])
        return unsent

    def busy_seconds(self) -> Floats:
        """For each link, how long a transfer has flowed on it in this slot."""
        since_counted = np.where(self.usage["transfers"], self.now - self.usage["busy_since"], 0.0)
        return floats(self.usage["busy"] + since_counted)


def idle_links(count: int) -> Records:
    usage = np.zeros(count, LINK)
    usage["full_since"] = usage["overloaded_at"] = np.inf
    return usage
