"""Accepts connections, and limits those that have yet to send an acceptable request."""

import asyncio
import logging
import socket
import ssl
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from edgeflock.serve.proxy.http.connection import Connection, FastPath
from edgeflock.serve.proxy.tasks import BackgroundTasks

MAX_UNPROVEN = 256
"""Connections that have yet to show a session or, in public mode, to send a request."""
GRACE_SECONDS = 1.0
UNPROVEN_SECONDS = 15.0
IDLE_SECONDS = 75.0
MAX_FIELD_BYTES = 32 << 10
"""The most that one header of a request may have."""

# aiohttp's complaints about bad requests name the address that they came from.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class RateLimit:
    """A token bucket for each of the last few thousand keys. They are kept in memory only."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = burst
        self._buckets: OrderedDict[object, tuple[float, float]] = OrderedDict()

    def allows(self, key: object, now: float) -> bool:
        tokens, then = self._buckets.pop(key, (self._burst, now))
        tokens = min(tokens + (now - then) * self._per_second, self._burst)
        self._buckets[key] = tokens - (tokens >= 1), now
        if len(self._buckets) > 4096:
            self._buckets.popitem(last=False)
        return tokens >= 1


class Listener:
    """One listening socket, with TLS or without."""

    def __init__(
        self,
        handler: Handler,
        host: str,
        port: int,
        tls: ssl.SSLContext | None,
        fast_path: FastPath | None = None,
    ) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # Peers call a site that listens everywhere at its machine's IPv4 address.
        both = host == "::" and socket.has_dualstack_ipv6()
        self._socket = socket.create_server(
            (host, port), family=family, backlog=1024, dualstack_ipv6=both
        )
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self.tls = tls
        """It may be replaced, for the connections to come."""
        self._handler = handler
        self._fast_path = fast_path
        self._server = web.Server(self._handle)
        self._unproven: dict[object, tuple[float, socket.socket]] = {}
        self._tasks = BackgroundTasks()
        self._tasks.start(self._accept())
        self._tasks.start(self._sweep())

    def keep_open(self, connection: object) -> None:
        """The connection has sent an acceptable request, and may stay."""
        self._unproven.pop(connection, None)

    async def close(self, grace_seconds: float) -> None:
        """Takes no more requests, and gives those under way that long."""
        await self._tasks.stop()
        self._socket.close()
        self._server.pre_shutdown()
        await self._server.shutdown(grace_seconds / 2)  # It waits twice.

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, Connection)
        with connection.handling():
            reply = await self._handler(request)
            if not reply.prepared:
                with suppress(OSError):
                    await reply.prepare(request)
                    await reply.write_eof()
        return reply

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                connection, _ = await loop.sock_accept(self._socket)
            except OSError:  # Out of file descriptors, or the caller has hung up already.
                await asyncio.sleep(0.05)
                continue
            # A new connection waits until the oldest unproven one has had a fair chance.
            while len(self._unproven) >= MAX_UNPROVEN:
                self._forget_closed()
                if len(self._unproven) >= MAX_UNPROVEN and not self._evict(GRACE_SECONDS):
                    await asyncio.sleep(0.02)
            protocol = Connection(
                self._server,
                self._fast_path,
                loop=loop,
                access_log=None,
                logger=_SILENT,
                keepalive_timeout=IDLE_SECONDS,
                lingering_time=1,
                auto_decompress=False,
                max_headers=64,
                max_field_size=MAX_FIELD_BYTES,
                read_bufsize=1 << 14,
            )
            self._unproven[protocol] = time.monotonic(), connection
            self._tasks.start(self._connect(protocol, connection))
            await asyncio.sleep(0)

    async def _connect(self, protocol: asyncio.Protocol, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol,
                connection,
                ssl=self.tls,
                ssl_shutdown_timeout=5 if self.tls else None,
            )
        except OSError:
            self._unproven.pop(protocol, None)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._forget_closed()
            while self._evict(UNPROVEN_SECONDS):
                pass
            for connection in self._server.connections:
                if isinstance(connection, Connection) and connection.idle_for(IDLE_SECONDS):
                    connection.force_close()

    def _forget_closed(self) -> None:
        self._unproven = {p: its for p, its in self._unproven.items() if its[1].fileno() >= 0}

    def _evict(self, older_than: float) -> bool:
        """Hangs up on the oldest unproven connection, if it is that old."""
        for protocol, (came, connection) in self._unproven.items():
            if time.monotonic() - came < older_than:
                break
            del self._unproven[protocol]
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            return True
        return False
