"""A site's side of every centralized policy. coordinator/delivery.py is the other side."""

from edgeflock.agents.policy import Exchange, Site, SitePolicy, Wait
from edgeflock.model.arrays import floats
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.protocol.slot import Acknowledgement, Open, Order, Place, Report


class CoordinatorClient(SitePolicy):
    """Reports when asked and holds what it is told. Hearing nothing, it keeps what it has.

    If `unprompted`, it also reports as each slot begins.
    """

    def __init__(self, unprompted: bool = False) -> None:
        self.unprompted = unprompted

    def decide(self, site: Site) -> Exchange:
        zone, item, count = site.demand.zone, site.demand.item, site.demand.count
        report = Report(zone, item, count, site.held, floats(site.earned))
        if self.unprompted:
            site.send([COORDINATOR], report)
        while True:
            for sender, message in (yield Wait.MESSAGE):
                if sender != COORDINATOR:
                    continue
                if isinstance(message, Open) and message.slot == site.slot:
                    site.send([COORDINATOR], report)
                elif isinstance(message, Order):
                    if message.slot == site.slot:
                        site.hold(message.items)
                        site.send([COORDINATOR], Acknowledgement(site.slot))
                elif isinstance(message, Place):
                    site.hold(message.items)
