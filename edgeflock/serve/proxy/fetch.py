"""Finds an item: on the site's disk, else at the nearest peer that has it, else at the origin."""

import asyncio
import hashlib
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from urllib.parse import quote

from edgeflock.serve.proxy.disk.store import SMALL, Entry, Store
from edgeflock.serve.proxy.http.cache_key import forwardable, item_of, request_for
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.response import Body, Response, Unavailable
from edgeflock.serve.proxy.sources.origin import Origin, Upstream
from edgeflock.serve.proxy.sources.peers import Peers
from edgeflock.serve.proxy.sources.transfer import Download, Relay, Reopen, Spool
from edgeflock.serve.proxy.tasks import BackgroundTasks

LEAST_SPOOL = 256 << 20
_TINY = 1 << 16
_NEGOTIATED = ("accept", "accept-language")

RequestHeaders = Mapping[str, str]


class Fetcher:
    def __init__(
        self,
        site: str,
        store: Store,
        peers: Peers,
        origin: Origin,
        tasks: BackgroundTasks,
        lifetime: float,
    ) -> None:
        """`lifetime` is how long an item stays fresh when the origin does not say."""
        self.fetched: Counter[str] = Counter()
        """Bytes that came in, by source."""
        self._label = _label(site)
        self.failed = f"{self._label}; fwd=miss"
        """The Cache-Status of a request that no one could answer."""
        self._store = store
        self._peers = peers
        self._origin = origin
        self._tasks = tasks
        self._lifetime = lifetime
        self._spool = Spool(max(store.capacity, LEAST_SPOOL))
        self._fetches: dict[str, asyncio.Future[Response | Unavailable | None]] = {}

    async def local(self, method: str, path: str, headers: RequestHeaders) -> Response | None:
        entry = self._store.find(path, headers)
        if entry is None or not entry.meta.fresh(time.time()):
            return None
        body = await self._store.body(entry) if method == "GET" else b""
        if body is None:
            return None
        return Response(entry.item, entry.meta, body, "local", f"{self._label}; hit")

    async def get(self, method: str, path: str, headers: RequestHeaders) -> Response:
        """Raises `Unavailable` if no one has it."""
        if answer := await self.local(method, path, headers):
            return answer
        told, vary = forwardable(headers), self._store.vary(path)
        if method == "HEAD":
            return await self._fetch(method, path, told)
        # The first wait may show that the answer varies, and the second is for the right one.
        for _ in range(2):
            item = item_of(path, vary, told)
            if (fetch := self._fetches.get(item)) is None:
                return await self._lead(item, path, told)
            late = fetch.done()
            shared = await asyncio.shield(fetch)
            if isinstance(shared, Unavailable):
                raise Unavailable(*shared.args)
            if shared is None or self._store.purged(path, shared.meta):
                break
            if late and not shared.meta.fresh(time.time()):
                break
            if shared.item == item_of(path, vary := shared.meta.vary, told):
                return shared._replace(cache_status=f"{shared.cache_status}; collapsed")
        return await self.local(method, path, headers) or await self._fetch(method, path, told)

    async def bring(self, item: str) -> None:
        """Fetches a placed item into the store, unless it cannot be had or kept."""
        with suppress(Unavailable):
            answer = await self.get("GET", *request_for(item))
            if isinstance(answer.body, Download):
                await answer.body.ended.wait()
            answer.close()

    async def _lead(self, item: str, path: str, told: RequestHeaders) -> Response:
        """Fetches, for this request and for those that come meanwhile."""
        fetch = self._fetches[item] = asyncio.get_running_loop().create_future()
        shared: Response | Unavailable | None = None
        try:
            answer = await self._fetch("GET", path, told)
            shared = answer if isinstance(answer.body, bytes | Download) else None
            return answer
        except Unavailable as error:
            shared = error
            raise
        finally:
            fetch.set_result(shared)
            if isinstance(shared, Response) and isinstance(shared.body, Download):
                ended = self._tasks.start(shared.body.ended.wait())
                ended.add_done_callback(lambda _: self._fetches.pop(item))
            else:
                del self._fetches[item]

    async def _fetch(self, method: str, path: str, told: RequestHeaders) -> Response:
        stale = self._store.find(path, told)
        why = "stale" if stale else "vary-miss" if self._store.vary(path) else "uri-miss"
        forward = f"{self._label}; fwd={why}"
        return await self._from_peer(method, path, told, forward) or await self._from_origin(
            method, path, told, forward, stale if method == "GET" else None
        )

    async def _from_peer(
        self, method: str, path: str, told: RequestHeaders, forward: str
    ) -> Response | None:
        async for peer, meta in self._peers.holders(path, told):
            # A relay cannot outlive its peer, so a body too large to spool comes from the origin.
            if self._store.purged(path, meta) or (meta.size or 0) > self._spool.room:
                continue
            body: bytes | Body = b""
            if method == "GET":
                if not (found := await self._peers.ask(peer, method, path, told)):
                    continue
                meta, upstream = found
                upstream.count = partial(self._count, "peer")
                try:
                    meta, body = await self._take(path, told, meta, upstream, from_peer=True)
                except Unavailable:
                    continue
            status = f"{_label(peer.client.site)}; hit, {forward}; detail=peer"
            item = item_of(path, meta.vary, told)
            return Response(item, meta, body, "peer", status, distance=peer.distance)
        return None

    async def _from_origin(
        self, method: str, path: str, told: RequestHeaders, forward: str, stale: Entry | None
    ) -> Response:
        # The origin hears only headers that choose between items, so that none can poison one.
        names = {*_NEGOTIATED, *self._store.vary(path)}
        ask = partial(self._open, method, path)
        upstream = await ask(_only(told, names) | (stale.meta.validators() if stale else {}))
        if stale and upstream.status == 304:
            upstream.close()
            meta = stale.meta.confirmed(upstream.headers, upstream.asked, self._lifetime)
            stored = await self._store.body(stale) if meta.vary == stale.meta.vary else None
            self._store.refresh(stale, meta)
            if stored is not None:
                return Response(stale.item, meta, stored, "local", f"{forward}; fwd-status=304")
            upstream = await ask(_only(told, names))
        meta = Metadata.of(upstream.headers, upstream.asked, self._lifetime)
        if _only(told, {*meta.vary} - names):
            upstream.close()
            upstream = await ask(_only(told, names := names | {*meta.vary}))
            meta = Metadata.of(upstream.headers, upstream.asked, self._lifetime)
        status = upstream.status
        if status != 200 or _only(told, {*meta.vary} - names):
            meta = replace(meta, shareable=False)
        if stale and status < 500:
            self._store.drop(stale)
        # Only a site says 401 to a user, and the rest were not asked for.
        if status in (206, 304, 401, 407) or not 200 <= status < 600:
            upstream.close()
            raise Unavailable(f"the origin answered {status}")
        body: bytes | Body = Relay(upstream, partial(ask, _only(told, names)))
        if method == "GET" and meta.shareable:
            meta, body = await self._take(path, told, meta, upstream, from_peer=False)
        forward = f"{forward}; fwd-status={status}; detail=origin"
        return Response(item_of(path, meta.vary, told), meta, body, "origin", forward, status)

    async def _take(
        self, path: str, told: RequestHeaders, meta: Metadata, upstream: Upstream, from_peer: bool
    ) -> tuple[Metadata, bytes | Body]:
        """Starts to take a body in. One that the spool has no room for is only relayed."""
        item, file = item_of(path, meta.vary, told), self._store.new_file()
        # A body that is checked before any of it is sent can still fail in an orderly way.
        if meta.size is not None and meta.size <= (SMALL if from_peer else _TINY):
            try:
                data = b"".join([chunk async for chunk in upstream.chunks()])
            finally:
                upstream.close()
            digest = hashlib.sha256(data).digest()
            if len(data) != meta.size or meta.digest not in (None, digest):
                raise Unavailable("the body is damaged")
            meta, kept = replace(meta, digest=digest), False
            if self._store.wants(item, len(data)):
                with suppress(OSError):
                    await asyncio.to_thread(file.write_bytes, data)
                    kept = self._store.add(item, file, meta)
                if not kept:
                    self._store.discard(file)
            return meta, data

        reopen: Reopen = partial(self._open, "GET", path, _only(told, {*_NEGOTIATED, *meta.vary}))
        try:
            download = Download(meta, file, self._spool, reopen, from_peer)
        except OSError:
            return meta, Relay(upstream, reopen)

        async def run() -> None:
            if not await download.run(upstream, partial(self._store.add, item, file)):
                self._store.discard(file)

        self._tasks.start(run())
        return meta, download

    async def _open(
        self, method: str, path: str, headers: RequestHeaders, start: int = 0
    ) -> Upstream:
        upstream = await self._origin.open(method, path, headers, start)
        upstream.count = partial(self._count, "origin")
        return upstream

    def _count(self, source: str, size: int) -> None:
        self.fetched[source] += size


def _only(told: RequestHeaders, names: set[str]) -> dict[str, str]:
    return {name: told[name] for name in sorted(names & told.keys())}


def _label(site: str) -> str:
    """A site's name as a string of RFC 8941."""
    return f'"{quote(site, safe=" ")}"'
