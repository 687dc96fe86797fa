"""Several hosts, failover, rules, and what the origin and the operator are told."""

import asyncio
import json
import re
import socket
import tomllib
from dataclasses import replace

import pytest
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families

from edgeflock.crypto.tls import server_context
from edgeflock.serve.proxy.http.balancers import Balancers
from edgeflock.serve.proxy.routing import OriginSettings, Rule
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.sources import failover
from edgeflock.serve.proxy.tables import with_tables
from support.wire import OK, answering, exchange, raw_origin


async def echo(request):
    return web.json_response({"target": request.raw_path, **lower(request.headers)})


def lower(headers):
    return {name.lower(): value for name, value in headers.items()}


@pytest.fixture
def ask(net):
    """Gives what the origin heard for the response, and where the response came from."""
    net.origin.otherwise = echo

    async def heard(path, site=0, method="GET", **headers):
        got = await net.public(site, path, method, **headers)
        assert got.status == 200, got
        return json.loads(got.body), got.source

    return heard


@pytest.fixture
def dead_url():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


def under(net, folder, host, **more):
    return OriginSettings((f"{net.origin.root}/{folder}",), host, **more)


async def test_each_host_has_its_own_origin_and_entries_at_every_site(net, ask):
    origins = under(net, "a", "a.test"), under(net, "b", "*.b.test")
    await net.start(0, 1, public=True, origins=origins)
    expected = {"a.test": "/a/x", "www.b.test": "/b/x", "other.test": "/base/x"}
    for site, source in (0, "origin"), (0, "local"), (0, "local"), (1, "peer"):
        for host, target in expected.items():
            heard, came = await ask("/x", site, Host=host)
            assert (heard["target"], came) == (target, source)
    assert (await ask("/x", Host="A.Test.:8080"))[1] == "local"
    assert (await ask("//a.test/x", Host="other.test"))[0]["target"] == "/base/a.test/x"
    await ask("/x", method="POST", Host="a.test")
    assert [(await ask("/x", Host=host))[1] for host in expected] == ["origin", "local", "local"]
    whole_url = b"GET http://a.test?x=1 HTTP/1.0\r\nHost: other.test\r\n\r\n"
    assert b'"/a/?x=1"' in await exchange(net.public_urls[0], whole_url)


async def test_a_host_without_an_origin_is_refused(net, ask):
    await net.start(0, public=True)
    net.caches[0].reconfigure(ProxySettings("", public=True, origins=(under(net, "a", "a.test"),)))
    for host, status in ("a.test", 200), ("b.test", 421), ("a.test/x", 400), ("u@a.test", 400):
        assert (await net.public(0, "/x", Host=host)).status == status


async def test_a_host_that_is_passed_on_is_part_of_the_key(net, ask):
    await net.start(0, public=True)
    origins = (under(net, "a", None, pass_host=True),)
    net.caches[0].reconfigure(ProxySettings("", public=True, origins=origins))
    for source in ("origin", "local", "local"):
        for host in ("a.test", "b.test"):
            heard, came = await ask("/x", Host=f"{host}:666")
            assert (heard["host"], came) == (host, source)
    net.origin.pages["/a/form"] = lambda _: asyncio.sleep(
        0, web.Response(status=303, headers={"Location": "https://a.test/x"})
    )
    got = await net.public(0, "/form", "POST", Host="a.test")
    assert got.headers["Location"] == "https://a.test/x"
    assert [(await ask("/x", Host=host))[1] for host in ("a.test", "b.test")] == ["origin", "local"]


@pytest.mark.parametrize("restart", [False, True])
async def test_only_a_host_whose_origin_changed_loses_its_entries(net, ask, dead_url, restart):
    await net.start(0, public=True, origins=(under(net, "a", "a.test"), under(net, "b", "b.test")))
    hosts = "a.test", "b.test", "c.test"
    for host in hosts:
        await ask("/x", Host=host)
    changes = {"origins": (under(net, "a", "a.test"), under(net, "new", "b.test"))}
    changes["backups"] = (dead_url,)
    if restart:
        await net.stop(0)
        await net.start(0, public=True, **changes)
    else:
        net.caches[0].reconfigure(replace(net.caches[0].settings, **changes))
    assert [(await ask("/x", Host=host))[1] for host in hosts] == ["local", "origin", "local"]
    assert (await ask("/x", Host="b.test"))[0]["target"] == "/new/x"


async def test_a_write_moves_to_the_next_server_if_it_could_not_be_sent(net, dead_url):
    async def page(request):
        return web.Response(body=await request.read())

    net.origin.otherwise = page
    await net.start(0, public=True, origin=dead_url, backups=(net.origin.root,))
    assert (await net.public(0, "/x", "POST", b"whole")).body == b"whole"


async def test_a_failed_server_is_left_out_for_a_while_and_then_used_again(net, monkeypatch):
    calls, working = [], []

    async def talk(reader, writer):
        calls.append((await reader.readuntil(b"\r\n\r\n")).split()[1])
        writer.writelines(working)

    net.origin.otherwise = echo
    async with raw_origin(talk) as url:
        await net.start(0, public=True, origin=url, backups=(net.origin.root,))
        monkeypatch.setattr(failover, "LEFT_OUT_SECONDS", 0)
        assert (await net.public(0, "/write", "POST")).status == 502
        assert not net.origin.seen
        assert (await net.public(0, "/1")).status == 200
        working.append(OK)
        assert (await net.public(0, "/2")).body == b"ok"
        working.clear()
        monkeypatch.setattr(failover, "LEFT_OUT_SECONDS", 1000)
        assert [(await net.public(0, path)).status for path in ("/3", "/4")] == [200, 200]
    assert calls == [b"/write", b"/1", b"/2", b"/3"]


async def test_an_origins_certificate_needs_an_authority(net, tmp_path, caplog):
    tls = server_context(net.operator.equip("x", ["127.0.0.1"])[1])
    (file := tmp_path / "ca.pem").write_text(net.operator.authority)
    async with raw_origin(answering(OK), tls) as url:
        trusting = OriginSettings((url,), "a.test", authority=str(file))
        await net.start(0, public=True, origin=url, origins=(trusting,))
        assert (await net.public(0, "/x", Host="a.test")).body == b"ok"
        got = await net.public(0, "/x")
    assert got.status == 502
    assert b"certificate is not trusted" in got.body
    assert "Set `authority`" in caplog.text
    caplog.clear()


async def test_the_first_rule_that_matches_gives_the_lifetime(net, wait):
    rules = (
        Rule("a.test", "/s/*", fresh_seconds=1000),
        Rule(None, "/s/*", fresh_seconds=10),
        Rule(None, "/forced*", fresh_seconds=1000, override=True),
        Rule(None, "/errors/*", error_seconds=1000),
    )
    await net.start(0, public=True, fresh_seconds=0, rules=rules)
    cases = [
        ("a.test", "/s/1", 200, None, "local"),
        ("b.test", "/s/1", 200, None, "origin"),
        ("a.test", "/s/2", 200, "max-age=5", "origin"),
        ("a.test", "/other", 200, None, "origin"),
        ("a.test", "/forced", 200, "no-cache", "local"),
        ("a.test", "/forced-private", 200, "private", "origin"),
        ("a.test", "/errors/1", 404, None, "local"),
        ("a.test", "/errors/2", 503, None, "local"),
        ("a.test", "/errors/3", 400, None, "origin"),
    ]
    for host, path, status, control, _ in cases:
        net.origin.put(path, b"x", status, **({"Cache_Control": control} if control else {}))
        await net.public(0, path, Host=host)
    wait(100)
    for host, path, status, _, source in cases:
        assert (await net.public(0, path, Host=host))[::3] == (status, source), path


async def test_a_bypass_holds_for_every_spelling_and_for_what_is_stored(net, ask):
    await net.start(0, public=True)
    for _ in range(3):
        await ask("/admin/x")
    cache = net.caches[0]
    cache.reconfigure(replace(cache.settings, rules=(Rule(path="/admin/*", bypass=True),)))
    for path in ("/admin/x", "/%61dmin/x", "/a/../admin/x", "//admin/x") * 2:
        assert (await ask(path))[1] == "origin"
    assert (await net.get(0, "/admin/x")).source == "origin"
    net.origin.put("/admin/part", b"a", 206, Content_Range="bytes 0-0/9")
    got = await net.public(0, "/admin/part", Range="bytes=0-0")
    assert (got.status, got.headers["Content-Range"]) == (206, "bytes 0-0/9")
    assert got.headers["Cache-Status"].startswith('"s0"; fwd=bypass')
    assert net.origin.seen[-1].headers["Range"] == "bytes=0-0"


async def test_ignored_query_keys_reach_neither_the_key_nor_the_origin(net, ask):
    await net.start(0, public=True, rules=(Rule(ignore_query=("utm_*",)),))
    for query, source in ("utm_a=1&p=%2B", "origin"), ("p=%2B", "local"), ("p=%2B&utm_b", "local"):
        heard, came = await ask(f"/x?{query}")
        assert (heard["target"], came) == ("/base/x?p=%2B", source)
    assert (await ask("/x?p=%2B&utm_a=1", method="POST"))[0]["target"].endswith("utm_a=1")
    assert (await ask("/x?p=%2B"))[1] == "origin"
    assert net.caches[0].settings.key_of("any.test:80", "/./x?utm_a=1") == "/x"
    assert net.caches[0].settings.key_of("", "/x/.", prefix=True) == "/x/."


async def test_ignored_cookies_pass_neither_way(net, ask):
    rules = Rule(path="/static/*", ignore_cookies=("*",)), Rule(ignore_cookies=("_ga*",))
    await net.start(0, public=True, rules=rules)
    for source in ("origin", "local", "local"):
        heard, came = await ask("/x", Cookie="_ga=1; _ga_2=2")
        assert ("cookie" in heard, came) == (False, source)
    heard, came = await ask("/x", Cookie="_ga=1; id=7")
    assert (heard["cookie"], came) == ("id=7", "origin")
    for path, cookie, second in ("/static/a", None, "local"), ("/page", "id=8", "origin"):
        net.origin.put(path, b"a", Set_Cookie="id=8")
        for source in ("origin", second):
            got = await net.public(0, path, Cookie="id=7")
            assert (got.headers.get("Set-Cookie"), got.source) == (cookie, source)


@pytest.mark.parametrize(
    ("trusted", "expected"),
    [((), ("127.0.0.1", "http")), (("127.0.0.0/8", "10.0.0.1"), ("192.0.2.7", "https"))],
)
async def test_the_origin_is_told_the_user_as_far_as_balancers_are_trusted(
    net, ask, trusted, expected
):
    await net.start(0, public=True, pass_address=True, trusted_balancers=trusted)
    said = {
        "X_Forwarded_For": "6.6.6.6, " * 99 + "192.0.2.7, 10.0.0.1",
        "X_Forwarded_Proto": "https",
    }
    for method in ("POST", "GET"):
        heard, _ = await ask("/x", method=method, **said)
        assert (heard["x-forwarded-for"], heard["x-forwarded-proto"]) == expected
    for _ in range(3):
        assert (await ask("/x"))[0]["x-forwarded-proto"] == "http"
        got = await net.public(0, "/x", **said)
        assert (json.loads(got.body)["x-forwarded-proto"], got.source) == (expected[1], "local")
        assert not [name for name in got.headers if "Vary" in name]


@pytest.mark.parametrize(
    ("peer", "said", "user"),
    [
        ("::ffff:10.0.0.1", "192.0.2.7:5000", "192.0.2.7"),
        ("10.0.0.1", "[2001:db8::1]:5000, 10.0.0.2", "2001:db8::1"),
        ("10.0.0.1", "192.0.2.7, <script>", "10.0.0.1"),
        ("10.0.0.1", None, "10.0.0.1"),
        ("192.0.2.9", "10.0.0.2", "192.0.2.9"),
    ],
)
def test_the_user_is_the_last_hop_that_is_not_trusted(peer, said, user):
    assert Balancers(["10.0.0.0/24"]).user(peer, said) == user


async def test_metrics_and_the_access_log_give_statuses_times_and_lifetimes(
    net, tmp_path, dead_url
):
    async def slow(request):
        await asyncio.sleep(0.06)
        tags = {"Surrogate-Key": "a b", "Cache-Tag": "c, d e"}
        return web.Response(body=b"a", headers={"Cache-Control": "max-age=77", **tags})

    net.origin.pages["/base/a"], live = slow, f"{net.origin.root}/base"
    origins = (OriginSettings((dead_url.replace("//", "//me:secret@"),), "dead.test"),)
    await net.start(0, public=True, origins=origins, access_log=str(tmp_path / "logs"))
    (log := tmp_path / "logs" / "s0.log").unlink()
    for path, host in [("/a", "x")] * 3 + [("/missing", "x"), ("/a", "dead.test")]:
        await net.public(0, path, Host=host)
    assert net.caches[0].store.entries["/a"].meta.tags == {"a", "b", "c", "d e"}
    value = {
        (sample.name.removeprefix("edgeflock_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(net.caches[0].metrics.render().decode())
        for sample in family.samples
    }
    assert [value["responses_total", status] for status in ("200", "404", "502")] == [3, 1, 1]
    assert [value["origin_responses_total", status, live] for status in ("200", "404")] == [1, 1]
    assert value["origin_responses_total", dead_url, "none"] == 1
    assert (value["origin_up", live], value["origin_up", dead_url]) == (1, 0)
    assert value["response_seconds_count", "local"] == 2
    assert value["origin_seconds_bucket", "0.05", live] < value["origin_seconds_count", live] == 2
    assert value["response_seconds_sum", "origin"] >= value["origin_seconds_sum", live] >= 0.05
    await net.stop(0)
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert [line["ttl"] for line in lines] == [77, 77, 77, None, None]
    assert lines[0]["duration"] >= 0.05
    assert lines[-1]["url"] == "//dead.test/a"
    assert log.stat().st_mode & 0o007 == 0


ORIGIN = '[[origins]]\nhost = "a.test"\nurls = ["http://a"]\n'


def test_the_tables_of_a_sites_file_are_read(tmp_path):
    (tmp_path / "www").mkdir()
    text = """
        pass_address = true
        trusted_balancers = ["10.0.0.1"]
        send_timeout = "2m"
        origins = [{ host = "A.test", urls = ["http://a/", "www"], pass_host = true }]
        rules = [
            { path = "/s/*", fresh = "0s", ignore_query = ["utm_*"], ignore_cookies = true },
            { host = "a.test", fresh_errors = "5s" },
        ]
        listen = "another's key"
    """
    assert with_tables(ProxySettings(""), tomllib.loads(text), tmp_path) == ProxySettings(
        "",
        send_seconds=120,
        origins=(OriginSettings(("http://a", str(tmp_path / "www")), "a.test", True),),
        rules=(
            Rule(path="/s/*", fresh_seconds=0, ignore_query=("utm_*",), ignore_cookies=("*",)),
            Rule("a.test", error_seconds=5),
        ),
        pass_address=True,
        trusted_balancers=("10.0.0.1/32",),
    )


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "origins: there is none"),
        (ORIGIN * 2, "origins[2]: the host a.test has an origin already"),
        (ORIGIN.replace("[[origins]]", "[origins]"), "origins: this takes a list"),
        (ORIGIN.replace("urls", "url"), "origins[1].url: there is no such key. Use urls."),
        (ORIGIN.replace('"http://a"', ""), "origins[1].urls: there is none"),
        (ORIGIN.replace("http:", "ftp:"), "origins[1].urls[1]: 'ftp://a' cannot be used"),
        (ORIGIN.replace("a.test", "a.test:80"), "origins[1].host: 'a.test:80' is not a host"),
        (ORIGIN + 'authority = "none.pem"', "origins[1].authority: cannot use"),
        (ORIGIN + "[[rules]]\nfresh = 5", "rules[1].fresh: '5' is not a length of time"),
        (ORIGIN + '[[rules]]\npath = "s/*"', "rules[1].path: 's/*' matches no path"),
        (ORIGIN + '[[rules]]\nhost = "b.test"', "rules[1].host: b.test has no origin"),
        (ORIGIN + "[[rules]]\noverride = true", "rules[1].override: it needs a lifetime"),
        (ORIGIN + '[[rules]]\nbypass = true\nfresh = "1s"', "rules[1].bypass: nothing is cached"),
        ('trusted_balancers = ["lb"]\n' + ORIGIN, "trusted_balancers[1]: 'lb' is no address"),
        ('trusted_balancers = ["::1"]\n' + ORIGIN, "trusted_balancers: it has no effect"),
        ("max_connections = 0\n" + ORIGIN, "max_connections: 0 cannot be used"),
    ],
)
def test_a_faulty_table_is_refused_by_its_key(tmp_path, text, error):
    with pytest.raises(ValueError, match=f"^{re.escape(error)}"):
        with_tables(ProxySettings(""), tomllib.loads(text), tmp_path)
