"""Changes one site's cache in two steps: it announces a claim, and commits it a round later."""

from edgeflock.agents.policies.flock.messenger import Messenger, Rank
from edgeflock.agents.policies.flock.rule import Change, FlockRule
from edgeflock.agents.policies.item_values import Shortlist
from edgeflock.agents.policies.service_area import ServiceArea
from edgeflock.agents.policy import Site
from edgeflock.model.arrays import Ints, ints
from edgeflock.model.pairs import first_of
from edgeflock.model.sorted_arrays import among, toggled

_NO_CHANGE = Change(ints(), 0.0)


class Proposer:
    """Proposes and commits changes to one site's cache, during one slot."""

    def __init__(
        self, site: Site, area: ServiceArea, messenger: Messenger, rule: FlockRule
    ) -> None:
        self._site, self._area, self._messenger, self._rule = site, area, messenger, rule
        self._claim: Change | None = None
        self._claimed_in = 0
        self._evaluated_in = 0

    @property
    def busy(self) -> bool:
        """Whether it has a claim to commit, or has heard of changes since it last valued items."""
        return self._claim is not None or self._evaluated_in < self._messenger.changed_in

    def step(self, last: bool) -> None:
        """Commits its claim, once rival claims have had time to arrive, and makes the next."""
        site, messenger, claim = self._site, self._messenger, self._claim
        if not self.busy or not messenger.ready:
            return
        if claim and site.round <= self._claimed_in + messenger.lag:
            return
        if messenger.revised:
            demands = [messenger.demands[home] for home in sorted(messenger.demands)]
            self._shortlist = Shortlist(self._area, demands, messenger.began, messenger.before)
            messenger.revised = False

        shortlist, best = self._shortlist, self._rule.best_change
        held, conflicts = messenger.holdings.held, 0
        if claim:
            ahead = messenger.claims_before(Rank(self._claimed_in, -claim.gain, site.number))
            held, conflicts = _at_worst(held, ahead, site.held)
        values = shortlist.values(held)
        made = claim and best(shortlist, values, site.held, claim.items)
        if made:
            site.hold(toggled(site.held, made.items))

        self._claim = None if last else best(shortlist, values, site.held)
        self._claimed_in = site.round
        # A rival that abandons its claim sends no message, so the site must look again by itself.
        self._evaluated_in = 0 if conflicts else site.round
        if made or self._claim:
            messenger.move((made or _NO_CHANGE).items, *(self._claim or _NO_CHANGE))


def _at_worst(held: Ints, ahead: Ints, own: Ints) -> tuple[Ints, int]:
    """The neighbours' copies if just those claims `ahead` succeed that harm a site holding `own`.

    Also gives how many those are. An item's copies are substitutes. So a rival's adding it can harm
    only adding it here, and a rival's dropping it only dropping it. What pays if all those succeed
    pays in any case.
    """
    if not len(ahead):
        return held, 0
    harmful = ahead[among(ahead, held) == among(first_of(ahead), own)]
    return toggled(held, harmful), len(harmful)
