"""Passes on the requests that only the origin may answer, and invalidates what they change."""

import asyncio
from collections.abc import AsyncIterator
from dataclasses import replace

from aiohttp import web
from aiohttp.http import HttpProcessingError

from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.http.cache_key import host_and_target, host_name, split_key
from edgeflock.serve.proxy.http.freshness import Lifetimes
from edgeflock.serve.proxy.http.headers import delta_seconds, forwarded
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.response import HttpError, Response, Unavailable, interim_for
from edgeflock.serve.proxy.routing import Route
from edgeflock.serve.proxy.sources.transfer import Relay

_ALLOWED = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"


class UploadCut(Unavailable):
    """The user did not send the whole of its request's body."""

    status = 400


async def write_through(
    request: web.BaseRequest, route: Route, about_user: dict[str, str], cache: SiteCache
) -> Response:
    """The origin's response, once no site that answers holds what the request made outdated.

    `about_user` has the headers that the site adds.
    """
    if request.method in ("CONNECT", "TRACE"):
        raise HttpError(405, f"{request.method} is not passed on", Allow=_ALLOWED)
    headers, reading = forwarded(request.headers) | about_user, request.method in ("GET", "HEAD")
    # RFC 9110, section 7.6.2.
    if request.method == "OPTIONS" and headers.get("max-forwards", "").isdecimal():
        if not (hops := int(delta_seconds(headers["max-forwards"]))):
            raise HttpError(200, "this is an edgeflock site", Allow=_ALLOWED)
        headers["max-forwards"] = str(hops - 1)
    if request.content_length is not None:
        headers["content-length"] = str(request.content_length)
    if request.headers.get("Expect", "").lower() == "100-continue" and request.version >= (1, 1):
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = _body(request, cache.settings.send_seconds) if request.body_exists else None
    interim = interim_for(request)
    upstream = await cache.origin.open(request.method, route.whole, headers, None, body, interim)
    meta = replace(
        Metadata.of(upstream.status, upstream.headers, upstream.asked, Lifetimes()), shareable=False
    )
    # RFC 9111, section 4.4.
    if not reading and request.method != "OPTIONS" and 200 <= meta.status < 400:
        named = filter(None, map(meta.headers.get, ("Location", "Content-Location")))
        outdated = {route.key, *filter(None, (_key_of(url, route, cache) for url in named))}
        # The origin has taken the write, so a fault in keeping the purge must not fail it.
        await asyncio.gather(*map(cache.purge, outdated), return_exceptions=True)
    why = "bypass" if route.rule.bypass else "request" if reading else "method"
    status = f"{cache.fetcher.label}; fwd={why}; fwd-status={meta.status}; detail=origin"
    return Response(route.key, meta, Relay(upstream), "origin", status)


def _key_of(url: str, route: Route, cache: SiteCache) -> str | None:
    """The key of a URL that names the origin, or the request's own host. No other is purged."""
    host, target = split_key(route.key)[0], cache.origin.resolve(route.key, url)
    try:
        named, rest = host_and_target("", url.partition("#")[0])
        if target is None and host and host_name(named) == host:
            target = rest
        return cache.settings.key_of(host, target) if target else None
    except ValueError:
        return None


async def _body(request: web.BaseRequest, silence: float) -> AsyncIterator[bytes]:
    try:
        while True:
            async with asyncio.timeout(silence):
                part = await request.content.readany()
            if not part:
                return
            yield part
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise UploadCut("the request's body was cut off, or stalled") from None
