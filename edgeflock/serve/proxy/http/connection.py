"""One user's connection, with a fast path that answers plain hits without aiohttp's request cycle.

The fast path reads only what leaves no doubt: one whole GET without a body, which arrives while
no other request is open. Anything else goes to aiohttp. After bytes that may not end at a request's
end, everything on that connection does, so the two can never disagree about where one starts.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from aiohttp import web
from multidict import CIMultiDict

from edgeflock.serve.proxy.http.headers import forwarded_for, forwarded_on_miss

_REQUEST_LINE = re.compile(rb"GET (/[!-~]*) HTTP/1\.1\r\n")
_HEADER_BLOCK = re.compile(rb"(?:[A-Za-z0-9-]+:[\t -~]*\r\n){1,64}\r\n")
_LONGEST = 8000
_FRAMING = frozenset(("content-length", "transfer-encoding", "upgrade", "expect"))


class PlainHeaders(NamedTuple):
    """The headers of a GET that has no range and no conditions."""

    authorization: str
    public: dict[str, str]
    """As `forwarded_on_miss` gives them, in public mode and with sessions."""
    session: dict[str, str]
    forwarded_for: str | None


FastPath = Callable[["Connection", str, PlainHeaders], bytes | None]
"""Gives the whole reply to a GET of this target, or None if it cannot at once."""


class Connection(web.RequestHandler):
    """aiohttp's handler of a connection, with the fast path in front."""

    def __init__(self, server: web.Server, fast_path: FastPath | None, **options: Any) -> None:
        super().__init__(server, **options)
        self._fast_path = fast_path
        self._unanswered = 0
        self._handlers = 0
        self._last_active = time.monotonic()
        # A client sends the same headers with request after request.
        self._block = b""
        self._plain: PlainHeaders | None = None

    def data_received(self, data: bytes) -> None:
        if self._fast_path and data:
            line = _REQUEST_LINE.match(data) if len(data) <= _LONGEST else None
            if line is None or not self._read_headers(data[line.end() :]):
                self._fast_path = None
            elif self._answer(line[1].decode()):
                return
            else:
                self._unanswered += 1
        super().data_received(data)

    @contextmanager
    def handling(self) -> Iterator[None]:
        """Surrounds the handling of a request by aiohttp, up to the reply's last byte."""
        self._handlers += 1
        try:
            yield
            self._unanswered -= 1
        finally:
            self._handlers -= 1
            self._last_active = time.monotonic()

    def idle_for(self, seconds: float) -> bool:
        return not self._handlers and time.monotonic() - self._last_active > seconds

    def _answer(self, target: str) -> bool:
        transport, fast_path = self.transport, self._fast_path
        if self._unanswered or self.writing_paused or not (self._plain and transport and fast_path):
            return False
        if (reply := fast_path(self, target, self._plain)) is None:
            return False
        transport.write(reply)
        self._last_active = time.monotonic()
        # This stops aiohttp's idle timer, which sees none of these. The listener has its own.
        self.keep_alive(True)
        return True

    def _read_headers(self, block: bytes) -> bool:
        """Whether `block` is all the headers of a request that has no body."""
        if block and block == self._block:
            return True
        if not _HEADER_BLOCK.fullmatch(block):
            return False
        lines = (line.partition(":") for line in block[:-4].decode().split("\r\n"))
        headers = CIMultiDict((name.lower(), value.strip()) for name, _, value in lines)
        if not _FRAMING.isdisjoint(headers) or headers.getall("connection", None) not in (
            None,
            ["keep-alive"],
            ["Keep-Alive"],
        ):
            return False
        self._block, self._plain = block, None
        special = any(name == "range" or name.startswith("if-") for name in headers)
        if not special and len(headers.getall("host", ())) == 1:
            authorization = headers.get("authorization", "")
            public, session = (forwarded_on_miss(headers, mode) for mode in (True, False))
            self._plain = PlainHeaders(authorization, public, session, forwarded_for(headers))
        return True
