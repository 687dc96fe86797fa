"""`flock-cache`: a per-request cache whose sites learn demand together, with no coordinator.

`plain.py` has the whole rule in plain Python, and docs/flock-cache.md a map of the other modules.
This one has the exchange. As a slot opens, each site sends its group one report, and then collects
the others' until the rounds end. Any may come late, or not at all. After a gap in a peer's serials
it asks for all of that peer's holdings. Where users would wait behind the reports, only the nearest
peers get one, and the others take the site to be down.
"""

import warnings
from dataclasses import replace
from typing import ClassVar

from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.policies.flock_cache.costs import has_clock, peers_to_tell
from edgeflock.agents.policies.flock_cache.messages import Resend, SiteReport
from edgeflock.agents.policies.flock_cache.site import (
    HISTORY,
    MEMORY,
    NEIGHBOURS,
    Ablation,
    ValueCache,
)
from edgeflock.agents.policy import Exchange, Site, Wait
from edgeflock.model.arrays import Ints, ints
from edgeflock.protocol.message import encode


class FlockCache(ValueCache):
    """Keeps, at each request, the copies that save the network most for each byte.

    As a slot starts, each site tells its `neighbours` nearest peers what it was asked for and how
    its holdings changed. It remembers `history` items for each that it holds, within `memory`.
    `without` takes one ingredient away, to show what that adds. `forecast` has no effect.
    """

    twin: ClassVar[str] = "central-cache"

    def __init__(
        self,
        neighbours: int = NEIGHBOURS,
        history: int = HISTORY,
        forecast: bool = False,
        without: Ablation = "nothing",
        memory: str = MEMORY,
    ) -> None:
        super().__init__(neighbours, history, memory, without)
        self.forecast = forecast
        if forecast:
            warnings.warn("forecast has no effect: flock-cache learns its own rates", stacklevel=2)

    def decide(self, site: Site) -> Exchange:
        report, position_of, collect = self.open_slot(site), self.position_of, self.pool.collect
        if not collect(position_of[site.number], report):
            collect(position_of[site.number], self.complete_report())
        site.send(self._receivers(site.neighbourhood, report), self._for_peers(report))
        while True:
            asking, gaps = [], []
            for sender, message in (yield Wait.MESSAGE):
                if type(message) is SiteReport:
                    if sender in position_of and not collect(position_of[sender], message):
                        gaps.append(sender)
                elif type(message) is Resend:
                    asking.append(sender)
            if asking:
                site.send(asking, self._for_peers(self.complete_report()))
            if gaps:
                site.send(gaps, Resend())

    def news(self) -> Ints:
        self.pool.take_collected()
        self.pool.count_silence()
        return self.pool.update_rates()

    def _receivers(self, around: Neighbourhood, report: SiteReport) -> Ints:
        if not (has_clock(around) and around.objective.response_price):
            return ints(self.group[self.group != around.site])
        near = around.nearby(self.neighbours)
        return peers_to_tell(around, near, report.peer_pace, len(encode(report)))

    def _for_peers(self, report: SiteReport) -> SiteReport:
        if self.without == "pooling":
            return replace(report, requests=0 * report.requests)
        return replace(report, holds=0 * report.holds) if self.without == "holders" else report
