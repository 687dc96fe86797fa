"""Takes a miss from another site: from one that holds the item, or through the policy's choice.

No peer can hold a miss up for long. One that does not begin its answer in time, or sends a stored
body too slowly, is left out for a while. One that has fallen silent is asked nothing, and what it
was sending is broken off. The origin then supplies the rest of the body.
"""

import asyncio
import math
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from edgeflock.serve.fleet.directory import Directory
from edgeflock.serve.fleet.links import ANSWER_SECONDS, FAILURES, Fleet, Peer
from edgeflock.serve.fleet.purge_log import PurgeLog
from edgeflock.serve.proxy.http.listener import MAX_FIELD_BYTES
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause
from edgeflock.serve.proxy.http.response import CHUNK, Unavailable
from edgeflock.serve.proxy.sources import peer_format
from edgeflock.serve.proxy.sources.upstream import Upstream

MAX_ASKED = 2
"""The holders that one miss tries. The second is for a first that has just died or evicted it."""
LEAST_RATE = 128 << 10
"""The bytes a second that a peer must keep up with a stored body, give or take SLACK_SECONDS."""
SLACK_SECONDS = 3.0
_CHECK_SECONDS = 0.25
_LONGEST_REASON = 1024


@dataclass
class PeerUpstream(Upstream):
    """A peer's response, whose body may be finished by the origin."""

    on_slow: Callable[[], object] | None = None
    """Set if the peer has the whole body, and so no reason to be slow."""
    from_origin: Callable[[slice], Awaitable[Upstream]] | None = None
    """Gives that span of the same version, for a body that is relayed."""
    _slack: float = field(default_factory=lambda: SLACK_SECONDS)
    _rest: Upstream | None = None

    def close(self) -> None:
        super().close()
        if self._rest:
            self._rest.close()

    async def _read(self, most: int) -> bytes:
        if self._rest is None:
            try:
                return await self._read_in_time(most)
            except (OSError, Unavailable):
                if self.from_origin is None:
                    raise
            self._rest, self.count = await self.from_origin(slice(self.position, self.stop)), int
            while (surplus := self.position - self._rest.position) > 0:
                if not await self._rest.read(min(surplus, CHUNK)):
                    break
            if self._rest.position != self.position:
                raise Unavailable("the body was cut off")
        return await self._rest.read(most)

    async def _read_in_time(self, most: int) -> bytes:
        if self.on_slow is None:
            return await super()._read(most)
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._slack):
                chunk = await super()._read(most)
        except TimeoutError:
            self.on_slow()
            raise
        self._slack += len(chunk) / LEAST_RATE - (time.monotonic() - began)
        self._slack = min(self._slack, SLACK_SECONDS)
        return chunk


class PeerResponse(NamedTuple):
    """A peer's answer, whose body is yet to be read."""

    meta: Metadata
    source: str
    cache_status: str
    upstream: PeerUpstream
    distance: float


class Peers:
    """The other sites, as sources of content."""

    def __init__(self, fleet: Fleet, directory: Directory, purges: PurgeLog) -> None:
        self.directory = directory
        self.latency_limit = sys.float_info.max
        """How far away a peer may be to serve a user. A prefetch may come from further."""
        self.lookup_limit = math.inf
        """A lower one, that the policy has set for this slot."""
        self.distances: Mapping[str, float] = {}
        """By name, where a scenario gives them. Any other peer is 1 away."""
        self.asked: Counter[tuple[str, str]] = Counter()
        """Requests for content, by peer and outcome."""
        self._fleet, self._purges = fleet, purges
        self._seconds: dict[str, float] = {}
        """A moving average of how long each takes to begin a stored response."""

    def reachable(self) -> dict[str, Peer]:
        """The peers that a miss may be routed through, by name."""
        return {
            name: peer
            for name, peer in self._fleet.sources().items()
            if not (peer.status.draining or peer.status.coordinator)
        }

    def holders(self, request: CacheRequest, only_draining: bool = False) -> list[Peer]:
        """The peers to ask for a copy: the nearest first, and among equals the quickest."""
        found = [
            peer
            for peer in self.directory.holders(request.path)
            if peer.status.draining or (not only_draining and self.in_reach(peer, request))
        ]
        found.sort(key=lambda peer: (self._distance(peer), self._seconds.get(peer.name, 0)))
        return found[:MAX_ASKED]

    def in_reach(self, peer: Peer, request: CacheRequest) -> bool:
        distance = self._distance(peer)
        background = request.cause is Cause.BACKGROUND
        limit = min(self.latency_limit, self.lookup_limit)
        return math.isfinite(distance) and (background or distance <= limit)

    async def look_up(self, peer: Peer, request: CacheRequest) -> PeerResponse | None:
        """The peer's copy, stored or arriving, or None. The peer asks no one else."""
        # The peer needs to know only that there are credentials.
        if request.has_credentials:
            blank = {name: "" for name in ("authorization", "cookie") if name in request.headers}
            request = replace(request, headers={**request.headers, **blank})
        began = time.monotonic()
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                answer = await self._ask(peer, "/peer", request)
        except (*FAILURES, Unavailable) as error:
            self.asked[peer.name, "failed"] += 1
            if isinstance(error, TimeoutError):
                peer.back_off()
            return None
        taken = time.monotonic() - began
        self._seconds[peer.name] = 0.8 * self._seconds.get(peer.name, taken) + 0.2 * taken
        return answer

    async def forward(self, peer: Peer, request: CacheRequest) -> PeerResponse | None:
        """Has the peer serve the request as its own. None if the peer cannot be reached.

        Raises `Unavailable` if the peer cannot reach the origin.
        """
        answer = self._fleet.tasks.start(self._ask(peer, "/via", request))
        try:
            # The origin may be slow. So long as the peer's stream is heard, the peer is not hung.
            while not (await asyncio.wait([answer], timeout=_CHECK_SECONDS))[0]:
                if time.monotonic() > peer.heard + ANSWER_SECONDS:
                    raise TimeoutError
            return answer.result()
        except FAILURES as error:
            self.asked[peer.name, "failed"] += 1
            if isinstance(error, TimeoutError):
                peer.back_off()
            return None
        finally:
            answer.cancel()

    def _distance(self, peer: Peer) -> float:
        return self.distances.get(peer.name, 1.0)

    async def _ask(self, peer: Peer, route: str, request: CacheRequest) -> PeerResponse | None:
        headers = peer_format.encode_request(request)
        if len(headers[peer_format.REQUEST]) > MAX_FIELD_BYTES - 64:
            return None
        # The store refuses the answer if this site applies a purge from now on.
        asked, unapplied = time.time(), self._purges.unknown_to(peer)
        response = await peer.client.fetch(request.method, route + request.path, headers)
        if response.status not in (200, 206):
            self.asked[peer.name, "not-held" if response.status == 404 else "failed"] += 1
            why = ""
            with suppress(Unavailable), closing(response):
                why = (await response.read(_LONGEST_REASON)).decode(errors="replace").strip()
            if response.status in (502, 504):
                raise Unavailable(why or "the origin does not answer")
            return None
        try:
            meta, source, cache_status = peer_format.decode_response(response.headers, asked)
        except peer_format.MALFORMED:
            response.close()
            raise OSError("the peer's answer is malformed") from None
        # The time that the peer was asked says nothing of how old its copy is.
        if meta.shareable and any(
            p._replace(before=()).covers(request.path, meta) for p in unapplied
        ):
            self.asked[peer.name, "purged"] += 1
            response.close()
            return None
        self.asked[peer.name, "served"] += 1
        upstream = PeerUpstream.of(response, asked, True)
        upstream.on_slow = peer.back_off if source == "local" else None
        return PeerResponse(meta, source, cache_status, upstream, self._distance(peer))
