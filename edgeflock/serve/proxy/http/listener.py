"""Accepts TLS connections, and bounds what those without a session can take."""

import asyncio
import logging
import socket
import ssl
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from edgeflock.serve.proxy.tasks import BackgroundTasks

MAX_UNAUTHENTICATED = 256
"""Connections that have yet to show a session. asyncio gives each a buffer of 256 KiB."""
GRACE_SECONDS = 1.0
UNAUTHENTICATED_SECONDS = 15.0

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
    def __init__(self, handler: Handler, host: str, port: int, tls: ssl.SSLContext) -> None:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # Peers call a site that listens everywhere at its machine's IPv4 address.
        both = host == "::" and socket.has_dualstack_ipv6()
        self._socket = socket.create_server(
            (host, port), family=family, backlog=1024, dualstack_ipv6=both
        )
        self._socket.setblocking(False)
        self.port: int = self._socket.getsockname()[1]
        self._tls = tls
        self._server = web.Server(
            handler,
            access_log=None,
            logger=_SILENT,
            keepalive_timeout=75,
            lingering_time=1,
            auto_decompress=False,
            max_headers=64,
            read_bufsize=1 << 12,
        )
        self._unauthenticated: dict[object, tuple[float, socket.socket]] = {}
        self._tasks = BackgroundTasks()
        self._tasks.start(self._accept())
        self._tasks.start(self._sweep())

    def keep_open(self, request: web.BaseRequest) -> None:
        """The request's connection has shown a session, and may stay."""
        self._unauthenticated.pop(request.protocol, None)

    async def close(self, patience: float) -> None:
        """Takes no more requests, and gives those under way `patience` seconds."""
        await self._tasks.stop()
        self._socket.close()
        self._server.pre_shutdown()
        await self._server.shutdown(patience / 2)  # It waits twice.

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                connection, _ = await loop.sock_accept(self._socket)
            except OSError:  # Out of file descriptors, or the client has hung up already.
                await asyncio.sleep(0.05)
                continue
            # The newcomer waits for the oldest stranger to have had a fair chance.
            while len(self._unauthenticated) >= MAX_UNAUTHENTICATED:
                self._forget_closed()
                if len(self._unauthenticated) >= MAX_UNAUTHENTICATED and not self._evict(
                    GRACE_SECONDS
                ):
                    await asyncio.sleep(0.02)
            protocol = self._server()
            self._unauthenticated[protocol] = time.monotonic(), connection
            self._tasks.start(self._secure(protocol, connection))
            await asyncio.sleep(0)

    async def _secure(self, protocol: asyncio.Protocol, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol, connection, ssl=self._tls, ssl_shutdown_timeout=5
            )
        except OSError:
            self._unauthenticated.pop(protocol, None)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._forget_closed()
            while self._evict(UNAUTHENTICATED_SECONDS):
                pass

    def _forget_closed(self) -> None:
        self._unauthenticated = {
            p: its for p, its in self._unauthenticated.items() if its[1].fileno() >= 0
        }

    def _evict(self, older_than: float) -> bool:
        """Hangs up on the oldest stranger, if it is that old."""
        for protocol, (came, connection) in self._unauthenticated.items():
            if time.monotonic() - came < older_than:
                break
            del self._unauthenticated[protocol]
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            return True
        return False
