"""Sends requests to one HTTP/1.1 server, over connections that it keeps open.

`reply.py` reads the responses. What a proxy must decide for itself is here: when a
request may be sent again. A server may close an idle connection just as a request leaves on it,
and nothing then tells whether it acted on the request. So only a safe request without a body uses
a kept connection, and if that breaks before the first byte of a response, the request goes once
more on a new one. Any other request gets a new connection, and is sent once.
"""

import asyncio
import ssl
import time
from collections.abc import AsyncIterable, Mapping
from weakref import WeakSet

from edgeflock.serve.proxy.http.request import Interim
from edgeflock.serve.proxy.http.response import Unavailable
from edgeflock.serve.proxy.sources.reply import (
    MAX_HEADER_BYTES,
    HungUp,
    Reply,
    ServerConnection,
    Unreachable,
    Untrusted,
)

SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
CONNECT_SECONDS = 5.0
_KEPT_CONNECTIONS = 64
_KEPT_SECONDS = 30.0
"""A firewall may silently forget a connection that is idle for longer."""


class HttpClient:
    """The connections to one server."""

    def __init__(
        self,
        host: str,
        port: int,
        tls: ssl.SSLContext | None,
        silence: float,
        certified_as: str | None = None,
        most_header_bytes: int = MAX_HEADER_BYTES,
    ) -> None:
        """`silence` is how long the server may send nothing while something is awaited."""
        self._host, self._port, self._tls, self._certified_as = host, port, tls, certified_as
        self._most_header_bytes = most_header_bytes
        self._connections: WeakSet[ServerConnection] = WeakSet()
        self._silence = silence
        self._idle: list[ServerConnection] = []
        self._closed = False

    async def request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: AsyncIterable[bytes] | None = None,
        interim: Interim | None = None,
    ) -> Reply:
        """The caller closes the reply. `body` raises `Unavailable` if it is cut off."""
        lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items())]
        if chunked := body is not None and "content-length" not in headers:
            lines.append("Transfer-Encoding: chunked")
        head = "\r\n".join((*lines, "", "")).encode(errors="surrogateescape")
        if not head.count(b"\r") == head.count(b"\n") == len(lines) + 1:
            raise Unavailable("a header of the request has a line break")
        repeatable = method in SAFE_METHODS and body is None
        kept = self._take_idle() if repeatable else None
        while True:
            keep = self._keep if body is None else None
            connection = kept or await self._connect()
            reply = Reply(connection, keep, method, self._silence, interim, self._most_header_bytes)
            try:
                await reply.send(head, body, chunked)
                return reply
            except BaseException as error:
                reply.close()
                if not (kept and isinstance(error, HungUp)):
                    raise
                kept = None

    def close(self) -> None:
        """Requests under way go on to their end."""
        self._closed = True
        while self._idle:
            self._idle.pop().abort()

    def abort(self) -> None:
        """Breaks off the requests under way too."""
        self.close()
        for connection in list(self._connections):
            if connection.reply:
                connection.reply.close()

    async def _connect(self) -> ServerConnection:
        try:
            async with asyncio.timeout(min(self._silence, CONNECT_SECONDS)):
                _, connection = await asyncio.get_running_loop().create_connection(
                    ServerConnection,
                    self._host,
                    self._port,
                    ssl=self._tls,
                    server_hostname=self._certified_as,
                )
        except ssl.SSLCertVerificationError as error:
            why = error.verify_message.partition(",")[0].rstrip(".")
            raise Untrusted(f"the origin's certificate is not trusted: {why}") from None
        except ssl.SSLError as error:
            raise Unreachable(f"TLS with the origin fails: {error.reason}") from None
        except OSError:
            raise Unreachable("the origin does not answer") from None
        if connection.transport.is_closing():
            raise Unreachable("the origin does not answer")
        self._connections.add(connection)
        return connection

    def _take_idle(self) -> ServerConnection | None:
        while self._idle:
            connection = self._idle.pop()
            recent = time.monotonic() - connection.idle_since < _KEPT_SECONDS
            if recent and not connection.transport.is_closing():
                return connection
            connection.abort()
        return None

    def _keep(self, connection: ServerConnection) -> None:
        connection.idle_since = time.monotonic()
        self._idle.append(connection)
        if self._closed or len(self._idle) > _KEPT_CONNECTIONS:
            self._idle.pop(0).abort()
