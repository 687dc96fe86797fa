"""How a site reads requests: odd targets, repeated headers, and fuzzing against h11.

`EDGEFLOCK_FUZZ=100000` runs that many streams in place of the few that suit every commit.
"""

import asyncio
import os
import random
import re
import socket
from collections import Counter
from contextlib import suppress
from itertools import pairwise
from urllib.parse import urljoin

import h11
import pytest
from aiohttp import web
from aiohttp.http import HttpProcessingError
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.serve.proxy.http.cache_key import normal_target
from edgeflock.serve.proxy.http.connection import Unsent
from edgeflock.serve.proxy.http.listener import Listener
from support.wire import exchange

STREAMS = int(os.environ.get("EDGEFLOCK_FUZZ", "600"))
TURNS = 10
"""Turns of the event loop in which the site takes in a packet and answers it."""


async def test_odd_spellings_of_a_target_share_its_entry(net):
    await net.start(0, public=True)
    net.origin.put("/apt/Packages", b"list")
    for target in ("/apt/./Packages", "//apt/Packages", "/x/../apt/Packages", "/.//apt/Packages"):
        assert (await net.public(0, target)).body == b"list"
    assert [seen.raw_path for seen in net.origin.seen] == ["/base/apt/Packages"]


@given(st.lists(st.sampled_from([".", "..", "a", "b.", "...", "%2Fc"]), max_size=6))
def test_dot_segments_go_as_urllib_removes_them(segments):
    path = "/".join(segments)
    # How far above the root each start of the path leads.
    heights = [segments[:n].count("..") * 2 + segments[:n].count(".") - n for n in range(7)]
    if max(heights[: len(segments) + 1]) > 0:
        with pytest.raises(ValueError, match="above the root"):
            normal_target(f"/{path}")
    else:
        assert normal_target(f"/{path}?/../q") == urljoin("http://h/", path)[8:] + "?/../q"


async def test_a_condition_may_have_several_lines(net):
    await net.start(0, public=True)
    net.origin.put("/a", b"a", ETag='"1,2"')
    for name, status in (b"If-None-Match", b"304"), (b"If-Match", b"200"):
        lines = b'%b: "0"\r\n%b: "1,2"\r\n' % (name, name)
        got = await exchange(net.public_urls[0], b"GET /a HTTP/1.0\r\n%b\r\n" % lines)
        assert got.split()[1] == status
    assert len(net.origin.seen) == 1


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /a\r\nConnection: keep-alive\r\n\r\n", b"400"),
        (b"PUT /a HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", b"400"),
        (
            b"PUT /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            b"501",
        ),
    ],
)
async def test_a_request_whose_framing_is_in_doubt_ends_its_connection(net, request_, status):
    await net.start(0, public=True)
    assert (await exchange(net.public_urls[0], request_)).split()[1] == status
    assert not net.origin.seen


HIDDEN = b"GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"
LINES = [
    *(b"Content-Length: %b" % n for n in (b"0", b"3", b"33", b"+3", b"3, 3", b"03", b"-1", b"")),
    *(b"Transfer-Encoding: %b" % c for c in (b"chunked", b"Chunked", b"gzip, chunked", b"x")),
    *(b"Content-Length : 3", b"Content_Length: 3", b" Content-Length: 3", b"content-length:\t3"),
    *(b"Connection: %b" % c for c in (b"close", b"keep-alive", b"upgrade", b"Content-Length")),
    *(b"Upgrade: websocket", b"Upgrade: h2c", b"Expect: 100-continue", b"Host: b", b"X: \xff"),
    *(b"Range: bytes=0-1", b"X:", b": x", b"\tfolded", b"X: a\rb", b"X: a\nContent-Length: 3"),
]
SPLINTERS = [b"\r", b"\n", b"\r\n", b"\r\n\r\n", b" ", b"\t", b"\0", b":", b";", b"0", b"\x85"]


def some_request(draw, number):
    """Mostly a plain GET, which the fast path takes. A body often looks like a request."""
    method, lines, body = b"GET", [b"Host: a"], b""
    if draw.random() < 0.3:
        method, body = draw.choice([b"GET", b"POST", b"PUT"]), draw.choice([b"abc", HIDDEN])
        if draw.random() < 0.5:
            lines.append(b"Content-Length: %d" % len(body))
        else:
            lines.append(b"Transfer-Encoding: chunked")
            extension, trailer = draw.choice([b"", b";a=b"]), draw.choice([b"", b"T: 1\r\n"])
            body = b"%x%b\r\n%b\r\n0\r\n%b\r\n" % (len(body), extension, body, trailer)
    while draw.random() < 0.15:
        lines.insert(draw.randint(0, len(lines)), draw.choice(LINES))
    version = b"1.0" if draw.random() < 0.02 else b"1.1"
    target = draw.choice([b"/hit%d", b"/hit%d", b"/miss%d"]) % number
    data = b"\r\n".join([b"%b %b HTTP/%b" % (method, target, version), *lines, b"", body])
    while draw.random() < 0.15:
        at = draw.randrange(len(data))
        put = draw.choice([b"", draw.choice(SPLINTERS), draw.randbytes(1)])
        data = data[:at] + put + data[at + draw.randint(0, 1) :] or b"?"
    return data


def some_packets(draw):
    """Cut mostly where a request or its headers end, since only there does the fast path act."""
    packets = []
    for number in range(draw.randint(1, 6)):
        data = some_request(draw, number)
        anywhere = draw.randrange(len(data)) if draw.random() < 0.1 else 0
        body = len(b"".join(data.partition(b"\r\n\r\n")[:2]))
        hidden = [data.find(HIDDEN), data.find(HIDDEN) + len(HIDDEN)] if HIDDEN in data else []
        cuts = sorted({0, anywhere, body, *hidden, len(data)})
        parts = [data[a:b] for a, b in pairwise(cuts) if data[a:b]]
        if packets and draw.random() < 0.1:
            parts[0] = packets.pop() + parts[0]
        packets += parts
    return packets


def read_by_h11(data):
    """The whole requests, up to one that h11 refuses or that ends the connection.

    h11 is given three freedoms of RFC 9112 that it does not take by itself: empty lines before a
    request (section 2.2), more spaces in its first line (3), and HTTP/1.0's keep-alive (9.3).
    """
    requests = []
    with suppress(h11.ProtocolError):
        while data := data.lstrip(b"\r\n"):
            first, end, rest = data.partition(b"\n")
            (parser := h11.Connection(h11.SERVER)).receive_data(
                re.sub(b" +", b" ", first) + end + rest
            )
            request, body = parser.next_event(), b""
            while isinstance(event := parser.next_event(), h11.Data):
                body += event.data
            if event is h11.NEED_DATA:
                break
            requests.append((request.method, request.target, body))
            old = (
                request.http_version == b"1.0" and (b"connection", b"keep-alive") in request.headers
            )
            if parser.their_state is h11.MUST_CLOSE and not old:
                break
            data = parser.trailing_data[0]
    return requests


class Recorder:
    """Answers every request, by the fast path or by aiohttp, and notes how it was read."""

    def __init__(self):
        self.requests, self.ways = [], Counter()

    def fast(self, connection, target, headers):
        if "miss" in target:
            return None
        # In turn: at once, later, and by aiohttp after all.
        turn = self.ways.total() % 3
        if turn < 2:
            self.requests.append((b"GET", target.encode(), b""))
        self.ways["fast"] += 1
        reply = b"HTTP/1.1 204 No Content\r\n\r\n"

        async def later():
            for _ in range(self.ways.total() % (3 * TURNS)):
                await asyncio.sleep(0)
            return reply if turn == 1 else Unsent(self.usual)

        return later() if turn else reply

    async def usual(self, request):
        request.protocol.take_unsent()
        try:
            body = await request.read()
        except (OSError, web.RequestPayloadError, HttpProcessingError):
            (refusal := web.Response(status=400)).force_close()
            return refusal
        target = request.raw_path.encode(errors="surrogateescape")
        self.requests.append((request.method.encode(), target, body))
        self.ways["usual"] += 1
        return web.Response(status=204)


async def read_by_site(port, packets, due):
    """The site's answers to packets that it gets one by one. It must give `due`, or hang up."""
    loop, answers = asyncio.get_running_loop(), b""
    with socket.create_connection(("127.0.0.1", port)) as user, suppress(ConnectionError):
        user.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        user.setblocking(False)
        for packet in (b"", *packets):
            user.send(packet)
            for _ in range(TURNS):
                await asyncio.sleep(0)
        while answers.count(b" 204 ") < due and (part := await loop.sock_recv(user, 1 << 16)):
            answers += part
        with suppress(OSError):
            user.shutdown(socket.SHUT_WR)
        while part := await loop.sock_recv(user, 1 << 16):
            answers += part
    return answers


@pytest.mark.medium
async def test_no_stream_is_split_otherwise_than_by_h11(caplog):
    recorder, alike = Recorder(), 0
    listener = Listener(recorder.usual, "127.0.0.1", 0, None, recorder.fast)
    try:
        for seed in range(STREAMS):
            packets, recorder.requests = some_packets(random.Random(seed)), []
            ours, theirs = recorder.requests, read_by_h11(b"".join(packets))
            try:
                answers = await asyncio.wait_for(
                    read_by_site(listener.port, packets, len(theirs)), 20
                )
            except TimeoutError:
                pytest.fail(f"seed {seed} hangs after {ours}: {packets}")
            # The site may refuse sooner than h11, but reads nothing that h11 does not.
            assert ours == theirs[: len(ours)], (seed, packets)
            assert b" 500 " not in answers, (seed, packets)
            alike += ours == theirs
    finally:
        await listener.close(0.02)
    assert not caplog.records
    assert alike > 0.8 * STREAMS
    assert min(recorder.ways["fast"], recorder.ways["usual"]) > STREAMS / 4
