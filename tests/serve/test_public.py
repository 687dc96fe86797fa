"""Public mode: ordinary clients, their cookies and writes, and the operator's own certificate."""

import asyncio
import gzip
import json
import shutil
import sys
import zipfile

import aiohttp
import pytest
from aiohttp import web

from edgeflock.crypto.operator import Operator
from edgeflock.crypto.tls import client_context
from edgeflock.scenario import load
from edgeflock.serve.proxy.http import certificate
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from support.proxies import noise, until
from support.scenarios import rows
from support.serving import NGINX, nginx

needs_nginx = pytest.mark.skipif(not NGINX, reason="nginx is not installed")


async def run(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=-1, stderr=-1)
    out, err = await asyncio.wait_for(process.communicate(), 120)
    assert process.returncode == 0, err
    return out


async def test_a_personal_page_is_never_shared(net):
    await net.start(0, 1, public=True)

    async def page(request):
        await asyncio.sleep(0.02)
        who = request.headers.get("Cookie") or request.headers.get("Authorization", "anyone")
        return web.Response(text=who)

    net.origin.pages["/base/me"] = page
    users = [{"Cookie": "id=1"}, {}, {"Cookie": "id=2"}, {"Authorization": "Basic x"}, {}]
    for site in (0, 0, 1, 1):
        got = await asyncio.gather(*(net.public(site, "/me", **user) for user in users))
        assert [each.body for each in got] == [b"id=1", b"anyone", b"id=2", b"Basic x", b"anyone"]
    assert got[1].source == "local"

    net.origin.put("/logo", b"logo", Cache_Control="max-age=60")
    got = [await net.public(site, "/logo", Cookie="id=1") for site in (0, 0, 1)]
    assert [each.source for each in got] == ["origin", "local", "peer"]


@pytest.mark.parametrize("name", ["X-HTTP-Method-Override", "X_HTTP_Method_Override", "If_Match"])
async def test_no_spelling_of_a_header_changes_what_a_shared_get_asks_for(net, name):
    await net.start(0, public=True)
    net.origin.put("/a", b"a")
    async with net.http.get(f"{net.public_urls[0]}/a", headers={name: "HEAD", "X_Own": "1"}):
        sent = net.origin.seen[0].headers
    assert (name in sent, "X_Own" in sent) == (False, True)


async def test_two_sites_that_route_a_miss_through_each_other_do_not_wait_on_each_other(net):
    await net.start(0, 1, public=True)
    net.origin.put("/a", b"a")
    for site, cache in net.caches.items():
        other = f"s{1 - site}"
        cache.fetcher._filler.policy.via = lambda _, reachable, to=other: (
            to if to in reachable else None
        )
    async with asyncio.timeout(10):
        got = await asyncio.gather(net.public(0, "/a"), net.public(1, "/a"))
    assert [each.body for each in got] == [b"a", b"a"]


async def test_cookies_challenges_and_bodies_pass_both_ways(net):
    await net.start(0, public=True)

    async def page(request):
        headers = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2"), ("WWW-Authenticate", "Basic")]
        return web.Response(status=401, body=await request.read(), headers=headers)

    async def in_pieces():
        yield body[:100]
        yield body[100:]

    net.origin.pages["/base/in"], body = page, noise(500_000)
    for data, more in (body, {}), (in_pieces(), {}), (body, {"Expect": "100-continue"}):
        got = await net.public(0, "/in", "POST", data, Content_Type="a/b", If_Match='"1"', **more)
        assert (got.status, got.body, got.headers["WWW-Authenticate"]) == (401, body, "Basic")
        assert got.headers.getall("Set-Cookie") == ["a=1", "b=2"]
        sent = net.origin.seen[-1].headers
        assert (sent["Content-Type"], sent["If-Match"]) == ("a/b", '"1"')
    assert (await net.public(0, "/in")).status == 401


async def test_redirects_are_passed_on_and_lead_back_through_the_site(net):
    await net.start(0, public=True)
    for number, (given, passed) in enumerate(
        [
            (f"{net.origin.root}/base/b?c=%2B#d", "/b?c=%2B#d"),
            ("/base/b/", "/b/"),
            ("b", "b"),
            ("https://elsewhere.invalid/b", "https://elsewhere.invalid/b"),
        ]
    ):
        net.origin.put(f"/{number}", b"", 301, Location=given)
        for source in ("origin", "local"):
            got = await net.public(0, f"/{number}")
            assert (got.status, got.headers["Location"], got.source) == (301, passed, source)
    assert len(net.origin.seen) == 4


async def test_compressed_variants_are_kept_apart_and_shared_between_spellings(net):
    await net.start(0, public=True)

    async def page(request):
        if "gzip" not in request.headers["Accept-Encoding"]:
            return web.Response(body=b"text", headers={"Vary": "Accept-Encoding"})
        return web.Response(body=packed, headers={"Content-Encoding": "gzip"})

    net.origin.pages["/base/a"], packed = page, gzip.compress(b"text")
    for accepted, expected in [
        ("gzip, deflate", (packed, "origin")),
        ("deflate,GZIP;q=0.5", (packed, "local")),
        ("gzip;q=0", (b"text", "origin")),
        ("identity", (b"text", "local")),
        ("gzip", (packed, "local")),
    ]:
        assert (await net.public(0, "/a", Accept_Encoding=accepted))[2:] == expected


async def test_the_public_port_has_no_routes_of_its_own_and_one_origin(net):
    await net.start(0, public=True)
    for path in ("/metrics", "/peer/a", "/via/a", "/content/a", "/healthz"):
        net.origin.put(path, b"the origin's")
        assert (await net.public(0, path)).body == b"the origin's"
    for path, method in ("/metrics", "GET"), ("/via/a", "GET"), ("/content/a", "DELETE"):
        assert (await net.bare(0, path, method)).status == 401
    assert (await net.public(0, "/.edgeflock/ready")).status == 200
    assert (await net.public(0, "/a", "TRACE")).status == 405
    assert (await net.public(0, "/a", Via=", ".join(["1.1 edgeflock"] * 8))).status == 508

    net.origin.put("/a", b"ours")
    lines = "GET http://other.invalid/a HTTP/1.1", "Host: other.invalid", "X-Forwarded-Host: b"
    assert (await exchange(net, "\r\n".join((*lines, "Connection: close\r\n\r\n")))).endswith(
        b"ours"
    )
    sent = net.origin.seen[-1].headers
    assert (f"http://{sent['Host']}", "X-Forwarded-Host" in sent) == (net.origin.root, False)


async def exchange(net, *pieces):
    """Sends each piece in a packet of its own, and gives all that comes back."""
    reader, writer = await asyncio.open_connection(*net.public_urls[0][7:].split(":"))
    for piece in pieces:
        writer.write(piece.encode())
        await asyncio.sleep(0.02)
    async with asyncio.timeout(20):
        got = await reader.read()
    writer.close()
    return got


async def test_the_fast_path_keeps_replies_in_order_and_reads_no_body_as_a_request(net):
    await net.start(0, public=True)

    async def slow(request):
        await asyncio.sleep(0.1)
        return web.Response(body=b"<" + str(len(await request.read())).encode() + b">")

    net.origin.pages["/base/slow"] = slow
    net.origin.put("/hot", b"<hot>")
    usual = [(await net.public(0, "/hot", If_Match="*")).headers for _ in range(2)][-1]
    fast = (await net.public(0, "/hot")).headers
    assert {**fast, "Age": ""} == {**usual, "Age": ""}

    hot, last = "GET /hot HTTP/1.1\r\nHost: a\r\n\r\n", "GET /hot HTTP/1.0\r\n\r\n"
    post = f"POST /slow HTTP/1.1\r\nHost: a\r\nContent-Length: {len(hot)}\r\n\r\n"
    for pieces, bodies in [
        ((hot, hot.replace("hot", "slow"), hot), ["hot", "0", "hot"]),
        ((hot, post, hot, hot), ["hot", str(len(hot)), "hot"]),
        ((hot + hot, hot[:9], hot[9:]), ["hot"] * 3),
    ]:
        got = (await exchange(net, *pieces, last)).decode()
        assert [part.partition(">")[0] for part in got.split("<")[1:]] == [*bodies, "hot"]


async def test_a_new_certificate_is_used_without_a_restart(net, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(certificate, "CHECK_SECONDS", 0.01)
    first, second = (Operator.create(tmp_path / name) for name in "ab")
    (file := tmp_path / "site.pem").write_bytes(first.equip("x", ["127.0.0.1"])[1])
    await net.start(0, public=True, tls=CertificateFiles(file, file))

    async def trusted_by(issuer):
        url, trust = f"{net.public_urls[0]}/.edgeflock/ready", client_context(issuer.authority)
        try:
            async with aiohttp.ClientSession() as http, http.get(url, ssl=trust) as response:
                return response.ok
        except aiohttp.ClientConnectorCertificateError:
            return False

    assert (await trusted_by(first), await trusted_by(second)) == (True, False)
    file.write_text("half written")
    await until(lambda: "last good certificate" in caplog.text)
    caplog.clear()
    assert await trusted_by(first)
    file.write_bytes(second.equip("x", ["127.0.0.1"])[1])
    async with asyncio.timeout(20):
        while not await trusted_by(second):
            await asyncio.sleep(0.02)


async def test_the_access_log_is_a_workload(net, tmp_path):
    await net.start(0, 1, public=True, access_log=str(logs := tmp_path / "logs"))
    net.origin.put(odd := '/a"b,c', bytes(1000))
    for site in (0, 0, 0, 1):
        await net.public(site, odd)
    await net.public(1, odd, Range="bytes=0-9")
    await net.public(1, "/missing")
    await net.public(1, odd, "POST")
    for site in (0, 1):
        await net.stop(site)
    line = json.loads((logs / "s1.log").read_text().splitlines()[1])
    assert (line["site"], line["url"], line["size"], line["transferred"]) == ("s1", odd, 1000, 10)
    (file := tmp_path / "replay.toml").write_text(
        'network = { sites = 2, capacity = "1MB" }\nworkload.requests = "logs/*.log"\n'
    )
    scenario = load(file)
    slots = [scenario.workload.requests(slot) for slot in range(scenario.workload.slots)]
    assert [sum(each.count[each.zone == z].sum() for each in slots) for z in (0, 1)] == [3, 2]
    assert scenario.world.items.size.tolist() == [1000]


async def test_behind_a_balancer_the_access_log_tells_the_users_apart(net, tmp_path):
    await net.start(0, public=True, access_log=str(logs := tmp_path / "logs"))
    net.origin.put("/a", b"a")
    # A miss, a hit from disk, and then hits by the fast path.
    for user in (1, 2, 3, 4, 1):
        await net.public(0, "/a", X_Forwarded_For=f"192.0.2.{user}, 10.0.0.1")
    await net.stop(0)
    assert "X-Forwarded-For" not in net.origin.seen[0].headers
    assert [user for _, user, _, _ in rows(load(logs))] == [0, 1, 2, 3, 0]


async def test_a_private_page_is_revalidated_by_the_origin(net):
    await net.start(0, public=True)
    net.origin.put("/me", b"mine", Cache_Control="private", ETag='"a"')
    assert (await net.public(0, "/me")).body == b"mine"
    assert (await net.public(0, "/me", If_None_Match='"a"')).status == 304
    assert net.origin.seen[-1].headers["If-None-Match"] == '"a"'
    assert (await net.public(0, "/me", If_None_Match='"b"')).body == b"mine"


async def test_header_bytes_that_are_not_utf8_keep_their_meaning(net):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(
            b"HTTP/1.1 302 Found\r\nLocation: /caf\xe9\r\nContent-Length: 0\r\n"
            b"Content-Disposition: inline; filename=r\xe9sum\xe9\r\n\r\n"
        )
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as origin:
        port = origin.sockets[0].getsockname()[1]
        await net.start(0, public=True, origin=f"http://127.0.0.1:{port}")
        headers = (await net.public(0, "/a")).headers
    assert headers["Location"] == "/caf%E9"
    assert headers["Content-Disposition"] == "inline; filename=résumé"


async def test_max_forwards_is_counted_down_as_in_rfc_9110_section_7_6_2(net):
    await net.start(0, public=True)
    net.origin.put("/a", b"")
    got = [await net.public(0, "/a", "OPTIONS", Max_Forwards=hops) for hops in "02"]
    assert [each.status for each in got] == [200, 200]
    assert [request.headers["Max-Forwards"] for request in net.origin.seen] == ["1"]


@needs_nginx
async def test_pip_installs_and_curl_resumes(net, tmp_path):
    (index := tmp_path / "www" / "simple" / "sample").mkdir(parents=True)
    wheel = "sample-1.0+local-py3-none-any.whl"
    (index / "index.html").write_text(f'<a href="{wheel.replace("+", "%2B")}">{wheel}</a>')
    with zipfile.ZipFile(index / wheel, "w") as files:
        about = "sample-1.0+local.dist-info"
        files.writestr("sample.py", "WORKS = True")
        files.writestr(
            f"{about}/METADATA", "Metadata-Version: 2.1\nName: sample\nVersion: 1.0+local"
        )
        files.writestr(
            f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any"
        )
        files.writestr(f"{about}/RECORD", "")
    (tmp_path / "www" / "film").write_bytes(film := noise(3_000_000))
    with nginx(tmp_path / "nginx", tmp_path / "www") as port:
        await net.start(0, public=True, origin=f"http://127.0.0.1:{port}")
        site = net.public_urls[0]
        pip = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "install"]
        await run(*pip, "--no-cache-dir", "-i", f"{site}/simple", "-t", tmp_path / "to", "sample")
        assert (tmp_path / "to" / "sample.py").read_text() == "WORKS = True"
        for _ in ("cold", "stored"):
            (part := tmp_path / "film").write_bytes(film[:1_234_567])
            await run("curl", "-fsS", "--noproxy", "*", "-C", "-", "-o", part, f"{site}/film")
            assert part.read_bytes() == film
            await until(lambda: "/film" in net.caches[0].store.entries)


@needs_nginx
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
async def test_chromium_loads_a_page_with_a_redirect_relative_links_and_gzip(net, tmp_path):
    from playwright.async_api import async_playwright

    (folder := tmp_path / "www" / "docs").mkdir(parents=True)
    (folder / "index.html").write_text(
        '<link rel="stylesheet" href="a.css"><p>waiting</p><script src="../docs/a.js"></script>'
    )
    (folder / "a.css").write_text("p { color: rgb(1, 2, 3) }" + " " * 999)
    (folder / "a.js").write_text('document.querySelector("p").textContent = "ran";' + " " * 999)
    compress = "gzip on; gzip_proxied any; gzip_vary on; gzip_types *;"
    types = "types { text/html html; text/css css; text/javascript js; }"
    with nginx(tmp_path / "nginx", tmp_path / "www", server=compress + types) as port:
        await net.start(0, public=True, origin=f"http://127.0.0.1:{port}")
        async with async_playwright() as playwright:
            offline = ["--disable-gpu", "--no-first-run", "--disable-background-networking"]
            offline += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
            browser = await playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=offline
            )
            for status in ("detail=origin", "; hit"):
                page, seen = await browser.new_page(), []
                page.on("response", lambda response, seen=seen: seen.append(response))
                await page.goto(f"{net.public_urls[0]}/docs")
                assert page.url == f"{net.public_urls[0]}/docs/"
                assert await page.inner_text("p") == "ran"
                colour = 'getComputedStyle(document.querySelector("p")).color'
                assert await page.evaluate(colour) == "rgb(1, 2, 3)"
                assets = [each.headers for each in seen if each.url.endswith((".css", ".js"))]
                assert [each["content-encoding"] for each in assets] == ["gzip"] * 2
                assert all(each["cache-status"].endswith(status) for each in assets)
            await browser.close()
