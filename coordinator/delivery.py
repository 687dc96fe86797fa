"""How the coordinator gets the sites' reports, and gets its orders to them, over a lossy network.

It calls the sites for their reports, and calls again each that stays silent. A site that is down
or cut off never answers, so the calls end after `PATIENCE` rounds. An answer that comes late shows
that messages are being lost or delayed, and from then on the calls go on for half of a slot's
rounds. A site that was silent to the end is still called in later slots, but no longer waited for.
Orders are sent again until they are acknowledged or the rounds end. `flock` has the same means: the
same limit of rounds, half of them to wait in, and a memory of who is unreachable.

An acknowledgement is a message too. So a policy other than `flock`'s twin asks for none until some
site has missed a call, and on a sound network sends only what its paper's algorithm needs.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Self

from edgeflock.agents.coordinator_client import CoordinatorClient
from edgeflock.agents.policies.flock.rule import FlockRule
from edgeflock.agents.policy import Exchange, SitePolicy
from edgeflock.coordinator.policy import CentralPolicy, Send
from edgeflock.model.arrays import Ints
from edgeflock.protocol.envelope import Envelope
from edgeflock.protocol.slot import Acknowledgement, Open, Order, Place, Report

ROUND_TRIP = 2
PATIENCE = 14
"""The rounds that a silent site is waited for, while no answer has ever come late."""
_SPACED_ROUNDS = 10
"""For this long a call waits out its round trip. After that, silent sites are called each round."""


@dataclass
class Delivery:
    """One centralized policy's traffic with the sites. It lasts between slots."""

    rounds: int = FlockRule.rounds
    """The round of a slot by which an order must have arrived."""
    unprompted: bool = False
    """Whether sites report as the slot begins, uncalled. That saves a journey."""
    acknowledged: bool = False
    """Whether orders are to be acknowledged."""
    lossy: bool = False
    """Whether a report has ever come late."""
    unreachable: set[int] = field(default_factory=set)
    """The sites that were silent to the end of the last slot's calls."""
    round: int = 0
    """Of the slot that is under way."""

    @classmethod
    def for_policy(cls, policy: CentralPolicy) -> Self:
        """The twin of `flock` has its limit of rounds, and sites that begin unasked, as it has."""
        if isinstance(policy, FlockRule):
            return cls(policy.rounds, unprompted=True, acknowledged=True)
        return cls()

    def reports(
        self, sites: int, slot: int, send: Send
    ) -> Generator[None, list[Envelope], dict[int, Report]]:
        """The reports that arrive in time, by site."""
        reports: dict[int, Report] = {}
        due = 1 if self.unprompted else ROUND_TRIP
        self.round = 0
        while True:
            silent = [site for site in range(sites) if site not in reports]
            if self.round >= due:
                self.acknowledged |= bool(silent)
                limit = self.rounds // 2 if self.lossy else min(self.rounds // 2, PATIENCE)
                # Were none awaited after a slot without any report, late ones would never count.
                awaited = set(silent) - self.unreachable if reports else set(silent)
                if not awaited or self.round >= limit:
                    self.unreachable = set(silent)
                    return reports
            if (self.round - due) % ROUND_TRIP == 0 or self.round > _SPACED_ROUNDS:
                send(silent, Open(slot))
            # No name keeps the envelopes, so that the caller can free each report's memory.
            arrived = {site: m for site, m in (yield None) if isinstance(m, Report)}
            self.round += 1
            self.lossy |= self.round > due and bool(arrived.keys() - reports.keys())
            reports |= arrived

    def order(self, orders: Mapping[int, Ints], slot: int, send: Send) -> Exchange:
        """Tells each site of `orders` the items that it is to hold."""
        if not self.acknowledged:
            for site, items in orders.items():
                send([site], Place(items))
            return
        pending, first = dict(orders), self.round
        while pending:
            if (self.round - first) % ROUND_TRIP == 0:
                for site, items in pending.items():
                    send([site], Order(items, slot))
            self.round += 1
            if self.round >= self.rounds:
                return
            for site, message in (yield None):
                if isinstance(message, Acknowledgement) and message.slot == slot:
                    pending.pop(site, None)


def site_side(policy: CentralPolicy | SitePolicy) -> SitePolicy:
    """What each site runs of `policy`."""
    if isinstance(policy, SitePolicy):
        return policy
    return CoordinatorClient(Delivery.for_policy(policy).unprompted)
