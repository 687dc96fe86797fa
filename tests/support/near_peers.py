"""A cache whose sites each have a look-up limit of their own."""

from edgeflock.agents.policies.caches.lru import Lru

NEAR_PEERS = f"{__file__}:NearPeers:cooperate=true"


def limit_of(site):
    return site % 3


class NearPeers(Lru):
    def decide(self, site):
        self.lookup_limit = limit_of(site.number)
