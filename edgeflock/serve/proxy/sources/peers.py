"""The other sites: looking an item up at them, routing a miss through one, and purging."""

import asyncio
import sys
import time
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import aiohttp

from edgeflock.crypto.handshake import Rejected
from edgeflock.serve.proxy.http.listener import MAX_FIELD_BYTES
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.http.site_client import SiteClient, read_short
from edgeflock.serve.proxy.sources import peer_format
from edgeflock.serve.proxy.sources.upstream import NETWORK_ERRORS, Upstream
from edgeflock.serve.proxy.tasks import BackgroundTasks

MAX_ASKED = 16
TIMEOUT_SECONDS = 2.0
BACK_OFF_SECONDS = 10.0
"""How long a peer that hangs is left out."""
RETRY_SECONDS = 1.0
"""How long one that refuses connections is."""
_FAILURES = (*NETWORK_ERRORS, Rejected)


class PeerAddress(NamedTuple):
    """Where another site listens, and how far away it is."""

    name: str
    url: str
    distance: float
    """Infinite for a site that is too far to be worth a look-up."""
    draining: bool = False


@dataclass
class Peer:
    """Another site, and whether it has been answering."""

    address: PeerAddress
    client: SiteClient
    skipped_until: float = 0.0


class PeerResponse(NamedTuple):
    """A peer's answer, whose body is yet to be read."""

    meta: Metadata
    source: str
    cache_status: str
    upstream: Upstream


class Peers:
    """Asks on each miss who holds the item, so that no directory can be out of date."""

    def __init__(self, connect: Callable[[str, str], SiteClient], tasks: BackgroundTasks) -> None:
        self.latency_limit = sys.float_info.max
        """How far away a peer may be to serve a user. A prefetch may come from further."""
        self._connect = connect
        self._tasks = tasks
        self._peers: list[Peer] = []

    def set_addresses(self, addresses: Iterable[PeerAddress]) -> None:
        known = {peer.address[:2]: peer.client for peer in self._peers}
        self._peers = [
            Peer(
                each,
                known.pop(each[:2]) if each[:2] in known else self._connect(each.url, each.name),
            )
            for each in sorted(addresses, key=lambda address: address.distance)
        ]
        for gone in known.values():
            self._tasks.start(gone.close())

    def reachable(self) -> dict[str, Peer]:
        """The peers that a miss may be routed through, by name."""
        return {peer.address.name: peer for peer in self._answering() if not peer.address.draining}

    async def holders(
        self, request: CacheRequest, cooperate: bool
    ) -> AsyncGenerator[tuple[Peer, PeerResponse], None]:
        """The peers that have a fresh copy, nearest first. All are asked at once.

        A site that is draining is asked under any policy, so that its items can move to others.
        """
        limit = sys.float_info.max if request.cause is Cause.BACKGROUND else self.latency_limit
        near = [
            peer
            for peer in self._answering()
            if peer.address.draining or (cooperate and peer.address.distance <= limit)
        ]
        probe = replace(request, method="HEAD", span=None)
        asked = [(peer, self._tasks.start(self.look_up(peer, probe))) for peer in near[:MAX_ASKED]]
        for peer, answer in asked:
            if found := await answer:
                yield peer, found

    async def look_up(self, peer: Peer, request: CacheRequest) -> PeerResponse | None:
        """The peer's stored copy, or None. The peer asks no one else."""
        # The peer needs to know only that there are credentials.
        blank = {name: "" for name in ("authorization", "cookie") if name in request.headers}
        request = replace(request, headers={**request.headers, **blank})
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                return await self._ask(peer, "/peer", request)
        except TimeoutError:
            peer.skipped_until = time.monotonic() + BACK_OFF_SECONDS
        except _FAILURES:
            pass
        return None

    async def forward(self, peer: Peer, request: CacheRequest) -> PeerResponse | None:
        """Has the peer serve the request as its own. None if the peer cannot be reached.

        Raises `Unavailable` if the peer cannot reach the origin.
        """
        answer = self._tasks.start(self._ask(peer, "/via", request))
        try:
            # The origin may be slow. So long as the peer answers a health check, it is not hung.
            while not (await asyncio.wait([answer], timeout=TIMEOUT_SECONDS))[0]:
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    (await peer.client.request("HEAD", "/healthz")).release()
            return answer.result()
        except _FAILURES as error:
            hung = isinstance(error, TimeoutError)
            peer.skipped_until = time.monotonic() + (BACK_OFF_SECONDS if hung else RETRY_SECONDS)
            return None
        finally:
            answer.cancel()

    async def purge(self, path: str, when: float) -> list[str]:
        """Tells every peer. Gives the names of those that did not confirm."""

        async def tell(peer: Peer) -> str | None:
            headers = {peer_format.PURGE_TIME: repr(when)}
            try:
                async with (
                    asyncio.timeout(TIMEOUT_SECONDS),
                    await peer.client.request("DELETE", f"/peer{path}", headers) as response,
                ):
                    return peer.address.name if response.status == 204 else None
            except TimeoutError:
                peer.skipped_until = time.monotonic() + BACK_OFF_SECONDS
            except _FAILURES:
                pass
            return None

        told = await asyncio.gather(*map(tell, self._answering()))
        return [peer.address.name for peer in self._peers if peer.address.name not in told]

    async def close(self) -> None:
        for peer in self._peers:
            await peer.client.close()

    def _answering(self) -> list[Peer]:
        now = time.monotonic()
        return [peer for peer in self._peers if peer.skipped_until <= now]

    async def _ask(self, peer: Peer, route: str, request: CacheRequest) -> PeerResponse | None:
        headers = peer_format.encode_request(request)
        if len(headers[peer_format.REQUEST]) > MAX_FIELD_BYTES - 64:
            return None
        try:
            response = await peer.client.request(request.method, route + request.path, headers)
        except RuntimeError:
            raise aiohttp.ClientConnectionError("the peer has just been removed") from None
        if response.status not in (200, 206):
            with suppress(*NETWORK_ERRORS):
                async with response:
                    why = (await read_short(response.content)).decode(errors="replace").strip()
                if response.status in (502, 504):
                    raise Unavailable(why or "the origin does not answer")
            return None
        meta, source, cache_status = peer_format.decode_response(response.headers)
        return PeerResponse(meta, source, cache_status, Upstream.of(response, meta.asked, True))
