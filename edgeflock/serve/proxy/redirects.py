"""What becomes of the origin's redirects: passed on in public mode, and else followed."""

import time
from dataclasses import replace

from edgeflock.serve.proxy.fetch import Fetcher
from edgeflock.serve.proxy.http.cache_key import split_key
from edgeflock.serve.proxy.http.headers import directives, joined
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest
from edgeflock.serve.proxy.http.response import Response, Unavailable
from edgeflock.serve.proxy.sources.origin_client import OriginClient

MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)


def relocated(response: Response, path: str, origin: OriginClient, prefix: str = "") -> Response:
    """The response, with URLs that lead into the origin changed to lead through the site."""
    if (meta := response.meta).passes_unchanged:
        return response
    for name in ("Location", "Content-Location"):
        url = meta.headers.get(name, "")
        # A URL relative to the request's own is right as it is.
        if (url.startswith("/") or "://" in url) and (target := origin.resolve(path, url)):
            meta = replace(meta, headers=meta.headers.copy())
            # A browser reads a backslash as a slash, and two slashes as the start of a host.
            target = target.replace("\\", "%5C") + "".join(url.partition("#")[1:])
            meta.headers[name] = prefix + target
    return response if meta is response.meta else response._replace(meta=meta)


async def followed(request: CacheRequest, fetcher: Fetcher, origin: OriginClient) -> Response:
    """The response at the end of any redirects within the origin, for a user with a session.

    Each redirect and the target are cached apart, by their own headers. A redirect that only adds
    a slash is passed on, since the page's relative links depend on it.
    """
    redirects: list[Metadata] = []
    for _ in range(MAX_REDIRECTS + 1):
        response = await fetcher.get(request)
        meta = response.meta
        if meta.status in _REDIRECTS:
            target = origin.resolve(request.path, meta.headers.get("Location", ""))
            host, asked = split_key(request.path)
            if not target or target.partition("?")[0] != f"{asked.partition('?')[0]}/":
                response.close()
                if target is None:
                    raise Unavailable("the origin redirects outside itself")
                key = origin.settings.key_of(host, target)
                request, redirects = replace(request, path=key), [*redirects, meta]
                continue
        response = relocated(response, request.path, origin, "/content")
        if redirects or "Set-Cookie" in meta.headers:
            response = response._replace(meta=_as_passed_on(response.meta, redirects, request.path))
        return response
    raise Unavailable("the origin redirects too often")


def _as_passed_on(target: Metadata, redirects: list[Metadata], path: str) -> Metadata:
    """Adds the redirects' limits to the target's own, for the user's cache. Drops cookies."""
    headers, now = target.headers.copy(), time.time()
    limits = {"private"} if headers.popall("Set-Cookie", None) else set()
    for redirect in redirects:
        limits |= directives(joined(redirect.headers, "Cache-Control")).keys() & {
            "no-store",
            "private",
        }
        expires = redirect.born + redirect.lifetime if redirect.shareable else now
        if expires < target.born + target.lifetime:
            limits.add("no-cache")
        if redirect.vary:
            headers["Vary"] = ", ".join((*headers.getall("Vary", ()), *redirect.vary))
        headers["Content-Location"] = f"/content{split_key(path)[1]}"
    if added := sorted(limits - directives(joined(headers, "Cache-Control")).keys()):
        headers["Cache-Control"] = ", ".join(
            filter(None, (joined(headers, "Cache-Control"), *added))
        )
    return replace(target, headers=headers)
