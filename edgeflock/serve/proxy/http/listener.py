"""Accepts connections, bounds their number and memory, and ends those that make no progress.

One sweep, each second, holds every timeout. Those of aiohttp and of the TLS layer are set out of
reach, since they count from the site's last write, and a slow user may need minutes after that.
A connection ends if it sends no acceptable request, is idle, or takes none of the bytes that wait
for it. One that comes when the listener is full is still read, so that it can be given a 503.
"""

import asyncio
import logging
import resource
import socket
import ssl
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from aiohttp import web

from edgeflock.serve.proxy.http.connection import Connection, FastPath, Handler
from edgeflock.serve.proxy.http.outflow import Outflow
from edgeflock.serve.proxy.tasks import BackgroundTasks

MAX_UNPROVEN = 256
"""Connections that have yet to show a session or, in public mode, to send a request."""
GRACE_SECONDS = 1.0
UNPROVEN_SECONDS = 15.0
IDLE_SECONDS = 75.0
CROWDED_IDLE_SECONDS = 2.0
"""Replaces IDLE_SECONDS while the listener is full, to make room."""
CLOSING_SECONDS = 5.0
"""How long a user who has had every byte may take to end its side of TLS."""
SWEEP_SECONDS = 1.0
MAX_WAITING_BYTES = 128 << 20
"""Past this much waiting for users, those that have stalled the longest are cut."""
_NEVER = 365 * 86_400.0
_FILES_PER_CONNECTION = 3
"""Its socket, one to its source, and a file."""
MAX_FIELD_BYTES = 32 << 10
"""The most that one header of a request may have."""

# aiohttp's complaints about bad requests name the address that they came from.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)


class Limits(NamedTuple):
    """What an operator may choose of a listener's bounds."""

    connections: int = 4096
    send_seconds: float = 60.0
    """How long a user may take none of the bytes that wait for it."""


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
        limits: Callable[[], Limits] = Limits,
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
        self._limits = limits
        self._server = web.Server(self._handle)
        self._unproven: dict[object, tuple[float, Outflow]] = {}
        self._open: set[Connection] = set()
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most_by_files = files // _FILES_PER_CONNECTION if files > 0 else 1 << 30
        self._tasks = BackgroundTasks()
        self._tasks.start(self._accept())
        self._tasks.start(self._sweep())

    def keep_open(self, connection: object) -> None:
        """The connection has sent an acceptable request, and may stay."""
        if self._unproven.pop(connection, None) and isinstance(connection, Connection):
            connection.proven = True

    async def close(self, grace_seconds: float) -> None:
        """Takes no more requests, and gives those under way that long."""
        deadline = time.monotonic() + grace_seconds
        await self._tasks.stop()
        self._socket.close()
        for connection in self._open:
            connection.end_fast_path()
        if fetching := [each.fetching for each in self._open if each.fetching]:
            for late in (await asyncio.wait(fetching, timeout=grace_seconds))[1]:
                late.cancel()
            await asyncio.sleep(0.01)  # aiohttp takes up the requests that it was handed.
        self._server.pre_shutdown()
        await self._server.shutdown(max(deadline - time.monotonic(), 0.01) / 2)  # It waits twice.
        while (now := time.monotonic()) < deadline and any(
            not each.outflow.closed and not each.idle_seconds(now) for each in self._open
        ):
            await asyncio.sleep(0.01)
        for connection in self._open:
            connection.outflow.hang_up()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = request.protocol
        assert isinstance(connection, Connection)
        with connection.handling():
            if (reply := _misframed(request)) is None:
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
                Outflow(connection),
                self._fast_path,
                loop=loop,
                access_log=None,
                logger=_SILENT,
                keepalive_timeout=_NEVER,
                lingering_time=1,
                auto_decompress=False,
                max_headers=64,
                max_field_size=MAX_FIELD_BYTES,
                read_bufsize=1 << 14,
            )
            protocol.excess = self._full()
            self._open.add(protocol)
            self._unproven[protocol] = time.monotonic(), protocol.outflow
            self._tasks.start(self._connect(protocol, connection))
            await asyncio.sleep(0)

    async def _connect(self, protocol: Connection, connection: socket.socket) -> None:
        try:
            protocol.outflow.tune()
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol,
                connection,
                ssl=self.tls,
                ssl_shutdown_timeout=_NEVER if self.tls else None,
            )
        except OSError:
            self._unproven.pop(protocol, None)
            self._open.discard(protocol)

    def _full(self) -> bool:
        most = min(self._limits().connections, self._most_by_files)
        if len(self._open) >= most:
            self._open = {each for each in self._open if not each.outflow.closed}
        return len(self._open) >= most

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            self._forget_closed()
            self._open = {each for each in self._open if not each.outflow.closed}
            while self._evict(UNPROVEN_SECONDS):
                pass
            now, allowed = time.monotonic(), CROWDED_IDLE_SECONDS if self._full() else IDLE_SECONDS
            for connection in self._open:
                idle = connection.idle_seconds(now)
                if connection.closing and idle > CLOSING_SECONDS:
                    connection.outflow.hang_up()
                elif not connection.closing and idle > allowed:
                    connection.force_close()
            self._cut_stalled(now)

    def _cut_stalled(self, now: float) -> None:
        waiting = [each for each in self._open if each.outflow.waiting]
        held = sum(each.outflow.piece() for each in waiting)
        for connection in sorted(waiting, key=lambda each: each.outflow.moved):
            stalled = now - connection.outflow.moved
            if stalled > self._limits().send_seconds or (stalled and held > MAX_WAITING_BYTES):
                held -= connection.outflow.piece()
                connection.cut()

    def _forget_closed(self) -> None:
        self._unproven = {p: entry for p, entry in self._unproven.items() if not entry[1].closed}

    def _evict(self, older_than: float) -> bool:
        """Hangs up on the oldest unproven connection, if it is that old."""
        for protocol, (came, outflow) in self._unproven.items():
            if time.monotonic() - came < older_than:
                break
            del self._unproven[protocol]
            outflow.hang_up()
            return True
        return False


def _misframed(request: web.BaseRequest) -> web.StreamResponse | None:
    """A refusal of what aiohttp reads, but another server on the way might read otherwise."""
    codings = ",".join(request.headers.getall("Transfer-Encoding", ())).lower()
    has_codings = "Transfer-Encoding" in request.headers
    if request.version != (1, 1) and (request.version != (1, 0) or has_codings):
        refusal = web.Response(status=400, text="this is not HTTP/1.1 or HTTP/1.0\n")
    elif has_codings and codings != "chunked":
        refusal = web.Response(status=501, text="the only transfer coding is chunked\n")
    else:
        return None
    refusal.force_close()
    return refusal
