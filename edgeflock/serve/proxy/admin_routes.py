"""The operator's routes: `POST /purge`, `DELETE /content/PATH` and `POST /revocations`."""

import json
from urllib.parse import urlsplit

from aiohttp import web

from edgeflock.crypto.encoding import Rejected
from edgeflock.serve.fleet import wire
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.disk.purges import EVERYTHING, MAX_TARGETS, Purge
from edgeflock.serve.proxy.http.cache_key import host_name, split_key
from edgeflock.serve.proxy.http.response import HttpError
from edgeflock.serve.proxy.settings import ProxySettings

_MAX_PURGE_BYTES = 1 << 16
_MAX_TAG = 1024
_FORMS = 'send one of {"url": URL}, {"prefix": URL}, {"tags": [TAG]} and {"everything": true}.'


async def purge_as_asked(request: web.BaseRequest, cache: SiteCache) -> web.Response:
    try:
        asked = _purge_of(await _body(request, _MAX_PURGE_BYTES), cache.settings)
    except ValueError as error:
        raise HttpError(400, error) from None
    return await purge(asked, cache)


async def purge(asked: Purge, cache: SiteCache) -> web.Response:
    report = await cache.purges.purge(asked)
    return web.json_response({"purged": asked.targets[0], **report._asdict()})


async def take_revocations(request: web.BaseRequest, cache: SiteCache) -> web.Response:
    try:
        await cache.revocations.add(await _body(request, wire.MAX_BYTES))
    except Rejected as error:
        raise HttpError(400, error) from None
    return web.json_response({"site": cache.name, "revoked": len(cache.fleet.revoked)})


def _purge_of(body: bytes, settings: ProxySettings) -> Purge:
    try:
        ((kind, value),) = json.loads(body).items()
    except (ValueError, AttributeError, RecursionError):
        raise ValueError(_FORMS) from None
    if kind == "everything" and value is True:
        return EVERYTHING
    if kind == "tags" and isinstance(value, list):
        plain = all(
            isinstance(t, str) and t.isprintable() and 0 < len(t) <= _MAX_TAG for t in value
        )
        if not (plain and 0 < len(value) <= MAX_TARGETS):
            raise ValueError(f"give 1 to {MAX_TARGETS} tags, each of 1 to {_MAX_TAG} characters.")
        return Purge("tag", tuple(value))
    if kind not in ("url", "prefix") or not isinstance(value, str):
        raise ValueError(_FORMS)
    host, target = "", value.partition("#")[0]
    if not target.startswith("/"):
        parts = urlsplit(target)
        if parts.scheme not in ("http", "https") or not parts.netloc:
            raise ValueError(f"{value!r} is not a URL. Write it as users do: https://HOST/PATH.")
        host, target = parts.netloc, f"{parts.path or '/'}{''.join(target.partition('?')[1:])}"
    return Purge(kind, _spellings(settings.key_of(host, target, kind == "prefix"), host, settings))


def _spellings(key: str, host: str, settings: ProxySettings) -> tuple[str, ...]:
    """A rule that names a host gives it keys of its own, and sites' rules differ over time."""
    origin, (named, path) = settings.routing.origin_of(key), split_key(key)
    if origin is None or origin.host or origin.pass_host or not host:
        return (key,)
    return key, path if named else f"//{host_name(host)}{path}"


async def _body(request: web.BaseRequest, limit: int) -> bytes:
    if request.content_length is None or request.content_length > limit:
        raise HttpError(413, f"state a length of at most {limit:,} bytes")
    try:
        return await request.content.read()
    except (OSError, web.RequestPayloadError):
        raise HttpError(400, "the body was cut off") from None
