"""How sites send each other a user's request and the origin's response.

Each travels as a JSON object in one header. The origin's headers thus arrive as the origin gave
them, and a user's Authorization does not meet the site's own. A response states its age and no time
of day, since the sites' clocks may differ. Unknown fields are skipped.
"""

import json
import time
from dataclasses import replace

from multidict import CIMultiDict

from edgeflock.serve.proxy.http.headers import Headers, writable
from edgeflock.serve.proxy.http.metadata import Metadata
from edgeflock.serve.proxy.http.request import CacheRequest, Cause, range_header
from edgeflock.serve.proxy.http.response import HttpError, Response

REQUEST, RESPONSE = "Edgeflock-Request", "Edgeflock-Response"
MALFORMED = (ValueError, LookupError, TypeError, AttributeError)


def encode_request(request: CacheRequest) -> dict[str, str]:
    fields = {
        "headers": dict(request.headers),
        "background": request.cause is Cause.BACKGROUND,
        "no_store": request.no_store,
    }
    return {REQUEST: json.dumps(fields), **range_header(request.span)}


def decode_request(
    method: str, path: str, sent: Headers, span: slice | None = None
) -> CacheRequest:
    try:
        fields = json.loads(sent.get(REQUEST, "{}"))
        headers = {name: str(value) for name, value in fields.get("headers", {}).items()}
    except MALFORMED:
        raise HttpError(400, f"{REQUEST} is malformed") from None
    cause = Cause.BACKGROUND if fields.get("background") else Cause.FORWARDED
    no_store = bool(fields.get("no_store"))
    return CacheRequest(method, path, headers, cause, span, None, no_store)


def encode_response(response: Response) -> Response:
    """A 200 with the same body, from which a range can be taken if the original is a 200."""
    header = CIMultiDict({RESPONSE: _described(response)})
    return response._replace(meta=replace(response.meta, headers=header, status=200))


def whole_reply(response: Response, body: bytes) -> bytes:
    """What `encode_response` comes to on the wire, less the headers that no peer reads."""
    head = f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n{RESPONSE}: {_described(response)}"
    return b"".join((head.encode(), b"\r\n\r\n", body))


def _described(response: Response) -> str:
    meta = response.meta
    fields = {
        "status": meta.status,
        "headers": list(meta.headers.items()),
        "size": meta.size,
        "digest": meta.digest and meta.digest.hex(),
        "age": time.time() - meta.born,
        "lifetime": meta.lifetime,
        "shareable": meta.shareable,
        "source": response.source,
        "cache_status": response.cache_status,
    }
    return json.dumps(fields)


def decode_response(headers: Headers, asked: float) -> tuple[Metadata, str, str]:
    """The metadata, the source that the peer had it from, and the peer's Cache-Status.

    `asked` is when the peer was asked. It raises one of MALFORMED.
    """
    fields = json.loads(headers[RESPONSE])
    meta = Metadata(
        headers=CIMultiDict((str(name), str(value)) for name, value in fields["headers"]),
        size=None if fields["size"] is None else int(fields["size"]),
        digest=bytes.fromhex(fields["digest"]) if fields["digest"] else None,
        asked=asked,
        born=time.time() - float(fields["age"]),
        lifetime=float(fields["lifetime"]),
        shareable=bool(fields["shareable"]),
        status=int(fields["status"]),
    )
    return meta, str(fields["source"]), writable("", str(fields["cache_status"]))
