"""One site's moves in a slot: it claims a change in one round, and settles it in the next."""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.appraisal import Appraisal, Market
from edgeflock.agents.policies.flock.talk import Rank, Talk
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Bools, Floats, Ints, ints
from edgeflock.model.pairs import first_of
from edgeflock.model.solvers.knapsack import knapsack

# Values that differ by less than this share are taken for equal.
_ROUNDING = 1e-9


class Change(NamedTuple):
    items: Ints
    """Those of them that the site holds are dropped, and the others added."""
    gain: float


_NO_CHANGE = Change(ints(), 0.0)


class Mover:
    """A change must add at least the share `least_gain` to what the site's holdings earn."""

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
        """Settles its claim, once rival claims have had time to arrive, and makes the next."""
        site, talk, claim = self._site, self._talk, self._claim
        if not self.busy or not talk.ready or (claim and site.round <= self._claimed_in + talk.lag):
            return
        if talk.revised:
            demands = [talk.demands[home] for home in sorted(talk.demands)]
            self._appraisal = Appraisal(self._market, demands, talk.began, talk.before)
            talk.revised = False

        threats = self._threats(claim) if claim else ints()
        held = talk.ledger.held
        values = self._appraisal.values(_toggled(held, threats) if len(threats) else held)
        made = claim and self._best(values, _among(self._appraisal.items, claim.items))
        if made:
            site.hold(_toggled(site.held, made.items))

        self._claim, self._claimed_in = None if last else self._best(values), site.round
        # A threat that comes to nothing sends no word, so the site has to look again by itself.
        self._thought_in = 0 if len(threats) else site.round
        if made or self._claim:
            talk.move((made or _NO_CHANGE).items, *(self._claim or _NO_CHANGE))

    def _threats(self, claim: Change) -> Ints:
        """The copies that claims ahead of `claim` would add or drop, to this site's harm.

        An item's copies are substitutes. So a rival's adding it can harm only adding it here, and
        a rival's dropping it only dropping it. What pays if all those succeed pays in any case.
        """
        site, talk = self._site, self._talk
        ahead = talk.claims_before(Rank(self._claimed_in, -claim.gain, site.number))
        harmful: Bools = _among(ahead, talk.ledger.held) == _among(first_of(ahead), site.held)
        return ahead[harmful]

    def _best(self, values: Floats, free: Bools | None = None) -> Change | None:
        """The best change, if one is worth making. With `free`, it changes only those items."""
        appraisal, site = self._appraisal, self._site
        size, room = appraisal.size, site.neighbourhood.capacity
        has = _among(appraisal.items, site.held)
        # An item from the slot before costs nothing to keep, so it stays while there is room.
        worth = values + appraisal.kept * (_ROUNDING * values.max(initial=0))
        if free is None:
            wants = knapsack(worth, size, room)
        else:
            wants = has & ~free
            wants[free] = knapsack(worth[free], size[free], room - size[wants].sum())
        earned = float(values[has].sum())
        gain = float(values[wants].sum()) - earned
        if gain <= self._least_gain * earned or gain <= _ROUNDING * np.abs(values[has]).sum():
            return None
        return Change(_toggled(site.held, appraisal.items[wants]), gain)


def _among(values: Ints, ordered: Ints) -> Bools:
    """As `np.isin`, but quick on short arrays."""
    return ordered.searchsorted(values, "right") > ordered.searchsorted(values)


def _toggled(held: Ints, changes: Ints) -> Ints:
    return np.setxor1d(held, changes, assume_unique=True)
