"""A site's side of every centralized policy."""

from edgeflock.agents.policy import Exchange, Site, SitePolicy, Wait
from edgeflock.model.arrays import floats
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.protocol.slot import Open, Place, Report


class CoordinatorClient(SitePolicy):
    """Reports when asked and holds what it is told. Hearing nothing, it keeps what it has."""

    def decide(self, site: Site) -> Exchange:
        while True:
            for sender, message in (yield Wait.MESSAGE):
                if sender != COORDINATOR:
                    continue
                if isinstance(message, Open) and message.slot == site.slot:
                    zone, item, count = site.demand.zone, site.demand.item, site.demand.count
                    report = Report(zone, item, count, site.held, floats(site.earned))
                    site.send([COORDINATOR], report)
                elif isinstance(message, Place):
                    site.hold(message.items)
