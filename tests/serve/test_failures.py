"""Origins, peers and disks that fail."""

import asyncio
import socket
import time
from collections import Counter

import aiohttp
import pytest

from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy.disk import bodies
from edgeflock.serve.proxy.disk.request_log import LoggedRequest
from edgeflock.serve.proxy.http.listener import Listener
from edgeflock.serve.proxy.sources import transfer
from support.proxies import noise, until

BIG = noise(5_000_000)


def spoil(file):
    data = file.read_bytes()
    file.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))


@pytest.mark.parametrize(("size", "sized"), [(1000, True), (len(BIG), True), (1000, False)])
async def test_a_cut_off_body_is_neither_stored_nor_passed_as_whole(net, size, sized):
    await net.start(0)
    net.origin.put_halves("/a", BIG[:size], cut=True, sized=sized).set()
    got = await net.get(0, "/a")
    assert got.status == 502 or got.body is None
    await until(lambda: not net.files(0))
    net.origin.put("/a", BIG[:size])
    assert (await net.get(0, "/a"))[2:] == (BIG[:size], "origin")


async def test_a_body_that_ends_only_with_its_connection_is_not_stored(net):
    async def page(request):
        request.transport.write(b"HTTP/1.0 200 OK\r\n\r\nperhaps half")
        request.transport.close()
        await asyncio.sleep(30)

    await net.start(0)
    net.origin.pages["/base/a"] = page
    for _ in range(2):
        assert (await net.get(0, "/a"))[2:] == (b"perhaps half", "origin")


async def test_a_silent_origin_gives_502(net):
    await net.start(0, origin_seconds=0.1)
    net.origin.pages["/base/a"] = lambda _: asyncio.sleep(30)
    assert {got.status for got in await asyncio.gather(*(net.get(0, "/a") for _ in "ab"))} == {502}


@pytest.mark.parametrize("size", [100_000, len(BIG)])
async def test_a_restart_keeps_good_items_and_drops_the_rest(net, caplog, size):
    await net.start(0)
    for name in ("good", "spoiled", "short", "lost"):
        net.origin.put(f"/{name}", BIG[:size])
        await net.get(0, f"/{name}")
    file = {item[1:]: entry.file for item, entry in net.caches[0].store.entries.items()}
    await net.stop(0)
    spoil(file["spoiled"])
    file["short"].write_bytes(BIG[:10])
    file["lost"].rename(stray := file["lost"].with_name("stray"))
    await net.start(0)
    assert not stray.exists()
    assert len(await net.caches[0].log.latest(9)) == 4
    for name in file:
        source = "local" if name == "good" else "origin"
        assert (await net.get(0, f"/{name}"))[2:] == (BIG[:size], source)
    assert "lost the bodies of 1 items" in caplog.text
    assert f"{file['spoiled']} is damaged" in caplog.text
    caplog.clear()


async def test_a_smaller_capacity_or_another_origin_empties_the_store(net):
    await net.start(0)
    for name in "abc":
        net.origin.put(f"/{name}", bytes(1000))
        await net.get(0, f"/{name}")
    await net.stop(0)
    await net.start(0, capacity=2500)
    assert net.caches[0].store.entries.keys() == {"/b", "/c"}
    await net.stop(0)
    await net.start(0, origin=f"{net.origin.root}/elsewhere")
    assert not net.files(0)


async def test_a_file_damaged_while_running_is_not_served(net, caplog):
    await net.start(0, 1)
    net.origin.put("/a", BIG)
    await net.get(0, "/a")
    await asyncio.sleep(0.02)  # File times are coarse.
    spoil(net.files(0)[0])
    assert (await net.get(1, "/a"))[2:] == (BIG, "origin")
    assert "is damaged" in caplog.text
    caplog.clear()


@pytest.mark.parametrize("size", [1000, len(BIG)])
async def test_wrong_bytes_from_a_peer_are_caught(net, monkeypatch, size):
    await net.start(0, 1)
    net.origin.put("/a", BIG[:size])
    await net.get(0, "/a")

    async def wrong(entry):
        return bytes(size)

    monkeypatch.setattr(net.caches[0].store, "body", wrong)
    monkeypatch.setattr(net.caches[0].store.bodies, "at_hand", lambda entry: bytes(size))
    assert (await net.get(1, "/a")).body == (BIG[:size] if size <= bodies.SMALL else None)
    assert all(file.read_bytes() == BIG[:size] for file in net.files(1) if size <= bodies.SMALL)
    assert ("/a" in net.caches[1].store.entries) == (size <= bodies.SMALL)


@pytest.mark.parametrize("changed", [False, True])
async def test_a_peer_that_dies_in_mid_transfer_is_replaced(net, monkeypatch, changed):
    await net.start(0, 1)
    net.origin.put("/a", BIG)
    await net.get(0, "/a")

    async def stall(self, start, stop, piece):
        yield BIG[:1_234_567]
        await asyncio.sleep(30)

    monkeypatch.setattr(bodies.FileBody, "read", stall)
    response = await net.client(1).request("GET", "/content/a")
    begun = await response.content.readexactly(1_000_000)
    if changed:
        net.origin.put("/a", BIG[::-1])
    await net.stop(0)
    if changed:
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.content.read()
    else:
        assert begun + await response.content.read() == BIG


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
async def test_a_site_that_listens_everywhere_answers_on_ipv4(net):
    _, identity = net.operator.equip("s0", ["127.0.0.1"])

    async def handle(request):
        return aiohttp.web.Response(text="here")

    listener = Listener(handle, "::", 0, server_context(identity))
    net.urls[0] = f"https://127.0.0.1:{listener.port}"
    try:
        assert (await net.bare(0, "/")).body == b"here"
    finally:
        await listener.close(0.02)


async def test_a_full_disk_costs_no_request(net, monkeypatch):
    append = transfer.Download._append

    def fills_up(self, chunk):
        if self.written > 1_000_000:
            raise OSError("no space left")
        append(self, chunk)

    monkeypatch.setattr(transfer.Download, "_append", fills_up)
    await net.start(0)
    net.origin.put("/a", BIG)
    assert (await net.get(0, "/a")).body == BIG
    await until(lambda: not net.files(0))


async def test_the_log_forgets_the_idle_and_the_old(net, monkeypatch):
    await net.start(0)
    log, now = net.caches[0].log, time.time()
    rows = [(400, b"a", "/x"), (200, b"a", "/x"), (200, b"b", "/x"), (200, b"a", "/y")]
    with monkeypatch.context() as patch:
        for age, user, item in [*rows, (0, b"a", "/x")]:
            patch.setattr(time, "time", lambda age=age: now - age)
            log.note(LoggedRequest(user, item, 1), 0)
            log.flush()
    log.expire(idle_seconds=100, keep_seconds=300)
    assert Counter(asked for _, asked, _ in await log.latest(9)) == {(b"a", "/x", 1): 2}
