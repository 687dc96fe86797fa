"""`flock-cache`: a per-request cache whose sites learn demand together, with no coordinator."""

from dataclasses import replace
from typing import ClassVar

from edgeflock.agents.policies.flock_cache.bids import higher_bidders
from edgeflock.agents.policies.flock_cache.messages import Bids, Resend, SiteReport
from edgeflock.agents.policies.flock_cache.site import HISTORY, NEIGHBOURS, Ablation, ValueCache
from edgeflock.agents.policy import Exchange, Site, Wait
from edgeflock.model.arrays import Floats, Ints
from edgeflock.protocol.envelope import Envelope


class FlockCache(ValueCache):
    """Keeps, at each request, the copies that save the network most for each byte.

    As a slot starts, each site tells its `neighbours` nearest peers what it was asked for and how
    its holdings changed, and then bids for what is worth fetching ahead. It remembers `history`
    items for each that it holds. `forecast` adds the run's forecaster as an input, and `without`
    takes one ingredient away, to show what that adds.
    """

    twin: ClassVar[str] = "central-cache"

    def __init__(
        self,
        neighbours: int = NEIGHBOURS,
        history: int = HISTORY,
        forecast: bool = False,
        without: Ablation = "nothing",
    ) -> None:
        super().__init__(neighbours, history, without)
        self.forecast = self.uses_demand = forecast  # type: ignore[misc]

    def decide(self, site: Site) -> Exchange:
        me, position = self._costs.me, {peer: at for at, peer in enumerate(self._sites.tolist())}
        peers = self._sites[self._sites != site.number]
        report = self._report()
        site.send(peers, self._for_peers(report))
        offers: dict[int, Bids] = {}
        self._read(site, [Envelope(site.number, report), *(yield None)], position, offers)
        self._pool.advance()
        if self.forecast:
            self._note_forecast(*site.demand.by_item())
        bids = self._plan(self._pool.shares())
        if len(bids.item):
            site.send(peers, bids)
        while True:
            self._rivals = higher_bidders(bids, me, offers)
            self._read(site, (yield Wait.MESSAGE), position, offers)

    def _note_forecast(self, item: Ints, count: Floats) -> None:
        table = self._pool.table
        rows, forecast = table.rows_of(item), table.rows["forecast"]
        forecast[:] = 0
        forecast[rows[rows >= 0]] = (count / count.sum())[rows >= 0]

    def _for_peers(self, report: SiteReport) -> SiteReport:
        kept = {"pooling": 3, "holders": ~3}.get(self.without)
        return report if kept is None else replace(report, code=report.code & kept)

    def _read(
        self,
        site: Site,
        envelopes: list[Envelope],
        position: dict[int, int],
        offers: dict[int, Bids],
    ) -> None:
        """Takes one round's messages. Any of them may come late, or not at all."""
        reports, asking = {}, []
        for sender, message in envelopes:
            if isinstance(message, Resend):
                asking.append(sender)
            elif sender in position and isinstance(message, SiteReport):
                reports[position[sender]] = message
            elif sender in position and isinstance(message, Bids):
                offers[position[sender]] = message
        if asking:
            site.send(asking, self._for_peers(self._complete_report()))
        if reports and (gaps := self._pool.take(reports)):
            site.send(self._sites[gaps], Resend())
