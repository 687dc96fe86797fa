"""The other sites, as a source of items."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from edgeflock.crypto.handshake import Rejected
from edgeflock.serve.proxy.http.caller import Caller
from edgeflock.serve.proxy.http.head import Head
from edgeflock.serve.proxy.sources.origin import NETWORK_ERRORS, Upstream
from edgeflock.serve.proxy.tasks import Tasks

MAX_ASKED = 16
PATIENCE_SECONDS = 2.0
REST_SECONDS = 10.0
TIMES = "Edgeflock-Times"


class Address(NamedTuple):
    name: str
    url: str
    distance: float
    """Infinite for a site that is no nearer than the origin."""


@dataclass
class Peer:
    caller: Caller
    distance: float
    rests_until: float = 0.0


class Peers:
    """Asks on each miss who holds the item, so that no directory can be out of date."""

    def __init__(self, call: Callable[[str, str], Caller], tasks: Tasks) -> None:
        self._call = call
        self._tasks = tasks
        self._peers: list[Peer] = []

    def meet(self, addresses: Iterable[Address]) -> None:
        known = {(peer.caller.site, peer.caller.url): peer for peer in self._peers}
        self._peers = [
            known.pop((name, url)) if (name, url) in known else Peer(self._call(url, name), far)
            for name, url, far in sorted(addresses, key=lambda address: address.distance)
        ]
        for gone in known.values():
            self._tasks.start(gone.caller.close())

    async def holders(
        self, path: str, told: Mapping[str, str]
    ) -> AsyncGenerator[tuple[Peer, Head], None]:
        """The peers that have a fresh copy, nearest first. All are asked at once."""
        now = time.monotonic()
        near = [p for p in self._peers if p.distance < float("inf") and p.rests_until <= now]
        asked = [(p, self._tasks.start(self.ask(p, "HEAD", path, told))) for p in near[:MAX_ASKED]]
        for peer, answer in asked:
            if found := await answer:
                yield peer, found[0]

    async def ask(
        self, peer: Peer, method: str, path: str, told: Mapping[str, str]
    ) -> tuple[Head, Upstream] | None:
        """None unless the peer says yes. A peer that hangs is left alone for a while."""
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                response = await peer.caller.request(method, f"/peer{path}", told)
        except TimeoutError:
            peer.rests_until = time.monotonic() + REST_SECONDS
            return None
        except (*NETWORK_ERRORS, Rejected):
            return None
        if response.status != 200:
            response.release()
            return None
        asked, born, lifetime = map(float, response.headers[TIMES].split())
        head = replace(Head.of(response.headers, asked, 0), born=born, lifetime=lifetime)
        return head, Upstream(200, response.headers, asked, response)

    async def purge(self, path: str, when: float) -> list[str]:
        """Tells every peer. Gives the names of those that did not confirm."""

        async def tell(caller: Caller) -> bool:
            try:
                async with (
                    asyncio.timeout(PATIENCE_SECONDS),
                    await caller.request("DELETE", f"/peer{path}", {TIMES: repr(when)}) as response,
                ):
                    return response.status == 204
            except (*NETWORK_ERRORS, Rejected):
                return False

        callers = [peer.caller for peer in self._peers]
        done = await asyncio.gather(*map(tell, callers))
        return [caller.site for caller, told in zip(callers, done, strict=True) if not told]

    async def close(self) -> None:
        for peer in self._peers:
            await peer.caller.close()


def times(head: Head) -> dict[str, str]:
    """What a peer must be told for its copy to age as this one does."""
    return {TIMES: f"{head.asked!r} {head.born!r} {head.lifetime!r}"}
