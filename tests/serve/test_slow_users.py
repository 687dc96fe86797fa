"""Users who read slowly, pause, read nothing, or come in crowds."""

import asyncio
import io
import json
import ssl
import sys
import time
import tracemalloc
from contextlib import ExitStack

import pytest

from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy import fill
from edgeflock.serve.proxy.http import listener
from support.proxies import noise, until
from support.wire import exchange, narrow_socket

BIG = noise(6_000_000)
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's TCP counters")


@pytest.fixture
def elapse(monkeypatch):
    """Moves the clock of every timeout on, and lets those that are due run."""
    real, ahead = time.monotonic, [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: real() + ahead[0])

    async def move(seconds):
        ahead[0] += seconds
        await asyncio.sleep(0.002)

    return move


async def holding_big(net, **settings):
    await net.start(0, public=True, **settings)
    net.origin.put("/big", BIG)
    await net.public(0, "/big")
    await until(lambda: "/big" in net.caches[0].store.entries)
    return net.public_urls[0]


def read_some(user, size):
    data = bytearray()
    while len(data) < size and (part := user.recv(size - len(data))):
        data += part
    return data


def logged(folder):
    return [json.loads(line) for line in (folder / "s0.log").read_text().splitlines()]


@pytest.mark.parametrize("connection", ["close", "keep-alive"])
async def test_a_slow_download_over_tls_arrives_whole(net, elapse, connection):
    url = await holding_big(net, tls=server_context(net.operator.equip("x", ["127.0.0.1"])[1]))
    trust = ssl.create_default_context(cadata=net.operator.authority)
    with await asyncio.to_thread(
        trust.wrap_socket, narrow_socket(url), server_hostname="127.0.0.1"
    ) as user:
        user.sendall(f"GET /big HTTP/1.1\r\nHost: a\r\nConnection: {connection}\r\n\r\n".encode())
        got = await asyncio.to_thread(read_some, user, 2000)
        body = got.partition(b"\r\n\r\n")[2]
        while part := await asyncio.to_thread(read_some, user, min(len(BIG) - len(body), 1 << 17)):
            body += part
            await elapse(20)
    assert len(body) == len(BIG)
    assert body == BIG


async def test_a_user_who_reads_nothing_is_cut_and_logged_as_short(net, elapse, tmp_path):
    url = await holding_big(net, access_log=str(tmp_path / "logs"), send_seconds=30)
    with narrow_socket(url) as user:
        user.sendall(b"GET /big HTTP/1.1\r\nHost: a\r\n\r\n")
        await asyncio.to_thread(user.recv, 1)
        async with asyncio.timeout(3000):
            while len(logged(tmp_path / "logs")) < 2:
                await elapse(2)
        with pytest.raises(ConnectionResetError):
            read_some(user, len(BIG))
    whole, cut = logged(tmp_path / "logs")
    assert (whole["transferred"], cut["size"]) == (len(BIG), len(BIG))
    assert cut["transferred"] < len(BIG) / 10


def stalled(net):
    return [each for each in net.proxies[0]._listeners[0]._open if each.writing_paused]


@pytest.mark.parametrize("size", [1_000_000, len(BIG)])
async def test_users_who_read_nothing_hold_little_memory(net, size):
    await net.start(0, public=True)
    net.origin.put("/a", BIG[:size])
    for _ in range(2):
        await net.public(0, "/a")
    with ExitStack() as stack:
        tracemalloc.start()
        stack.callback(tracemalloc.stop)
        for _ in range(20):
            user = stack.enter_context(narrow_socket(net.public_urls[0]))
            user.sendall(b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n")
        await until(lambda: len(stalled(net)) == 20)
        assert tracemalloc.get_traced_memory()[0] < 20 * 250_000


async def test_past_the_memory_limit_stalled_users_are_cut_early(net, elapse, monkeypatch):
    monkeypatch.setattr(listener, "MAX_WAITING_BYTES", 150_000)
    url = await holding_big(net, send_seconds=1e6)
    with ExitStack() as stack:
        for _ in range(5):
            stack.enter_context(narrow_socket(url)).sendall(b"GET /big HTTP/1.1\r\nHost: a\r\n\r\n")
        await until(lambda: len(stalled(net)) == 5)
        for _ in range(6):
            await elapse(2)
        assert len(stalled(net)) == 2


async def test_a_full_site_says_503_at_once_and_makes_room(net, elapse):
    await net.start(0, public=True, max_connections=3)
    net.origin.put("/a", b"a")
    url, request = net.public_urls[0], b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n"
    with ExitStack() as stack:
        for _ in range(3):
            (user := stack.enter_context(narrow_socket(url))).sendall(request)
            assert (await asyncio.to_thread(user.recv, 999)).startswith(b"HTTP/1.1 200")
        refusal = await exchange(url, request)
        assert refusal.startswith(b"HTTP/1.1 503")
        assert b"Retry-After: 1" in refusal
        for _ in range(4):
            await elapse(2)
        assert (await net.public(0, "/a")).status == 200


async def paused_user(net, stack, path):
    """A user who has asked for `path` and stopped reading, once its transfer has stopped too."""
    user = stack.enter_context(narrow_socket(net.public_urls[0]))
    user.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".encode())
    fetches = net.caches[0].fetcher._shared._fetches
    await until(lambda: path in fetches and fetches[path].done() and stalled(net))
    await until(lambda: fetches[path].result().body._paused_at)
    return user


async def rest_of(user):
    return (await asyncio.to_thread(read_some, user, 2 * len(BIG))).partition(b"\r\n\r\n")[2]


@pytest.mark.parametrize("sized", [True, False])
async def test_paused_users_of_large_files_do_not_stop_a_site_storing(net, monkeypatch, sized):
    monkeypatch.setattr(fill, "LEAST_SPOOL", 2 * len(BIG) if sized else 0)
    await net.start(0, public=True, capacity=5_000_000)
    net.origin.put("/item", item := BIG[:4_000_000])
    with ExitStack() as stack:
        users = []
        for path in ("/1", "/2"):
            net.origin.put_halves(path, BIG, sized=sized).set()
            users.append(await paused_user(net, stack, path))
        for _ in range(3):
            assert (await net.public(0, "/item")).body == item
            await until(lambda: "/item" in net.caches[0].store.entries)
        for user in users:
            body = await rest_of(user)
            assert (body if sized else unchunked(body)) == BIG
    assert len(net.origin.seen) == 3


def unchunked(data):
    stream, body = io.BytesIO(data), b""
    while size := int(stream.readline(), 16):
        body += stream.read(size + 2)[:-2]
    return body


async def test_an_item_that_finds_no_room_in_the_spool_is_fetched_once(net, monkeypatch):
    monkeypatch.setattr(fill, "LEAST_SPOOL", 0)
    await net.start(0, public=True, capacity=300_000)
    go = net.origin.put_halves("/first", BIG[:200_000])
    first = await net.http.get(f"{net.public_urls[0]}/first")
    net.origin.put("/second", BIG[:200_000])
    assert (await net.public(0, "/second")).body == BIG[:200_000]
    go.set()
    await first.read()
    assert len(net.origin.seen) == 2


@pytest.mark.parametrize("pause", [0, 3])
async def test_a_transfer_that_the_origin_gave_up_on_fails_no_user(net, elapse, pause):
    await net.start(0, public=True, capacity=1000)
    net.origin.put("/big", BIG * 3)
    with ExitStack() as stack:
        user = await paused_user(net, stack, "/big")
        net.origin.seen[0].transport.abort()
        await elapse(pause)
        got = await net.public(0, "/big")
        assert got.body == BIG * 3
        assert not (pause and "collapsed" in got.headers["Cache-Status"])
        assert (await asyncio.to_thread(read_some, user, 4 * len(BIG))).endswith(BIG * 3)
