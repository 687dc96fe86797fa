"""Who gets content, and where a path may lead."""

import asyncio
import posixpath
import time
from dataclasses import replace
from urllib.parse import unquote

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from edgeflock.crypto.handshake import HandshakeClient, Rejected
from edgeflock.crypto.operator import Operator
from edgeflock.serve.proxy.http import listener
from edgeflock.serve.proxy.http.cache_key import checked_path
from edgeflock.serve.proxy.http.site_client import SiteClient
from support.proxies import Origin, until, wallet_of


async def token(net, site, wallet=None):
    return (await net.client(site, wallet).sign_in()).token.hex()


async def test_without_a_good_session_there_is_no_content_and_no_log_entry(net, monkeypatch):
    await net.start(0, 1, session_seconds=100)
    net.origin.put("/a", b"secret")
    banned = wallet_of(net.operator)
    good, revoked, elsewhere = await token(net, 0), await token(net, 0, banned), await token(net, 1)
    assert (await net.bare(0, "/content/a", token=good)).body == b"secret"
    net.proxies[0].handshakes.revoke([banned.key.public])

    async def refused(bad):
        for path in ("/content/a", "/content/b", "/peer/a", "/metrics"):
            got = await net.bare(0, path, token=bad)
            assert (got.status, got.headers["WWW-Authenticate"]) == (401, "Bearer")
            assert b"secret" not in got.body

    for bad in (None, "nonsense", "00" * 32, good[:-2], revoked, elsewhere):
        await refused(bad)
    for path in ("/peer/a", "/metrics"):
        assert (await net.bare(0, path, token=good)).status == 403
    later = time.time() + 100
    monkeypatch.setattr(time, "time", lambda: later)
    await refused(good)
    logged = [row[1:] for row in await net.caches[0].log.latest(9)]
    assert logged == [((net.user.key.public, "/a", 6), 1)]
    assert len(net.origin.seen) == 1


async def test_the_handshake_refuses_strangers_and_replays(net, tmp_path):
    await net.start(0, 1)
    rival = wallet_of(Operator.create(tmp_path / "rival"))
    with pytest.raises(Rejected, match="not issued by this operator"):
        await token(net, 0, replace(rival, operator=net.user.operator))
    await token(net, 0)
    for site in (0, 1):
        got = await net.bare(site, "/handshake/contract", "POST", data=net.contracts[0])
        assert got.status == 403


async def test_a_client_refuses_the_wrong_site_or_authority(net, tmp_path):
    await net.start(0)
    rival = Operator.create(tmp_path / "rival")
    for name, authority in [("s1", net.operator.authority), ("s0", rival.authority)]:
        client = SiteClient(net.urls[0], name, net.user, authority, print, 20)
        with pytest.raises(aiohttp.ClientConnectorCertificateError):
            await client.sign_in()
        await client.close()


async def test_a_peers_request_is_not_logged_and_goes_no_further(net):
    await net.start(0, 1)
    net.origin.put("/a", b"a")
    site = net.proxies[1].handshakes.wallet
    assert (await net.get(0, "/a", wallet=site, under="/peer")).status == 404
    assert (await net.get(0, "/a", wallet=site)).status == 403
    assert not net.origin.seen
    assert not await net.caches[0].log.latest(9)


async def test_handshakes_are_limited_in_size_and_rate(net, monkeypatch):
    await net.start(0)
    net.origin.put("/a", b"a")
    good = await token(net, 0)

    async def unsized():
        yield bytes(5000)

    assert (await net.bare(0, "/handshake/hello", "POST", data=bytes(5000))).status == 413
    assert b"longer than" in (await net.bare(0, "/handshake/hello", "POST", data=unsized())).body
    allows = listener.RateLimit.allows
    monkeypatch.setattr(listener.RateLimit, "allows", lambda s, key, _: allows(s, key, 1e9))
    hello = HandshakeClient(net.user, "s0").hello()
    got = [(await net.bare(0, "/handshake/hello", "POST", data=hello)).status for _ in range(110)]
    assert got == [200] * 100 + [429] * 10
    assert (await net.bare(0, "/content/a", token=good)).status == 200


async def test_idle_connections_make_way_and_sessions_stay(net, monkeypatch):
    monkeypatch.setattr(listener, "MAX_UNPROVEN", 4)
    monkeypatch.setattr(listener, "GRACE_SECONDS", 0.2)
    await net.start(0)
    go = net.origin.put_halves("/a", bytes(200_000))
    under_way = await net.client(0).request("GET", "/content/a")
    port = int(net.urls[0].rpartition(":")[2])
    idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(10)]
    await until(lambda: sum(reader.at_eof() for reader, _ in idle) == 6)
    assert (await net.bare(0, "/healthz")).status == 200
    go.set()
    assert await under_way.read() == bytes(200_000)
    for _, writer in idle:
        writer.close()


CLIMBS = ["/../x", "/a/../../x", "/%2e%2e/x", "/..%2fx", "/%252e%252e/x", "/..%5cx"]


async def test_no_path_leaves_the_origin(net):
    await net.start(0)
    for path in [*CLIMBS, "/..;/x", "/a%00", "/a%0d%0aHost:x", "/" + "a" * 3000]:
        assert (await net.get(0, path)).status == 400, path
    assert not net.origin.seen


async def test_no_link_leaves_a_folder(net, tmp_path):
    (root := tmp_path / "www").mkdir()
    (tmp_path / "x").write_text("outside")
    (root / "file").symlink_to(tmp_path / "x")
    (root / "folder").symlink_to(tmp_path)
    (root / "loop").symlink_to(root / "loop")
    await net.start(0, origin=str(root))
    for path in [*CLIMBS, "/file", "/folder/x", "/loop", f"/{tmp_path}/x"]:
        assert (await net.get(0, path)).status in (400, 404), path


async def test_redirects_are_followed_inside_the_origin_only(net):
    await net.start(0)
    other = await Origin().start()
    net.origin.put("/end", b"end")
    for name, location, status in [
        ("relative", "end", 200),
        ("absolute", f"{net.origin.root}/base/end", 200),
        ("port", f"{other.root}/base/end", 502),
        ("above", "../x", 502),
        ("beside", "/basement", 502),
        ("encoded", "/base/..%2fx", 502),
        ("loop", "loop", 502),
    ]:
        net.origin.put(f"/{name}", b"", 302, Location=location)
        assert (await net.get(0, f"/{name}")).status == status, name
    await other.stop()
    assert not other.seen
    assert all(posixpath.normpath(seen.path).startswith("/base/") for seen in net.origin.seen)


@given(st.lists(st.sampled_from(["/", ".", "..", "%2e", "%2F", "%25", "2e", "a", "\\", "?", "é#"])))
def test_a_checked_path_is_stable_and_stays_inside(pieces):
    try:
        path = checked_path("/" + "".join(pieces))
    except ValueError:
        return
    assert checked_path(path) == path
    assert "#" not in path
    twice = unquote(unquote(path.partition("?")[0]))
    assert (posixpath.normpath(f"/base{twice}") + "/").startswith("/base/")


async def test_metrics_count_for_the_operator(net):
    await net.start(0)
    net.origin.put("/a", b"abc")
    for _ in range(3):
        await net.get(0, "/a")
    got = await net.get(0, "/metrics", wallet=wallet_of(net.operator, "operator"), under="")
    value = {
        (sample.name.removeprefix("edgeflock_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(got.body.decode())
        for sample in family.samples
    }
    assert (value["requests_total", "local"], value["requests_total", "origin"]) == (2, 1)
    assert (value["sent_bytes_total", "local"], value["fetched_bytes_total", "origin"]) == (6, 3)
    assert value[("stored_bytes",)] == 3
