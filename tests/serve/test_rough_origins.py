"""Origins that hang up, or send what is odd, and requests that must reach them once and whole."""

import asyncio
import gzip

import pytest

from support.proxies import noise, until
from support.wire import OK, answering, exchange, port_of, raw_origin

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: %b\r\n\r\n%x\r\n%b\r\n0\r\n\r\n"


@pytest.mark.parametrize(
    ("method", "rest"),
    [
        (b"PUT", b"Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n"),
        (b"PUT", b"Content-Length: 1\r\n\r\nx"),
        (b"DELETE", b"\r\n"),
    ],
)
async def test_a_write_that_the_origin_drops_is_not_sent_again(net, method, rest):
    writes = []

    async def talk(reader, writer):
        while (head := await reader.readuntil(b"\r\n\r\n")).startswith(b"GET"):
            writer.write(OK)
        writes.append(head)
        if b"chunked" in head:
            await reader.readuntil(b"0\r\n\r\n")
        if len(writes) > 1:
            writer.write(OK)

    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url)
        await net.public(0, "/a")
        head = b" /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n"
        got = await exchange(net.public_urls[0], method + head + rest)
    assert (got[:12], len(writes)) == (b"HTTP/1.1 502", 1)


@pytest.mark.parametrize("stalls", [False, True])
async def test_an_upload_that_is_cut_off_does_not_reach_the_origin_as_whole(net, stalls):
    begun, seen = asyncio.Event(), []

    async def talk(reader, writer):
        await reader.readuntil(b"half")
        begun.set()
        seen.append(await reader.read())

    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url, send_seconds=0.1 if stalls else 60)
        reader, writer = await asyncio.open_connection("127.0.0.1", port_of(net.public_urls[0]))
        writer.write(
            b"PUT /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"
        )
        await begun.wait()
        if stalls:
            assert (await reader.readline()).startswith(b"HTTP/1.1 400")
        writer.close()
        await until(lambda: seen)
    assert seen == [b"\r\n"]


async def test_an_origin_may_refuse_an_upload_before_its_end(net):
    async def talk(reader, writer):
        await answering(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")(reader, writer)
        await reader.read()

    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url)
        reader, writer = await asyncio.open_connection("127.0.0.1", port_of(net.public_urls[0]))
        writer.write(b"PUT /a HTTP/1.1\r\nHost: a\r\nContent-Length: 99999999\r\n\r\nstart")
        assert (await reader.readline()).startswith(b"HTTP/1.1 413")
        writer.close()


async def test_kept_connections_that_the_origin_has_given_up_cost_no_request(net):
    arrived, connections = asyncio.Barrier(8), []

    async def talk(reader, writer):
        """Answers one request, and hangs up on the next."""
        connections.append(writer)
        await reader.readuntil(b"\r\n\r\n")
        if len(connections) <= 8:
            await arrived.wait()
        writer.write(OK)
        await reader.readuntil(b"\r\n\r\n")

    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url)
        await asyncio.gather(*(net.public(0, f"/{n}") for n in range(8)))
        assert [(await net.public(0, f"/new{n}")).status for n in range(4)] == [200] * 4
        assert (await net.public(0, "/form", "POST", b"x")).status == 200


async def test_a_connection_is_used_again_unless_the_origin_sent_too_much(net):
    connections = []

    async def talk(reader, writer):
        connections.append(writer)
        while head := await reader.readuntil(b"\r\n\r\n"):
            extra = OK.replace(b"ok", b"no") if b"/twice" in head else b""
            writer.write(OK[:-2] if head.startswith(b"HEAD") else OK + extra)

    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url)
        assert (await net.public(0, "/a", "HEAD")).headers["Content-Length"] == "2"
        for path, opened in ("/b", 1), ("/twice", 1), ("/c", 2):
            assert ((await net.public(0, path)).body, len(connections)) == (b"ok", opened)


async def test_many_small_headers_pass(net):
    many = b"".join(b"X-%d: 1\r\n" % number for number in range(130))
    async with raw_origin(answering(OK.replace(b"OK\r\n", b"OK\r\n" + many))) as url:
        await net.start(0, public=True, origin=url)
        for _ in range(3):
            assert many in await exchange(net.public_urls[0], b"GET /a HTTP/1.0\r\n\r\n")


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        (b"SSH-2.0-OpenSSH\r\n", b"not valid HTTP"),
        (OK.replace(b"Content", b"Content-Length: 1\r\nContent"), b"not valid HTTP"),
        (OK.replace(b"Content", b"Transfer-Encoding: chunked\r\nContent"), b"not valid HTTP"),
        (OK.replace(b"Length:", b"Length :"), b"not valid HTTP"),
        (OK.replace(b"Content", b"X: %b\r\nContent" % (b"y" * 70_000)), b"pass 64 KiB"),
        (b"HTTP/1.1 200 OK\r\nX: " + b"y" * 500_000, b"pass 64 KiB"),
        (b"HTTP/1.1 200 OK\r\nX: y", b"cut off"),
        (CHUNKED % (b"br, chunked", 1, b"x"), b"unknown transfer coding"),
    ],
    ids=range(8),
)
async def test_a_faulty_response_gives_502_with_the_true_reason(net, response, reason):
    async with raw_origin(answering(response)) as url:
        await net.start(0, public=True, origin=url)
        got = await net.public(0, "/a")
    assert got.status == 502
    assert reason in got.body


@pytest.mark.parametrize("whole", [True, False])
async def test_a_gzip_transfer_coding_is_undone(net, whole):
    body = noise(100_000) + bytes(1_000_000)
    packed = gzip.compress(body)[: None if whole else -4]
    async with raw_origin(answering(CHUNKED % (b"gzip, chunked", len(packed), packed))) as url:
        await net.start(0, public=True, origin=url)
        for source in ("origin", "local" if whole else "origin"):
            assert (await net.public(0, "/a"))[2:] == (body if whole else None, source)


async def test_an_http_1_0_user_sees_the_end_of_a_body_without_a_length(net):
    request = b"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
    await net.start(0, public=True)
    net.origin.put_halves("/a", b"whole", sized=False).set()
    assert (await exchange(net.public_urls[0], request)).endswith(b"\r\n\r\nwhole")
    net.origin.put_halves("/b", b"whole", sized=False, cut=True).set()
    with pytest.raises(ConnectionResetError):
        await exchange(net.public_urls[0], request.replace(b"/a", b"/b"))


async def test_a_control_byte_in_a_header_becomes_a_space(net):
    async with raw_origin(answering(OK.replace(b"OK\r\n", b"OK\r\nX-A: a\x01b\x7fc\r\n"))) as url:
        await net.start(0, public=True, origin=url)
        assert [(await net.public(0, "/a")).headers["X-A"] for _ in range(3)] == ["a b c"] * 3


@pytest.mark.parametrize(
    "first", [b"GET /a HTTP/1.1", b"POST /a HTTP/1.1"], ids=["by the fast path", "for a write"]
)
async def test_early_hints_are_passed_on_at_once_and_not_stored(net, first):
    hints, go = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n", asyncio.Event()

    async def talk(reader, writer):
        await answering(hints)(reader, writer)
        await go.wait()
        writer.write(OK)

    request = b"GET /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url)
        reader, writer = await asyncio.open_connection("127.0.0.1", port_of(net.public_urls[0]))
        writer.write(first + b"\r\nHost: a\r\n\r\n")
        assert await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 20) == hints
        go.set()
        await asyncio.wait_for(reader.readuntil(b"\r\n\r\nok"), 20)
        writer.close()
        # What is stored has no hints, and HTTP/1.0 knows none.
        for later in [request] * first.startswith(b"GET") + [b"GET /old HTTP/1.0\r\n\r\n"]:
            assert b"Link" not in await exchange(net.public_urls[0], later)
