"""The other sites, as a source of items."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from edgeflock.crypto.handshake import Rejected
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.site_client import SiteClient
from edgeflock.serve.proxy.sources.origin import NETWORK_ERRORS, Upstream
from edgeflock.serve.proxy.tasks import BackgroundTasks

MAX_ASKED = 16
TIMEOUT_SECONDS = 2.0
BACK_OFF_SECONDS = 10.0
TIMES = "Edgeflock-Times"


class PeerAddress(NamedTuple):
    name: str
    url: str
    distance: float
    """Infinite for a site that is no nearer than the origin."""


@dataclass
class Peer:
    client: SiteClient
    distance: float
    skipped_until: float = 0.0


class Peers:
    """Asks on each miss who holds the item, so that no directory can be out of date."""

    def __init__(self, call: Callable[[str, str], SiteClient], tasks: BackgroundTasks) -> None:
        self._call = call
        self._tasks = tasks
        self._peers: list[Peer] = []

    def set_addresses(self, addresses: Iterable[PeerAddress]) -> None:
        known = {(peer.client.site, peer.client.url): peer for peer in self._peers}
        self._peers = [
            known.pop((name, url)) if (name, url) in known else Peer(self._call(url, name), far)
            for name, url, far in sorted(addresses, key=lambda address: address.distance)
        ]
        for gone in known.values():
            self._tasks.start(gone.client.close())

    async def holders(
        self, path: str, told: Mapping[str, str]
    ) -> AsyncGenerator[tuple[Peer, Metadata], None]:
        """The peers that have a fresh copy, nearest first. All are asked at once."""
        now = time.monotonic()
        near = [p for p in self._peers if p.distance < float("inf") and p.skipped_until <= now]
        asked = [(p, self._tasks.start(self.ask(p, "HEAD", path, told))) for p in near[:MAX_ASKED]]
        for peer, answer in asked:
            if found := await answer:
                yield peer, found[0]

    async def ask(
        self, peer: Peer, method: str, path: str, told: Mapping[str, str]
    ) -> tuple[Metadata, Upstream] | None:
        """None unless the peer says yes. A peer that hangs is left alone for a while."""
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                response = await peer.client.request(method, f"/peer{path}", told)
        except TimeoutError:
            peer.skipped_until = time.monotonic() + BACK_OFF_SECONDS
            return None
        except (*NETWORK_ERRORS, Rejected):
            return None
        if response.status != 200:
            response.release()
            return None
        asked, born, lifetime = map(float, response.headers[TIMES].split())
        meta = replace(Metadata.of(response.headers, asked, 0), born=born, lifetime=lifetime)
        return meta, Upstream(200, response.headers, asked, response)

    async def purge(self, path: str, when: float) -> list[str]:
        """Tells every peer. Gives the names of those that did not confirm."""

        async def tell(client: SiteClient) -> bool:
            try:
                async with (
                    asyncio.timeout(TIMEOUT_SECONDS),
                    await client.request("DELETE", f"/peer{path}", {TIMES: repr(when)}) as response,
                ):
                    return response.status == 204
            except (*NETWORK_ERRORS, Rejected):
                return False

        clients = [peer.client for peer in self._peers]
        done = await asyncio.gather(*map(tell, clients))
        return [client.site for client, told in zip(clients, done, strict=True) if not told]

    async def close(self) -> None:
        for peer in self._peers:
            await peer.client.close()


def times(meta: Metadata) -> dict[str, str]:
    """What a peer must be told for its copy to age as this one does."""
    return {TIMES: f"{meta.asked!r} {meta.born!r} {meta.lifetime!r}"}
