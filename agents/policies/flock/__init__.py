"""flock: sites raise the network's revenue by moves that cannot clash."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from edgeflock.agents.policies.appraisal import Appraisal, Market
from edgeflock.agents.policies.flock.ledger import Ledger
from edgeflock.agents.policies.flock.moves import Change, Chooser
from edgeflock.agents.policies.flock.talk import Rank, Talk
from edgeflock.agents.policy import Exchange, Site, SitePolicy, Wait
from edgeflock.model.arrays import floats, ints
from edgeflock.model.demand import Demand
from edgeflock.model.horizon import Horizon

_PATIENCE = 6


@dataclass
class Flock(SitePolicy):
    """Each site holds what adds most to the network's revenue, agreed with its neighbours."""

    source: ClassVar[str] = "edgeflock"

    rounds: int = 64
    horizon: float = 8.0
    least_gain: float = 1e-3
    _ledger: Ledger = field(init=False, default_factory=Ledger)
    _horizon: Horizon = field(init=False)

    def __post_init__(self) -> None:
        self._horizon = Horizon(self.horizon)

    def decide(self, site: Site) -> Exchange:
        market, ledger = Market(site.neighbourhood), self._ledger
        weighed = self._horizon.weigh(site.demand)
        weighed = Demand(weighed.zone, weighed.item, floats(weighed.count.astype(np.float32)))
        talk = Talk(site, market, ledger, weighed, min(_PATIENCE, self.rounds // 2))
        began = site.held
        claim: Change | None = None
        rank = Rank(0, 0, 0)
        doubt = True
        while True:
            busy = site.round < self.rounds and (claim or doubt or talk.expecting)
            talk.read((yield Wait.ROUND if busy else Wait.MAIL))
            doubt |= talk.news == site.round
            if site.round > self.rounds or not (claim or doubt) or not talk.ready:
                continue
            if claim and site.round <= rank.round + talk.lag:
                continue
            if talk.revised:
                demands = [talk.demands[s] for s in sorted(talk.demands)]
                appraisal = Appraisal(market, demands, began, talk.before)
                chooser = Chooser(appraisal, site.neighbourhood.capacity, self.least_gain)
                talk.revised = False
            claims, made = ints(), None
            if claim:
                claims = talk.claims_before(rank)
                if made := chooser.settle(site.held, claim, ledger.held, claims):
                    site.hold(np.setxor1d(site.held, made.items, assume_unique=True))
                if site.round > talk.news + 1 + 2 * talk.lag:
                    claims = ints()
            claim = chooser.propose(site.held, ledger.held, claims) if site.round < self.rounds else None
            doubt = len(claims) > 0
            if claim:
                rank = Rank(site.round, -claim.gain, site.number)
            if made or claim:
                talk.move(made.items if made else ints(), *(claim or (ints(), 0.0)))
