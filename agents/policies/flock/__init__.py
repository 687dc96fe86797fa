"""flock: sites raise the network's revenue together, by changes that cannot harm each other."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import ClassVar

from edgeflock.agents.forecast.sparse import rounded
from edgeflock.agents.policies.appraisal import Market
from edgeflock.agents.policies.flock.ledger import Ledger
from edgeflock.agents.policies.flock.mover import Mover
from edgeflock.agents.policies.flock.talk import Talk
from edgeflock.agents.policy import Exchange, Site, SitePolicy, Wait
from edgeflock.model.solvers.horizon import Horizon

# A slot has 256 rounds, and the last changes must still be told.
_MOST_ROUNDS = 250


@dataclass
class Flock(SitePolicy):
    """Each site holds what adds most to the network's revenue, agreed with its neighbours.

    A site may change its mind until round `rounds` of a slot, for a gain of at least the share
    `least_gain` of what it earns. `horizon` is the most slots that a transfer is weighed against.
    """

    source: ClassVar[str] = "edgeflock"

    rounds: int = 64
    horizon: float = 8
    least_gain: float = 0.005
    ledger: Ledger = field(init=False, repr=False, default_factory=Ledger)
    outlook: Horizon = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not 2 <= self.rounds <= _MOST_ROUNDS:
            raise ValueError(f"rounds is {self.rounds}. Give a count from 2 to {_MOST_ROUNDS}.")
        if not 1 <= self.horizon < inf:
            raise ValueError(f"horizon is {self.horizon}. Give a number of slots from 1 up.")
        if not 0 <= self.least_gain < 1:
            raise ValueError(f"least_gain is {self.least_gain}. Give a share from 0 to below 1.")
        self.outlook = Horizon(self.horizon)

    def decide(self, site: Site) -> Exchange:
        market, demand = Market(site.neighbourhood), self.outlook.weigh(site.demand)
        demand = replace(demand, count=rounded(demand.count))
        # However long the neighbours take, half of the rounds are kept for moving.
        talk = Talk(site, market, self.ledger, demand, patience=self.rounds // 2 - 1)
        mover = Mover(site, market, talk, self.least_gain)
        while True:
            busy = site.round < self.rounds and (mover.busy or talk.expecting)
            talk.read((yield Wait.ROUND if busy else Wait.MESSAGE))
            if site.round <= self.rounds:
                mover.step(last=site.round == self.rounds)
            talk.answer()
