"""Ranges, endless streams and compression: how many bytes are drawn from the origin, and which."""

import asyncio
import gzip
import zlib

import pytest
import zstandard
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.model.errors import RunError
from edgeflock.serve import Client
from edgeflock.serve.decoding import Decoder
from edgeflock.serve.proxy import fill
from support.proxies import noise, until
from support.serving import enrolled

BIG = noise(8_000_000)


def with_ranges(net, whole_may_go=None):
    """Serves BIG at /a. A request for all of it stalls until the event is set."""

    async def page(request):
        if "Range" not in request.headers:
            response = web.StreamResponse(headers={"Content-Length": str(len(BIG)), "ETag": '"1"'})
            await response.prepare(request)
            if whole_may_go:
                await whole_may_go.wait()
            await response.write(BIG)
            return response
        start, stop, _ = request.http_range.indices(len(BIG))
        headers = {"Content-Range": f"bytes {start}-{stop - 1}/{len(BIG)}", "ETag": '"1"'}
        return web.Response(status=206, body=BIG[start:stop], headers=headers)

    net.origin.pages["/base/a"] = page


async def test_ranges_of_an_item_too_large_to_store_draw_only_their_bytes(net):
    await net.start(0, capacity=1e6)
    with_ranges(net)
    for start in (0, 4_000_000, 7_999_900):
        got = await net.get(0, "/a", Range=f"bytes={start}-{start + 99}")
        assert (got.status, got.body) == (206, BIG[start : start + 100])
    assert (net.caches[0].metrics.fetched["origin"], len(net.origin.seen)) == (300, 3)
    assert (await net.get(0, "/a", Range="bytes=5-9", If_Range='"0"'))[::2] == (200, BIG)


async def test_the_end_of_a_cold_item_does_not_wait_for_its_start(net):
    await net.start(0, 1)
    with_ranges(net, go := asyncio.Event())
    for _ in range(2):
        assert (await net.get(0, "/a", Range="bytes=-100")).body == BIG[-100:]
        await until(lambda: any("Range" not in seen.headers for seen in net.origin.seen))
    go.set()
    await until(lambda: "/a" in net.caches[0].store.entries)
    assert (await net.get(1, "/a", Range="bytes=-100"))[2:] == (BIG[-100:], "peer")
    await until(lambda: "/a" in net.caches[1].store.entries)
    assert net.caches[0].metrics.fetched["origin"] == len(BIG) + 200


async def test_a_download_that_will_not_be_stored_ends_with_its_readers(net):
    await net.start(0, capacity=1e6)
    net.origin.put("/a", BIG)
    assert (await net.get(0, "/a", Range="bytes=0-99")).body == BIG[:100]
    await until(lambda: not net.files(0))
    assert net.caches[0].metrics.fetched["origin"] < 2e6


@pytest.mark.parametrize("spool", [256 << 20, 50_000])
async def test_an_endless_stream_flows_until_its_user_goes(net, monkeypatch, spool):
    monkeypatch.setattr(fill, "LEAST_SPOOL", spool)
    await net.start(0, capacity=1000)
    hung_up = asyncio.Event()

    async def page(request):
        await (response := web.StreamResponse()).prepare(request)
        try:
            for number in range(20_000):
                await response.write(noise(10_000, number))
                await asyncio.sleep(0.002)
        except OSError:
            hung_up.set()
        return response

    net.origin.pages["/base/a"] = page
    response = await net.client(0).request("GET", "/content/a")
    assert await response.content.readexactly(200_000) == b"".join(
        noise(10_000, n) for n in range(20)
    )
    response.close()
    await asyncio.wait_for(hung_up.wait(), 20)
    assert len(net.origin.seen) == 1
    await until(lambda: not net.files(0))


async def test_following_a_redirect_keeps_the_targets_directives(net):
    await net.start(0)
    net.origin.put("/end", b"end", Cache_Control="s-maxage=99, must-revalidate")
    net.origin.put("/soon", b"", 302, Location="end")
    net.origin.put("/ever", b"", 301, Location="end")
    for path, added in ("/soon", ", no-cache"), ("/ever", ""):
        headers = (await net.get(0, path)).headers
        assert headers["Cache-Control"] == f"s-maxage=99, must-revalidate{added}"
        assert headers["Content-Location"] == "/content/end"


async def test_the_client_follows_a_folders_redirect_and_undoes_compression(net, tmp_path):
    await net.start(0)
    net.origin.put("/d%ir", b"", 301, Location="/base/d%25ir/")
    net.origin.put("/d%ir/", gzip.compress(b"text"), Content_Encoding="gzip")
    got = await net.get(0, "/d%25ir")
    assert (got.status, got.headers["Location"]) == (301, "/content/d%25ir/")
    with Client(enrolled(net.operator, tmp_path / "me.wallet")) as client:
        assert await asyncio.to_thread(client.read, f"{net.urls[0]}/content/d%25ir") == b"text"


@given(
    st.sampled_from(
        [("gzip", gzip.compress), ("deflate", zlib.compress), ("zstd", zstandard.compress)]
    ),
    st.lists(st.binary(min_size=1), min_size=1, max_size=3),
    st.integers(1, 50),
)
def test_the_decoder_undoes_any_streams_in_any_pieces_and_refuses_a_cut(coding, parts, step):
    def decoded(data):
        decoder = Decoder("url", {"Content-Encoding": coding[0]}, (out := bytearray()).extend)
        for at in range(0, len(data), step):
            decoder.write(data[at : at + step])
        decoder.finish()
        return out

    packed = b"".join(map(coding[1], parts))
    assert decoded(packed) == b"".join(parts)
    with pytest.raises(RunError, match="not valid"):
        decoded(packed[:-1])
