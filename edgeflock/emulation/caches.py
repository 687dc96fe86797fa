"""Gathers what per-request caches did in a slot, and carries their misses to the sites they name.

A site serves its own users alone, so every actor can play its slot at once. Forwarded requests then
take one more pass.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from edgeflock.emulation.arrivals import Dispatcher
from edgeflock.emulation.replay import CacheActivity, ImpossibleEvent, replay
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Requests
from edgeflock.model.events import NOWHERE, Events
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.host import Host, HostReport
from edgeflock.runtime.requests import CacheReport, RequestFeed


class CacheRun:
    """One per-request policy's slot, over all sites. `before` is what they held as it began."""

    def __init__(
        self,
        faults: ActiveFaults,
        requests: Requests,
        before: Placement,
        policy: object,
        reports: Iterable[HostReport],
    ) -> None:
        self.requests = requests
        self.failures: dict[int, str] = {}
        self.seconds: defaultdict[int, float] = defaultdict(float)
        self._faults = faults
        self._cooperate = bool(getattr(policy, "cooperate", True))
        self._events: list[Events] = []
        self.routes = ints()
        """The site that each request goes through if it misses, or `NOWHERE`. May be empty."""
        self._forwarded = ints()
        first_pass = [report.caches for report in reports if report.caches]
        self.add(first_pass)
        self._routed = [routed for report in first_pass for routed in report.routed]
        self._lookup_limits = np.full(faults.world.sites, np.inf)
        for report in first_pass:
            self._lookup_limits[list(report.lookup_limits)] = list(report.lookup_limits.values())
        prefetched = Events.joined(each for report in first_pass for each in report.prefetched)
        self.placed = _after_prefetch(before, faults, prefetched)
        """What the sites hold when the first request comes."""

    def add(self, reports: Iterable[CacheReport]) -> None:
        for report in reports:
            self._events += report.events
            for site, timer in report.timers.items():
                self.seconds[site] += timer.seconds
                if timer.failure:
                    self.failures.setdefault(site, timer.failure)

    def forward(self) -> Ints | None:
        """The site that each request is forwarded to, or -1. None if the policy routes nothing."""
        if self.failures or not self._routed:
            return None
        self.routes = np.full(len(self.requests), NOWHERE)
        for rows, sites in self._routed:
            self.routes[rows] = sites
        world, unaided = self._faults.world, CacheActivity(False, Events.joined(self._events))
        try:
            alone = replay(world, self.requests, self.placed, self.placed, unaided)
        except ImpossibleEvent as error:
            self.failures[0] = str(error)
            return None
        site = world.homes()[self.requests.zone]
        self._forwarded = forwarded(self.routes, site, alone.served.source)
        return self._forwarded

    def activity(self) -> CacheActivity:
        events = Events.joined(self._events)
        return CacheActivity(self._cooperate, events, self._forwarded, self._lookup_limits)


def forwarded(routes: Ints, site: Ints, source: Ints) -> Ints:
    """`routes`, less those that a request's own `site` spared it by being its `source`."""
    return np.where((source == site) & (routes != site), NOWHERE, routes)


def forward_misses(runs: Mapping[int, CacheRun], dispatcher: Dispatcher, engine: Engine) -> None:
    """The second pass, for every channel of `runs` that routes."""
    by_host: defaultdict[int, dict[int, RequestFeed]] = defaultdict(dict)
    for channel, run in runs.items():
        if (next_site := run.forward()) is not None:
            for host, misses in dispatcher.for_caches(run.requests, next_site).items():
                if len(misses.row):
                    by_host[host][channel] = misses
    for reports in engine.call(Host.serve_forwarded, by_host).values() if by_host else ():
        for channel, report in reports.items():
            runs[channel].add([report])


def _after_prefetch(before: Placement, faults: ActiveFaults, prefetched: Events) -> Placement:
    """`before` itself, unless a site has lost its cache or has fetched ahead."""
    if faults.emptied.any():
        before = before.where(~faults.emptied[before.site])
    if not len(prefetched.row):
        return before
    # Of several changes to one copy, the last counts.
    _, last = np.unique(pair(prefetched.site, prefetched.item)[::-1], return_index=True)
    net = prefetched.take(len(prefetched.row) - 1 - last)
    changed = Placement(net.site, net.item)
    return (before - changed) | changed.where(net.fill)
