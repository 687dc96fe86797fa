"""flock: a decentralized policy in which each site caches what adds most to the network's score."""

from dataclasses import dataclass, field
from typing import ClassVar

from edgeflock.agents.policies.flock.messenger import Messenger
from edgeflock.agents.policies.flock.neighbour_holdings import NeighbourHoldings
from edgeflock.agents.policies.flock.proposer import Proposer
from edgeflock.agents.policies.flock.rule import FlockRule, planned_demand
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.agents.policy import Exchange, Site, SitePolicy, Wait
from edgeflock.model.solvers.horizon import Horizon


@dataclass
class Flock(FlockRule, SitePolicy):
    """Each site holds what adds most to the network's revenue, agreed with its neighbours.

    A site may change its mind until round `rounds` of a slot, for a gain of at least the share
    `least_gain` of what it earns. `horizon` is the most slots that a transfer is weighed against.
    """

    source: ClassVar[str] = "edgeflock"
    twin: ClassVar[str] = "central-flock"

    holdings: NeighbourHoldings = field(init=False, repr=False, default_factory=NeighbourHoldings)
    lookahead: Horizon = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lookahead = Horizon(self.horizon)

    def decide(self, site: Site) -> Exchange:
        area, demand = ServiceArea(site.neighbourhood), planned_demand(self.lookahead, site.demand)
        # However long the neighbours take, half of the rounds are kept for changes.
        messenger = Messenger(site, area, self.holdings, demand, timeout=self.rounds // 2 - 1)
        proposer = Proposer(site, area, messenger, self)
        while True:
            busy = site.round < self.rounds and (proposer.busy or messenger.expecting)
            messenger.read((yield Wait.ROUND if busy else Wait.MESSAGE))
            if site.round <= self.rounds:
                proposer.step(last=site.round == self.rounds)
            messenger.answer()
