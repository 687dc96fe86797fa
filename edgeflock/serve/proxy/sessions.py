"""Signs users and peers in, and checks the session that a request shows."""

import asyncio
import time

from aiohttp import web

from edgeflock.crypto.encoding import MAX_BYTES
from edgeflock.crypto.handshake import Admission, HandshakeServer, Rejected
from edgeflock.serve.proxy.disk.request_log import SiteLog
from edgeflock.serve.proxy.http.listener import RateLimit
from edgeflock.serve.proxy.http.response import HttpError
from edgeflock.serve.proxy.http.site_client import read_short
from edgeflock.serve.proxy.metrics import Metrics


class Sessions:
    """The handshake over HTTP, with its limits. Every refusal is an `HttpError`."""

    def __init__(self, handshakes: HandshakeServer, log: SiteLog, metrics: Metrics) -> None:
        self._handshakes = handshakes
        self._log = log
        self._metrics = metrics
        self._each_address, self._all_addresses = RateLimit(50, 100), RateLimit(400, 800)

    def check(self, authorization: str, *roles: str) -> Admission:
        """The session that this Authorization header names, if it has one of these roles."""
        scheme, _, token = authorization.partition(" ")
        try:
            if scheme.lower() != "bearer":
                raise ValueError
            admission = self._handshakes.admission(bytes.fromhex(token), time.time())
        except (Rejected, ValueError) as error:
            why = error if isinstance(error, Rejected) else "there is no session"
            challenge = {"WWW-Authenticate": "Bearer"}
            raise HttpError(401, f"{why}. `edgeflock login` gives a token.", **challenge) from None
        if admission.role not in roles:
            raise HttpError(403, f"this takes a wallet of role {roles[0]}")
        return admission

    async def handshake(self, request: web.BaseRequest) -> bytes:
        """The answer to either of a client's two messages."""
        if (request.content_length or 0) > MAX_BYTES:
            raise HttpError(413, f"a handshake message has at most {MAX_BYTES:,} bytes")
        now = time.monotonic()
        if not (
            self._each_address.allows(request.remote, now) and self._all_addresses.allows(0, now)
        ):
            raise HttpError(429, "too many handshakes. Try again shortly.", **{"Retry-After": "1"})
        try:
            message = await read_short(request.content)
            if request.path == "/handshake/hello":
                return self._handshakes.offer(message, time.time())
            grant = self._handshakes.admit(message, time.time())
        except Rejected as error:
            raise HttpError(403, error) from None
        except (OSError, web.RequestPayloadError):
            raise HttpError(400, "the message was cut off") from None
        self._metrics.sessions += 1
        # A full disk must not lock everyone out. The database has reported it.
        await asyncio.gather(
            asyncio.wrap_future(self._log.keep_contract(message)), return_exceptions=True
        )
        return grant
