"""How sites send each other a user's request and the origin's response.

Each travels as JSON in one header. The origin's headers thus arrive as the origin gave them, and
a user's Authorization does not meet the site's own.
"""

import json
from dataclasses import replace

from aiohttp import web
from multidict import CIMultiDict

from edgeflock.serve.proxy.http.headers import Headers
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause, byte_range, range_header
from edgeflock.serve.proxy.http.response import Response

REQUEST, RESPONSE, PURGE_TIME = "Edgeflock-Request", "Edgeflock-Response", "Edgeflock-Times"


def encode_request(request: CacheRequest) -> dict[str, str]:
    fields = dict(request.headers), request.cause is Cause.BACKGROUND, request.no_store
    return {REQUEST: json.dumps(fields), **range_header(request.span)}


def decode_request(request: web.BaseRequest, path: str) -> CacheRequest:
    headers, background, no_store = json.loads(request.headers.get(REQUEST, "[{}, false, false]"))
    cause = Cause.BACKGROUND if background else Cause.FORWARDED
    return CacheRequest(request.method, path, headers, cause, byte_range(request), None, no_store)


def encode_response(response: Response) -> Response:
    """A 200 with the same body, from which a range can be taken if the original is a 200."""
    meta = response.meta
    fields = {
        **{name: getattr(meta, name) for name in Metadata.__dataclass_fields__},
        "headers": list(meta.headers.items()),
        "digest": meta.digest and meta.digest.hex(),
    }
    header = {RESPONSE: json.dumps((fields, response.source, response.cache_status))}
    return response._replace(meta=replace(meta, headers=CIMultiDict(header), status=200))


def decode_response(headers: Headers) -> tuple[Metadata, str, str]:
    """The metadata, the source that the peer had it from, and the peer's Cache-Status."""
    fields, source, cache_status = json.loads(headers[RESPONSE])
    fields["headers"] = CIMultiDict(map(tuple, fields["headers"]))
    fields["digest"] = fields["digest"] and bytes.fromhex(fields["digest"])
    return Metadata(**fields), source, cache_status
