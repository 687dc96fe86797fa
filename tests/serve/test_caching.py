"""What is stored, for how long, and what a user gets of it."""

import asyncio
import time
from email.utils import formatdate

import pytest
from aiohttp import web

from edgeflock.serve.proxy import fill
from support.proxies import noise, stored_bytes, until, wallet_of

SIZES = [0, 1000, 300_000, 3_000_000]
BIG = noise(3_000_000)


@pytest.mark.parametrize("size", SIZES)
async def test_origin_peer_and_disk_give_the_same_bytes(net, size):
    await net.start(0, 1)
    net.origin.put("/a b", body := noise(size), Content_Type="text/x-test")
    got = [await net.get(site, "/a%20b") for site in (0, 0, 1, 1)]
    assert [each.source for each in got] == ["origin", "local", "peer", "local"]
    assert {(each.body, each.headers["Content-Type"]) for each in got} == {(body, "text/x-test")}
    assert got[2].headers["Cache-Status"] == '"s0"; hit, "s1"; fwd=uri-miss; detail=peer'
    assert len(net.origin.seen) == 1


async def test_the_nearest_holder_serves(net):
    await net.start(0, 2, 3)
    net.origin.put("/a", b"a")
    for site in (0, 2):
        await net.get(site, "/a")
    assert (await net.get(3, "/a")).headers["Cache-Status"].startswith('"s2"; hit')


async def test_head_gives_the_size_and_stores_nothing(net):
    await net.start(0, 1)
    net.origin.put("/a", BIG)
    heads = [await net.get(0, "/a", "HEAD")]
    assert not net.files(0)
    await net.get(0, "/a")
    heads += [await net.get(site, "/a", "HEAD") for site in (0, 1)]
    assert [meta.source for meta in heads] == ["origin", "local", "peer"]
    assert {(meta.headers["Content-Length"], meta.body) for meta in heads} == {("3000000", b"")}


@pytest.mark.parametrize("control", ["max-age=60", "no-store"])
@pytest.mark.parametrize("size", [1000, 3_000_000])
async def test_ranges_match_slices_cold_and_warm(net, size, control):
    await net.start(0)
    body = BIG[:size]
    spans = {"0-0": body[:1], "10-19": body[10:20], "-7": body[-7:], f"{size - 5}-": body[-5:]}
    spans |= {f"990-{size * 2}": body[990:], f"-{size * 2}": body}
    for number, (span, part) in enumerate(spans.items()):
        net.origin.put(f"/{number}", body, Cache_Control=control, ETag='"v"')
        for _ in range(2):
            got = await net.get(0, f"/{number}", Range=f"bytes={span}")
            assert (got.status, got.body) == (206, part)
            assert got.headers["Content-Range"].endswith(f"/{size}")
    beyond = await net.get(0, "/0", Range=f"bytes={size}-")
    assert (beyond.status, beyond.headers["Content-Range"]) == (416, f"bytes */{size}")
    for ignored in ("bytes=5-1", "bytes=0-1,4-5", "lines=1-2", "bytes=-"):
        assert (await net.get(0, "/0", Range=ignored)).body == body


async def test_conditions(net):
    await net.start(0)
    early, then = formatdate(1e9 - 9, usegmt=True), formatdate(1e9, usegmt=True)
    net.origin.put("/a", b"0123", ETag='"v"', Last_Modified=then)
    for headers, status in [
        ({"If_None_Match": '"u", W/"v"'}, 304),
        ({"If_None_Match": '"u"', "If_Modified_Since": then}, 200),
        ({"If_Modified_Since": then}, 304),
        ({"If_Modified_Since": early}, 200),
        ({"If_Modified_Since": "never"}, 200),
        ({"If_Match": '"v"'}, 200),
        ({"If_Match": 'W/"v"'}, 412),
        ({"If_Unmodified_Since": early}, 412),
        ({"If_Range": '"v"', "Range": "bytes=1-"}, 206),
        ({"If_Range": '"u"', "Range": "bytes=1-"}, 200),
    ]:
        assert (await net.get(0, "/a", **headers)).status == status, headers


async def test_an_item_without_an_etag_is_given_one(net):
    await net.start(0)
    net.origin.put("/a", b"a")
    tag = (await net.get(0, "/a")).headers["ETag"]
    assert (await net.get(0, "/a", If_None_Match=tag)).status == 304


@pytest.mark.parametrize(
    "how",
    [
        {"Cache_Control": "no-store"},
        {"Cache_Control": "max-age=60, Private"},
        {"Cache_Control": "no-cache"},
        {"Cache_Control": "max-age=60, s-maxage=0"},
        {"Cache_Control": "max-age=60", "Age": "60"},
        {"Expires": "0"},
        {"Vary": "*"},
        {"Vary": "Cookie"},
        {"Set_Cookie": "a=b"},
        {"status": 404},
        {"status": 500},
    ],
)
async def test_what_may_not_be_reused_is_fetched_each_time(net, how):
    await net.start(0, 1)
    net.origin.put("/a", b"a", **how)
    for site in (0, 0, 1):
        got = await net.get(site, "/a")
        assert (got.status, got.body, got.source) == (how.get("status", 200), b"a", "origin")
        assert "Set-Cookie" not in got.headers
    assert len(net.origin.seen) == 3


async def test_a_stale_item_is_checked_and_a_peer_does_not_renew_it(net, monkeypatch):
    await net.start(0, 1)
    net.origin.put("/a", b"old", Cache_Control="max-age=100", ETag='"1"')
    real, ahead = time.time, 0
    monkeypatch.setattr(time, "time", lambda: real() + ahead)
    await net.get(0, "/a")
    ahead = 70
    assert int((await net.get(1, "/a")).headers["Age"]) >= 70
    ahead = 110
    got = await net.get(1, "/a")
    assert (got.body, got.headers["Cache-Status"]) == (b"old", '"s1"; fwd=stale; fwd-status=304')
    assert (await net.get(1, "/a")).source == "local"
    net.origin.put("/a", b"new", Cache_Control="max-age=100", ETag='"2"')
    ahead = 220
    assert [(await net.get(site, "/a")).body for site in (0, 1)] == [b"new", b"new"]
    await net.origin.stop()
    assert (await net.get(0, "/a")).body == b"new"
    assert (await net.get(0, "/other")).status == 502
    ahead = 330
    assert (await net.get(0, "/a")).status == 502


@pytest.mark.parametrize("name", ["Accept-Language", "X-Flavour"])
async def test_variants_are_kept_apart(net, name):
    await net.start(0, 1)

    async def page(request):
        await asyncio.sleep(0.02)
        return web.Response(text=request.headers.get(name, "plain"), headers={"Vary": name})

    net.origin.pages["/base/a"] = page
    words = ["en", "fr", "en", "fr"]
    for site, source in [(0, None), (0, "local"), (1, "peer")]:
        got = await asyncio.gather(*(net.get(site, "/a", **{name: word}) for word in words))
        assert [each.body.decode() for each in got] == words
        assert source in (None, got[0].source)
    assert (await net.get(0, "/a")).body == b"plain"

    net.caches[1].place([f"/a#{name.lower()}=de"])
    await until(lambda: not net.caches[1].store.missing())
    assert (await net.get(1, "/a", **{name: "de"}))[2:] == (b"de", "local")


@pytest.mark.parametrize(("control", "wait"), [("no-cache", 0), ("max-age=5", 6), ("", 0)])
async def test_a_redirect_is_not_outlived_by_its_target(net, monkeypatch, control, wait):
    await net.start(0)
    real = time.time
    for version in "12":
        net.origin.put(f"/v{version}", version.encode(), Cache_Control="max-age=9999", ETag='"t"')
    net.origin.put("/latest", b"", 302, Location="v1", Cache_Control=control)
    assert (await net.get(0, "/latest")).body == b"1"
    net.origin.put("/latest", b"", 302, Location="v2", Cache_Control=control)
    assert (await net.get(0, "/latest")).body == (b"1" if wait else b"2")
    monkeypatch.setattr(time, "time", lambda: real() + wait)
    assert (await net.get(0, "/latest")).body == b"2"


@pytest.mark.parametrize("name", ["Accept-Language", "X-Flavour"])
async def test_a_redirect_that_varies_makes_variants(net, name):
    await net.start(0)

    async def page(request):
        target = request.headers.get(name, "en")
        return web.Response(status=302, headers={"Location": target, "Vary": name})

    net.origin.pages["/base/a"] = page
    for word in ("en", "fr"):
        net.origin.put(f"/{word}", word.encode())
    for source in ("origin", "local"):
        for word in ("fr", "en"):
            assert (await net.get(0, "/a", **{name: word}))[2:] == (word.encode(), source)


async def test_an_item_placed_for_a_peers_sake_is_kept_fresh(net, monkeypatch):
    await net.start(0, 1, keep_misses=False)
    cache, real = net.caches[0], time.time
    net.origin.put("/a", b"a", Cache_Control="max-age=100", ETag='"1"')
    net.origin.put("/never", b"n", Cache_Control="no-cache", ETag='"1"')
    cache.place(["/a", "/never"])
    await until(lambda: not cache.store.missing())
    monkeypatch.setattr(time, "time", lambda: real() + 110)
    cache.place(["/a", "/never"])
    await until(lambda: cache.store.entries["/a"].meta.fresh(time.time()), 5)
    assert (await net.get(1, "/a"))[2:] == (b"a", "peer")
    assert len(net.origin.seen) == 3


async def test_the_origin_learns_nothing_of_the_user(net):
    await net.start(0)
    net.origin.put("/a", b"a")
    await net.get(0, "/a", Cookie="a=b", X_Forwarded_Host="x", X_Other="y", Accept_Encoding="gzip")
    assert {*net.origin.seen[0].headers} == {
        "Host",
        "Accept",
        "Accept-Encoding",
        "User-Agent",
        "Via",
    }
    assert net.origin.seen[0].headers["Accept-Encoding"] == "identity"


@pytest.mark.parametrize("sized", [True, False])
async def test_misses_stream_and_share_one_fetch(net, sized):
    await net.start(0)
    go = net.origin.put_halves("/a", BIG, sized=sized)
    responses = await asyncio.gather(*(net.client(0).request("GET", "/content/a") for _ in "abcde"))
    begun = [await response.content.readexactly(1000) for response in responses]
    responses.pop(0).close()
    go.set()
    assert {begun[0] + await response.content.read() for response in responses} == {BIG}
    assert (await net.get(0, "/a")).source == "local"
    assert len(net.origin.seen) == 1


async def test_a_private_answer_is_not_shared_with_those_waiting(net):
    await net.start(0)
    numbers = iter(range(9))

    async def page(request):
        await asyncio.sleep(0.05)
        return web.Response(text=str(next(numbers)), headers={"Cache-Control": "private"})

    net.origin.pages["/base/a"] = page
    assert len({got.body for got in await asyncio.gather(*(net.get(0, "/a") for _ in "abc"))}) == 3


@pytest.mark.parametrize("sized", [True, False])
async def test_a_body_larger_than_the_spool_passes_through(net, monkeypatch, sized):
    monkeypatch.setattr(fill, "LEAST_SPOOL", 500_000)
    await net.start(0, capacity=1000)
    net.origin.put_halves("/a", BIG, sized=sized).set()
    assert (await net.get(0, "/a")).body == BIG
    await until(lambda: not net.files(0))


async def test_placed_items_are_fetched_and_outlast_misses(net):
    await net.start(0, capacity=3000)
    cache = net.caches[0]
    for name in "abcde":
        net.origin.put(f"/{name}", noise(1000, name))
    cache.place(["/a", "/b", "/gone"])
    await until(lambda: cache.store.missing() == ["/gone"])
    for name in "cde":
        await net.get(0, f"/{name}")
        assert cache.store.entries.keys() == {"/a", "/b", f"/{name}"}
    cache.place(["/a", "/c", "/d"])
    await until(lambda: not cache.store.missing())
    assert (await net.get(0, "/e")).body == noise(1000, "e")
    assert cache.store.entries.keys() == {"/a", "/c", "/d"}
    await until(lambda: stored_bytes(net.folder / "s0") == 3000)


async def test_a_purge_reaches_every_site_and_a_transfer_under_way(net):
    await net.start(0, 1, 2)
    admin = wallet_of(net.operator, "operator")
    net.origin.put("/a", b"old")
    for site in range(3):
        await net.get(site, "/a")
    net.origin.put("/a", b"new")
    assert (await net.get(0, "/a", "DELETE")).status == 403
    await net.stop(2)
    assert b'"pending": ["s2"]' in (await net.get(0, "/a", "DELETE", admin)).body
    await net.start(2)  # It has not heard, and its copy must not spread.
    assert [(await net.get(site, "/a")).body for site in (1, 0)] == [b"new", b"new"]

    go = net.origin.put_halves("/b", BIG)
    early = await net.client(0).request("GET", "/content/b")
    await net.get(1, "/b", "DELETE", admin)
    net.origin.put("/b", b"new")
    assert (await net.get(0, "/b")).body == b"new"
    go.set()
    assert await early.read() == BIG
    assert (await net.get(0, "/b"))[2:] == (b"new", "local")


async def test_a_folder_is_an_origin(net, tmp_path, monkeypatch):
    (root := tmp_path / "www").mkdir()
    (root / "é.txt").write_bytes(b"text")
    (root / "big").write_bytes(BIG)
    monkeypatch.setattr(fill, "LEAST_SPOOL", 0)
    await net.start(0, origin=str(root), capacity=1000)
    got = await net.get(0, "/%C3%A9.txt")
    assert (got.body, got.headers["Content-Type"]) == (b"text", "text/plain")
    assert (await net.get(0, "/big", Range="bytes=-9")).body == BIG[-9:]
    assert net.caches[0].metrics.fetched["origin"] == 4 + 9
    assert [(await net.get(0, path)).status for path in ("/", "/none")] == [404, 404]
