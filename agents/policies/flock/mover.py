"""One site's moves in a slot: it claims a change in one round, and settles it in the next."""

import numpy as np

from edgeflock.agents.policies.appraisal import Appraisal, Market
from edgeflock.agents.policies.flock.changes import Change, Chooser
from edgeflock.agents.policies.flock.talk import Rank, Talk
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import ints

_NO_CHANGE = Change(ints(), 0.0)


class Mover:
    def __init__(self, site: Site, market: Market, talk: Talk, least_gain: float) -> None:
        self._site, self._market, self._talk, self._least_gain = site, market, talk, least_gain
        self._claim: Change | None = None
        self._claimed_in = 0
        self._thought_in = 0

    @property
    def busy(self) -> bool:
        """Whether it has a claim to settle, or has yet to think over all that it has heard."""
        return self._claim is not None or self._thought_in < self._talk.news

    def step(self, last: bool) -> None:
        """Settles the last claim, once rival claims have had time to arrive, and makes the next."""
        site, talk = self._site, self._talk
        if not self.busy or not talk.ready:
            return
        if self._claim and site.round <= self._claimed_in + talk.lag:
            return
        if talk.revised:
            demands = [talk.demands[home] for home in sorted(talk.demands)]
            appraisal = Appraisal(self._market, demands, talk.began, talk.before)
            self._chooser = Chooser(appraisal, site.neighbourhood.capacity, self._least_gain)
            talk.revised = False

        ahead, made = ints(), None
        if self._claim:
            ahead = talk.claims_before(Rank(self._claimed_in, -self._claim.gain, site.number))
            if made := self._chooser.settle(site.held, self._claim, talk.ledger.held, ahead):
                site.hold(np.setxor1d(site.held, made.items, assume_unique=True))

        # Counting on the claims ahead saves a round. But claims that count on each other could
        # all fail for ever, so once nobody moves a site goes by what it knows.
        if site.round > talk.news + 1 + 2 * talk.lag:
            ahead = ints()
        self._thought_in = 0 if len(ahead) else site.round
        self._claim = None if last else self._chooser.propose(site.held, talk.ledger.held, ahead)
        self._claimed_in = site.round
        if made or self._claim:
            talk.move((made or _NO_CHANGE).items, *(self._claim or _NO_CHANGE))
