"""What a proxy asks of its site's caching policy."""

from collections.abc import Collection

from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest


class PolicyHooks:
    """The calls that a proxy makes at each request. A policy answers by pinning items in the store.

    As they stand they suit a slot policy, which learns of requests from the log when a slot ends.
    """

    cooperate = True
    """Whether a miss is looked up at the peers."""

    def via(self, path: str, reachable: Collection[str]) -> str | None:
        """The other site that a miss goes through, among those named. None for the origin."""
        return None

    def hit(self, request: CacheRequest, item: str, size: int, meta: Metadata) -> None:
        """A request was served from the store."""

    async def miss(self, request: CacheRequest, item: str, size: int, meta: Metadata) -> None:
        """A request's item is arriving. Afterwards the store knows whether to keep it."""

    def lost(self, item: str) -> None:
        """The item is not in the store, and is not on its way."""
