"""Misses that are answered without aiohttp, beside the same ones that are answered with it."""

import asyncio

import pytest
from yarl import URL

from edgeflock.serve.proxy.http.connection import Connection
from support.proxies import noise, until

KINDS = {
    "small": (noise(4096), 200, {"Cache_Control": "max-age=60", "ETag": '"1"'}),
    "empty": (b"", 200, {}),
    "large": (noise(300_000), 200, {}),
    "private": (b"mine", 200, {"Set_Cookie": "a=b"}),
    "varying": (b"en", 200, {"Vary": "Accept-Language"}),
    "moved": (b"", 301, {"Location": "/base/small", "Cache_Control": "max-age=100"}),
    "missing": (b"no", 404, {}),
    "from another cache": (b"x", 200, {"Cache_Status": "other; hit"}),
}


@pytest.mark.parametrize("public", [True, False])
async def test_both_ways_give_the_same_replies_and_counts(net, monkeypatch, public):
    await net.start(0, 1, 2, 3, public=public)
    for number, (body, status, headers) in enumerate(KINDS.values()):
        net.origin.put(f"/{number}", body, status, **headers)
    net.origin.put("/small", b"small")

    async def replies(first, second):
        """From the origin, and from a peer. Sites differ only in their names."""
        found, store = [], net.caches[first].store
        for site in first, second:
            for number in range(len(KINDS)):
                got = await (net.public if public else net.get)(site, f"/{number}")
                headers = {
                    k: v for k, v in got.headers.items() if k not in ("Date", "Age", "Server")
                }
                status = (
                    headers["Cache-Status"].replace(f"s{first}", "a").replace(f"s{second}", "b")
                )
                found.append((got.status, got.body, headers | {"Cache-Status": status}))
            await until(
                lambda: (
                    len(net.caches[second].fleet.peers[f"s{first}"].holdings) == len(store.entries)
                )
            )
        metrics = [net.caches[site].metrics for site in (first, second)]
        return found, [(each.requests, each.sent, each.statuses) for each in metrics]

    fast = await replies(0, 1)
    for site in 0, 1:
        await net.stop(site)
    await until(net.linked)
    monkeypatch.setattr(Connection, "_answer", lambda *_: False)
    assert await replies(2, 3) == fast


async def asking(net, path):
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(net.public_urls[0]).port)
    writer.write(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
    await until(lambda: net.origin.seen)
    return reader, writer


@pytest.mark.parametrize("size", [1000, 300_000])
async def test_a_site_that_stops_finishes_a_miss_under_way(net, size):
    await net.start(0, public=True)
    go, put = asyncio.Event(), net.origin.put_halves("/a", noise(size))
    page = net.origin.pages["/base/a"]

    async def late(request):
        await go.wait()
        return await page(request)

    net.origin.pages["/base/a"] = late
    reader, writer = await asking(net, "/a")
    stopping = asyncio.create_task(net.proxies[0].stop_listening(20))
    await asyncio.sleep(0.05)
    go.set(), put.set()
    assert (await reader.read()).endswith(noise(size))
    writer.close()
    await stopping


async def test_a_miss_whose_user_has_left_is_stored_and_counted(net):
    await net.start(0, public=True)
    go = net.origin.put_halves("/a", noise(1000))
    (await asking(net, "/a"))[1].close()
    await asyncio.sleep(0.02)
    go.set()
    await until(lambda: net.caches[0].metrics.requests["origin"])
    assert (await net.public(0, "/a"))[2:] == (noise(1000), "local")
