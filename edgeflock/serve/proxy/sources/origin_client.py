"""Asks the origin on the cache's behalf, and judges whether its response may be shared."""

from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from dataclasses import replace

from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.sources.origin import origin_at
from edgeflock.serve.proxy.sources.upstream import Upstream

_NEGOTIATED = ("accept", "accept-language")


class OriginClient:
    """Sends ranges and revalidations to the origin, and counts the bytes that come from it."""

    def __init__(
        self,
        settings: ProxySettings,
        known_vary: Callable[[str], Iterable[str]],
        count_bytes: Callable[[int], object],
    ) -> None:
        self._origin = origin_at(settings.origin, settings.origin_seconds)
        self.resolve, self.close = self._origin.resolve, self._origin.close
        self._settings = settings
        self._known_vary = known_vary
        self._count_bytes = count_bytes

    async def get(
        self, request: CacheRequest, stored: Metadata | None
    ) -> tuple[Metadata, Upstream | None]:
        """The response to a GET or HEAD. If the origin confirms `stored`, it has no body."""
        headers = self._headers(request, self._known_vary(request.path))
        conditions, span = stored.validators() if stored else {}, request.span
        lifetime, asked_again = self._settings.fresh_seconds, False
        # Each further try leaves something out, or is the one that adds what Vary names.
        while True:
            upstream = await self.open(request.method, request.path, headers | conditions, span)
            meta = Metadata.of(upstream.status, upstream.headers, upstream.asked, lifetime)
            unheard = not self._headers(request, meta.vary).keys() <= headers.keys()
            if stored and conditions and upstream.status == 304:
                upstream.close()
                if stored.confirmed_by(upstream.headers):
                    meta = stored.updated(upstream.headers, upstream.asked, lifetime)
                    return _for(request, meta), None
                conditions = {}
            elif span and (
                upstream.status in (206, 416)
                or (upstream.partial and not meta.satisfies_if_range(request.if_range))
            ):
                span = None
            elif unheard and not asked_again:
                headers, asked_again = headers | self._headers(request, meta.vary), True
            else:
                break
            upstream.close()
        # Only a site says 401 to a user with a session, and the rest were not asked for.
        unusable = (206, 304, 407) if self._settings.public else (206, 304, 407, 401)
        if meta.status in unusable or not 200 <= meta.status < 600:
            upstream.close()
            raise Unavailable(f"the origin answered {meta.status}")
        # A body that ends only with its connection cannot be told from one that was cut off.
        chunked = upstream.headers.get("Transfer-Encoding", "").lower() == "chunked"
        framed = meta.size is not None or chunked or request.method == "HEAD"
        return _for(
            request, replace(meta, shareable=meta.shareable and framed and not unheard)
        ), upstream

    async def reopen(self, request: CacheRequest, meta: Metadata) -> Upstream:
        """Asks again for the whole of the item that `meta` describes."""
        return await self.open("GET", request.path, self._headers(request, meta.vary))

    async def open(
        self,
        method: str,
        path: str,
        headers: Mapping[str, str],
        span: slice | None = None,
        body: AsyncIterable[bytes] | None = None,
    ) -> Upstream:
        upstream = await self._origin.open(method, path, headers, span, body)
        upstream.count = self._count_bytes
        return upstream

    def _headers(self, request: CacheRequest, vary: Iterable[str]) -> dict[str, str]:
        """With sessions the origin hears only headers that choose between items."""
        if self._settings.public:
            return dict(request.headers)
        heard = {*_NEGOTIATED, *vary} & request.headers.keys()
        return {name: request.headers[name] for name in sorted(heard)}


def _for(request: CacheRequest, meta: Metadata) -> Metadata:
    """`meta`, kept private if the request that it answers makes it so."""
    shareable = meta.shareable and meta.shared_with(request) and not request.no_store
    return replace(meta, shareable=shareable)
