"""Follows how a user takes what is sent to it, so that a slow one is told from a stalled one.

Bytes that the site has written wait in the TLS layer, the event loop and the kernel, and only the
last can be seen from here. Linux counts the bytes that the other end has acknowledged and those
that still wait. A connection that has bytes waiting is alive so long as the first count grows,
however slowly. Elsewhere the transport's own buffer is all there is to go by.
"""

import asyncio
import socket
import struct
import sys
import time
from contextlib import suppress

LEAST_PIECE = 64 << 10
MOST_PIECE = 1 << 20
"""Each piece costs a call, and for a file a thread's turn."""
_TAKEN_PER_PIECE = 8
"""A user must have taken this many times what it may keep waiting in memory."""
_UNSENT_IN_KERNEL = 256 << 10
"""Left to itself, the kernel holds megabytes for a user who reads nothing."""
# tcpi_unacked, tcpi_bytes_acked and tcpi_notsent_bytes of `struct tcp_info` in linux/tcp.h.
_TCP_INFO = struct.Struct("=24xI92xQ16xI")


class Outflow:
    """The sending side of one accepted socket."""

    def __init__(self, accepted: socket.socket) -> None:
        self.written = 0
        """Whoever writes a body adds its bytes."""
        self.waiting = False
        """Whether bytes were still on their way at the last `look`."""
        self.moved = time.monotonic()
        """When a `look` last found that the user had taken some, or that none were waiting."""
        self._socket = accepted
        self._taken = 0

    @property
    def closed(self) -> bool:
        return self._socket.fileno() < 0

    def tune(self) -> None:
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(AttributeError, OSError):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_IN_KERNEL)

    def piece(self) -> int:
        """How much of a body to read and write at a time."""
        return min(max(self.written // _TAKEN_PER_PIECE, LEAST_PIECE), MOST_PIECE)

    def look(self, transport: asyncio.Transport, now: float) -> bool:
        """Brings `waiting` and `moved` up to date. Gives whether anything is or was on its way."""
        self.waiting, taken = self._counts(transport)
        progress, self._taken = taken != self._taken, taken
        if progress or not self.waiting:
            self.moved = now
        return progress or self.waiting

    def hang_up(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def reset_on_close(self) -> None:
        """Closing will then drop unsent bytes, and show the user an error and not an end."""
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _counts(self, transport: asyncio.Transport) -> tuple[bool, int]:
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                unacknowledged, acknowledged, unsent = _TCP_INFO.unpack(info)
                # A sandbox that only imitates Linux leaves the counts at 0.
                if acknowledged:
                    return bool(unacknowledged or unsent), acknowledged
        buffered = 0
        with suppress(AttributeError):  # A TLS transport that has been closed.
            buffered = transport.get_write_buffer_size()
        return bool(buffered), self.written - buffered
