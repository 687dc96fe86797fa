"""Hands a slot's requests to the per-request caches of one host, and collects what they did.

There are two passes. In the first, each cache fetches ahead, says through which site each miss is
to go, and serves its own users. The driver works out which of the routed requests missed, and those
come back for a second pass, at the sites that they go through. A cache answers with fills and
evictions by the row of its own batch. They are renumbered here to rows of the whole slot, by which
the referee merges all sites' events.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from edgeflock.agents.policy import RequestPolicy, checked_lookup_limit
from edgeflock.agents.task import GuardedTimer
from edgeflock.model.arrays import Bools, Floats, Ints, ints
from edgeflock.model.events import SLOT_START, Changes, Events, RequestBatch
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.routes import routes_of


class RequestFeed(NamedTuple):
    """The requests for a host's caches, site after site."""

    start: Ints
    """Where each site's begin."""
    row: Ints
    """Each request's place among all of the slot's."""
    item: Ints
    count: Ints  # type: ignore[assignment]
    time: Floats | None = None


@dataclass
class CacheReport:
    """What one policy's caches did on one host, in one pass over requests."""

    prefetched: list[Events] = field(default_factory=list)
    events: list[Events] = field(default_factory=list)
    routed: list[tuple[Ints, Ints]] = field(default_factory=list)
    """Rows, and the site that each one's miss is to go through."""
    timers: dict[int, GuardedTimer] = field(default_factory=dict)
    """By site."""
    lookup_limits: dict[int, float] = field(default_factory=dict)
    """Of the sites that have set one."""


Caches = Mapping[int, RequestPolicy | None]
"""By site, in the order of the feed. None for a site that is down."""


def serve_own(caches: Caches, feed: RequestFeed, faults: ActiveFaults) -> CacheReport:
    """The first pass: each site fetches ahead, routes its users' requests, and serves its part."""
    report, world = CacheReport(), faults.world
    reachable: dict[int, Bools] = {}

    def serve(site: int, cache: RequestPolicy, row: Ints, batch: RequestBatch) -> None:
        ahead = cache.prefetch()
        if len(ahead.row):
            at_start = ahead._replace(row=np.zeros(len(ahead.row), np.int64))
            report.prefetched.append(_events(site, ints([SLOT_START]), at_start, faults))
        if (limit := checked_lookup_limit(cache)) < math.inf:
            report.lookup_limits[site] = limit
        if cache.routes:
            component = routes_of(world.network).component
            if (own := int(component[site])) not in reachable:
                reachable[own] = component == own
            via = cache.via(world.items.name_hash[batch.item], reachable[own])
            if via is not None:
                if not (reachable[own][via] | (via == -1)).all():
                    raise ValueError("it routes a request to a site that cannot be reached")
                report.routed.append((row, via))
                row, batch = row[via != site], batch.take(via != site)
        report.events.append(_events(site, row, cache.serve(batch), faults))

    return _each_site(caches, feed, faults, report, serve)


def serve_forwarded(caches: Caches, feed: RequestFeed, faults: ActiveFaults) -> CacheReport:
    """The second pass: each site serves the requests that were routed through it."""
    report = CacheReport()

    def serve(site: int, cache: RequestPolicy, row: Ints, batch: RequestBatch) -> None:
        if len(row):
            report.events.append(_events(site, row, cache.serve_forwarded(batch), faults))

    return _each_site(caches, feed, faults, report, serve)


def _each_site(
    caches: Caches,
    feed: RequestFeed,
    faults: ActiveFaults,
    report: CacheReport,
    serve: Callable[[int, RequestPolicy, Ints, RequestBatch], None],
) -> CacheReport:
    requests = RequestBatch(feed.item.copy(), faults.world.items.size[feed.item], feed.count.copy())
    if feed.time is not None and (ttl := faults.world.items.ttl) is not None:
        requests = requests._replace(time=feed.time.copy(), lifetime=ttl[feed.item])
    start = feed.start.tolist()
    for number, (site, cache) in enumerate(caches.items()):
        if cache is not None:
            own = slice(start[number], start[number + 1])
            report.timers[site] = timer = GuardedTimer()
            timer.run(partial(serve, site, cache, feed.row[own], requests.take(own)))
    report.events = [Events.joined(report.events)]
    return report


def _events(site: int, row: Ints, changes: Changes, faults: ActiveFaults) -> Events:
    """The referee's kernels trust their indices, so these are checked here."""
    at, item = ints(changes.row), ints(changes.item)
    if len(at) != len(item) or len(at) != len(changes.fill):
        raise ValueError("the columns of its changes differ in length")
    if len(at) and not (at.min() >= 0 and 0 <= item.min() <= item.max() < len(faults.world.items)):
        raise ValueError("it changes an item, or at a request, that does not exist")
    return Events(row[at], np.full(len(at), site), item, np.asarray(changes.fill, bool))
