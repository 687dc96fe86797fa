"""What RFC 9111 requires of a shared cache, by section, and the extensions of RFC 5861 and 9211."""

import asyncio
import time
from email.utils import formatdate
from functools import partial

import pytest
from aiohttp import web

from support.proxies import noise, until


def date(offset=0):
    return formatdate(time.time() + offset, usegmt=True)


@pytest.fixture
async def get(net):
    await net.start(0, public=True)
    return partial(net.public, 0)


@pytest.fixture(params=["public", "sessions"])
async def either(net, request):
    await net.start(0, public=request.param == "public")
    return partial(net.public if request.param == "public" else net.get, 0)


async def reused(net, get, status=200, asked=None, **headers):
    """Whether a second request for a new path with these headers is served from the cache."""
    path = f"/{len(net.origin.pages)}"
    net.origin.put(path, b"body", status, **headers)
    assert (await get(path, **asked or {})).status == status
    return (await get(path)).source == "local"


def scripted(net, path, *responses):
    """The origin gives these statuses, bodies and headers in turn, and then the last again."""
    left = list(responses)

    async def page(request):
        status, body, headers = left.pop(0) if len(left) > 1 else left[0]
        await asyncio.sleep(0.02)
        return web.Response(status=status, body=body, headers=headers)

    net.origin.pages[f"/base{path}"] = page


async def test_section_3_only_storable_responses_are_stored(net, get):
    told = {"Cache_Control": "max-age=60"}
    for status in (299, 302, 307, 400, 404, 410, 500, 503, 599):
        assert await reused(net, get, status, **told), status
        assert not await reused(net, get, status), status
    assert await reused(net, get, 301)
    for status in (401, 412, 428, 429, 431, 511):
        assert not await reused(net, get, status, **told), status
    net.origin.put("/form", b"posted", **told)
    await get("/form", "POST")
    assert (await get("/form")).source == "origin"


async def test_section_3_1_all_headers_are_stored_but_those_of_the_connection(net, either):
    kept = {"Access-Control-Allow-Origin": "*", "Retry-After": "5", "X-Custom": "y" * 9000}
    kept["Strict-Transport-Security"] = "max-age=9"
    dropped = {"X-Hop": "1", "Keep-Alive": "timeout=5", "Proxy-Authenticate": "Basic"}
    links = [("Link", "</a>; rel=preload"), ("Link", "</b>; rel=preload")]
    headers = [*kept.items(), *dropped.items(), *links, ("Connection", "X-Hop")]
    scripted(net, "/a", (200, b"a", headers))
    for source in ("origin", "local", "local"):
        got = await either("/a")
        assert got.source == source
        assert {name: got.headers.get(name) for name in kept} == kept
        assert got.headers.getall("Link") == [value for _, value in links]
        assert not any(name in got.headers for name in dropped)
        assert got.headers["Via"] == "1.1 edgeflock"
    assert net.origin.seen[0].headers["Via"] == "1.1 edgeflock"


async def test_section_3_1_trailers_do_not_become_headers(net, either):
    async def page(request):
        head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Late\r\n\r\n"
        request.transport.write(head + b"1\r\na\r\n0\r\nX-Late: 1\r\n\r\n")
        await asyncio.sleep(30)

    net.origin.pages["/base/a"] = page
    for source in ("origin", "local"):
        got = await either("/a")
        assert (got.body, got.source, "X-Late" in got.headers) == (b"a", source, False)


async def test_section_3_2_a_304_updates_the_headers_but_not_the_length(net, either, wait):
    first = {"ETag": '"1"', "Cache-Control": "max-age=10", "X-A": "old", "X-B": "kept"}
    second = {"ETag": '"1"', "Cache-Control": "max-age=99", "X-A": "new", "Content-Length": "1"}
    scripted(net, "/a", (200, b"body", first), (304, None, second))
    await either("/a")
    for source in ("", "local"):
        wait(20)
        got = await either("/a")
        assert (got.body, got.headers["X-A"], got.headers["X-B"]) == (b"body", "new", "kept")
        assert got.source == source
    assert int(got.headers["Age"]) in (20, 21, 22)


async def test_section_3_3_an_incomplete_response_is_not_served_as_complete(net, either):
    net.origin.put_halves("/cut", noise(200_000), cut=True).set()
    assert (await either("/cut")).body is None
    net.origin.put("/cut", b"whole")
    assert (await either("/cut")).body == b"whole"
    net.origin.put("/part", b"01", 206, Content_Range="bytes 0-1/4", Cache_Control="max-age=60")
    assert (await either("/part", Range="bytes=0-1"))[::2] == (206, b"01")
    assert (await either("/part")).status == 502


async def test_section_3_4_parts_of_two_versions_are_never_combined(net, either):
    def part(tag, body, extent):
        return 206, body, {"ETag": tag, "Content-Range": f"bytes {extent}/4"}

    async def page(request):
        parts = {"bytes=0-1": part('"1"', b"aa", "0-1"), "bytes=2-3": part('"2"', b"bb", "2-3")}
        status, body, headers = parts.get(request.headers.get("Range"), (200, b"bbbb", {}))
        return web.Response(status=status, body=body, headers=headers)

    net.origin.pages["/base/a"] = page
    assert [(await either("/a", Range=f"bytes={r}")).body for r in ("0-1", "2-3")] == [b"aa", b"bb"]
    assert (await either("/a")).body == b"bbbb"


async def test_section_3_5_responses_to_authorization_are_shared_only_by_leave(net, get):
    signed = {"Authorization": "Basic YTpi"}
    assert not await reused(net, get, asked=signed, Cache_Control="max-age=60")
    for leave in ("public", "s-maxage=60", "max-age=60, must-revalidate"):
        assert await reused(net, get, asked=signed, Cache_Control=leave)
    assert net.origin.seen[0].headers["Authorization"] == "Basic YTpi"


async def test_section_4_the_target_must_match_exactly(net, either):
    async def echo(request):
        return web.Response(text=request.raw_path)

    net.origin.otherwise = echo
    targets = ["/a%2Bb", "/a+b", "/a;b", "/a%3Bb", "/@scope%2Fname", "/@scope/name", "/%7e", "/~"]
    targets += ["/a//b", "/q?", "/q", "/q?a=%2b&b=|", "/q?a=+&b=|"]
    for source in ("origin", "local"):
        for target in targets:
            assert (await either(target))[2:] == (f"/base{target}".encode(), source)


async def test_section_4_a_reused_response_has_its_age_and_its_date(net, either, wait):
    net.origin.put("/a", b"a", Date=(made := date(-100)), Age="30", Cache_Control="max-age=999")
    await either("/a")
    wait(50)
    for _ in range(2):
        got = await either("/a")
        assert (got.source, got.headers["Date"]) == ("local", made)
        assert [150 <= int(age) < 160 for age in got.headers.getall("Age")] == [True]


async def test_section_4_unsafe_requests_are_written_through(net, get):
    net.origin.put("/a", b"a")
    for method in ("GET", "POST", "POST", "PUT", "DELETE", "PATCH"):
        await get("/a", method)
        assert net.origin.seen.pop().method == method


async def test_section_4_waiting_requests_get_only_what_could_be_reused(net, either):
    for control, fetches in ("max-age=60", 1), ("no-cache", 3), ("private", 3):
        scripted(net, f"/{control}", (200, b"a", {"Cache-Control": control}))
        net.origin.seen.clear()
        await asyncio.gather(*(either(f"/{control}") for _ in range(3)))
        assert len(net.origin.seen) == fetches


async def test_section_4_the_most_recent_of_two_suitable_responses_is_used(net, either):
    """Both would suit a request with no X-A, since the later one no longer varies."""
    older = 200, b"older", {"Vary": "X-A", "Date": date(-9)}
    scripted(net, "/a", older, (200, b"newer", {}))
    await either("/a")
    await either("/a", X_A="1")
    assert (await either("/a"))[2:] == (b"newer", "local")


async def test_section_4_1_vary_must_match(net, either):
    async def page(request):
        said = "/".join(request.headers.get(name, "-") for name in ("X-A", "X-B"))
        return web.Response(text=said, headers=[("Vary", "x-a"), ("Vary", "X-B")])

    net.origin.pages["/base/a"] = page
    cases = {b"1/2": {"X_A": "1", "X_B": "2"}, b"1/-": {"X_A": "1"}, b"-/-": {}, b"/-": {"X_A": ""}}
    for source in ("origin", "local"):
        for body, headers in cases.items():
            assert (await either("/a", **headers))[2:] == (body, source)
    assert not await reused(net, either, Vary="X-A, *")


async def test_section_4_2_1_the_lifetime_comes_from_the_first_that_applies(net, either):
    assert await reused(net, either, Cache_Control="max-age=0, s-maxage=60")
    assert not await reused(net, either, Cache_Control="max-age=60, s-maxage=0")
    assert await reused(net, either, Expires=date(60))
    assert not await reused(net, either, Expires=date(60), Date=date(60))
    for faulty in ("max-age=-1", "max-age=soon", "max-age"):
        assert not await reused(net, either, Cache_Control=faulty)
    assert await reused(net, either, Cache_Control='note="no-store, max-age=0", MAX-AGE="60"')


async def test_section_1_2_2_a_huge_number_of_seconds_does_not_overflow(net, either):
    assert await reused(net, either, Cache_Control=f"max-age={'9' * 400}")
    assert not await reused(net, either, Cache_Control="max-age=99999", Age="9" * 400)


@pytest.fixture
def far_from_gmt():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "EAST-11")
        time.tzset()
        yield
    time.tzset()


async def test_section_4_2_dates_are_read_in_all_three_forms_and_in_gmt(net, either, far_from_gmt):
    later = time.gmtime(time.time() + 60)
    for form in ("%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y"):
        assert await reused(net, either, Expires=time.strftime(form, later)), form
        assert not await reused(net, either, Expires=time.strftime(form, time.gmtime(1e9))), form


async def test_section_4_2_2_no_lifetime_is_assumed_where_one_is_stated(net, either, wait):
    assert await reused(net, either)
    assert not await reused(net, either, Expires=date(-1), Last_Modified=date(-1e8))
    wait(601)
    assert (await either("/0")).source == "origin"


async def test_section_4_2_3_and_5_1_age_counts_date_and_the_first_age(net, either):
    hour = {"Cache_Control": "max-age=3600"}
    assert not await reused(net, either, Date=date(-7200), **hour)
    assert not await reused(net, either, Age="7200, 0", **hour)
    assert await reused(net, either, Age="0, 7200", **hour)
    assert await reused(net, either, Age="-7200", **hour)


async def test_section_4_2_3_age_runs_from_when_the_request_was_sent(net, either, wait):
    async def slow(request):
        wait(40)
        return web.Response(body=b"a", headers={"Age": "100", "Cache-Control": "max-age=999"})

    net.origin.pages["/base/a"] = slow
    await either("/a")
    assert 140 <= int((await either("/a")).headers["Age"]) < 150


@pytest.mark.parametrize(
    "forbids", ["no-cache", "must-revalidate", "proxy-revalidate", "s-maxage=9"]
)
async def test_section_4_2_4_and_5_2_2_nothing_is_served_stale_against_a_directive(
    net, wait, forbids
):
    """5.2.2.2 must-revalidate, 5.2.2.4 no-cache, 5.2.2.8 proxy-revalidate, 5.2.2.10 s-maxage."""
    await net.start(0, public=True, stale_if_error=999, stale_while_revalidate=999)
    net.origin.put(
        "/a", b"a", ETag='"1"', Cache_Control=f"max-age=9, stale-if-error=999, {forbids}"
    )
    await net.public(0, "/a")
    await net.origin.stop()
    wait(10)
    assert (await net.public(0, "/a")).status == 504


async def test_section_4_2_4_nothing_is_served_stale_without_leave(net, either, wait):
    net.origin.put("/a", b"a", Cache_Control="max-age=9")
    await either("/a")
    await net.origin.stop()
    wait(10)
    assert (await either("/a")).status == 502


async def test_section_4_3_1_validation_sends_the_origins_own_validators(net, wait):
    await net.start(0, 1)
    net.origin.put("/tagged", b"a", ETag='"1"', Last_Modified=(then := date(-99)))
    net.origin.put("/plain", b"a")
    for path in ("/tagged", "/plain"):
        assert [(await net.get(site, path)).source for site in (0, 1)] == ["origin", "peer"]
    wait(601)
    for path, validators in ("/tagged", ['"1"', then]), ("/plain", [None, None]):
        await net.get(1, path)
        sent = net.origin.seen[-1].headers
        assert [sent.get("If-None-Match"), sent.get("If-Modified-Since")] == validators


async def test_section_4_3_2_a_users_conditions_are_judged_by_the_stored_response(net, either):
    net.origin.put("/a", b"a", ETag='"1"', Cache_Control="max-age=60")
    await either("/a")
    got = await either("/a", If_None_Match='"0", "1"', If_Modified_Since=date(-999))
    assert (got.status, got.headers["ETag"], got.headers["Cache-Control"]) == (
        304,
        '"1"',
        "max-age=60",
    )
    assert (await either("/a", If_Modified_Since=date(9))).status == 304
    assert (await either("/a", If_None_Match='"0"', If_Modified_Since=date(9))).status == 200
    assert len(net.origin.seen) == 1


async def test_section_4_3_2_a_304_for_the_caches_own_tag_becomes_a_200(net, either, wait):
    net.origin.put("/a", b"a", ETag='"1"')
    await either("/a")
    wait(601)
    got = await either("/a", If_None_Match='"0"')
    assert (got.status, got.body) == (200, b"a")
    assert got.headers["Cache-Status"].endswith("fwd-status=304")


async def test_section_4_3_2_only_the_origin_refuses_if_match_and_if_unmodified_since(net, get):
    net.origin.put("/a", b"old", ETag='"1"', Last_Modified=date(-9))
    await get("/a")
    net.origin.put("/a", b"new", ETag='"2"')
    assert (await get("/a", If_Match='"2"', Range="bytes=1-"))[::2] == (200, b"new")
    assert net.origin.seen[-1].headers["If-Match"] == '"2"'
    net.origin.put("/a", b"refused", 412)
    assert (await get("/a", If_Unmodified_Since=date(-99)))[::2] == (412, b"refused")
    assert (await get("/a", If_Match='"1"'))[2:] == (b"old", "local")


async def test_section_4_3_3_a_full_response_replaces_the_stored_one(net, either, wait):
    scripted(net, "/a", (200, b"old", {"ETag": '"1"'}), (200, b"newer", {"ETag": '"2"'}))
    await either("/a")
    wait(601)
    assert [(await either("/a"))[2:] for _ in "ab"] == [(b"newer", "origin"), (b"newer", "local")]


async def test_section_4_3_4_a_304_for_another_version_updates_nothing(net, either, wait):
    old, new = {"ETag": '"1"'}, {"ETag": '"2"'}
    scripted(net, "/a", (200, b"old", old), (304, None, new), (200, b"new", new))
    await either("/a")
    wait(601)
    got = await either("/a")
    assert (got.body, got.headers["ETag"]) == (b"new", '"2"')


async def test_section_4_3_4_a_private_304_is_for_one_user(net, either, wait):
    private = {"ETag": '"1"', "Cache-Control": "private", "X-Secret": "s"}
    scripted(net, "/a", (200, b"a", {"ETag": '"1"'}), (304, None, private), (200, b"a", {}))
    await either("/a")
    wait(601)
    got = [*await asyncio.gather(*(either("/a") for _ in range(4))), await either("/a")]
    assert sum("X-Secret" in each.headers for each in got) == 1


async def test_section_4_3_5_a_head_does_not_renew_another_versions_body(net, either, wait):
    net.origin.put("/a", b"old", ETag='"1"')
    await either("/a")
    wait(601)
    net.origin.put("/a", b"new", ETag='"2"')
    assert (await either("/a", "HEAD")).headers["ETag"] == '"2"'
    assert (await either("/a")).body == b"new"


async def test_section_4_4_a_write_invalidates_at_every_site(net):
    await net.start(0, 1, public=True)
    paths = ["/a", "/b", "/c", "/d"]

    async def sources():
        return [(await net.public(1, path)).source for path in paths]

    for path in paths:
        net.origin.put(path, b"x")
    await sources()
    net.origin.put("/a", b"no", 403)
    await net.public(0, "/a", "PUT")
    net.origin.put("/a", b"", 201, Location="/base/b", Content_Location="c")
    await net.public(0, "/a", "OPTIONS")
    assert await sources() == ["local"] * 4
    await net.public(0, "/a", "UNLOCK")
    assert await sources() == ["origin", "origin", "origin", "local"]
    net.origin.put("/a", b"", 201, Location="http://elsewhere.invalid/base/d")
    await net.public(0, "/a", "POST")
    assert (await sources())[3] == "local"


async def test_section_5_2_directives_pass_through_and_unknown_ones_are_ignored(net, either):
    """5.2, and 5.2.3 on extensions."""
    control = "max-age=60, community=UCI, no-transform"
    assert await reused(net, either, Cache_Control=control)
    assert (await either("/0")).headers["Cache-Control"] == control


async def test_section_5_2_1_5_a_request_with_no_store_stores_nothing(net, either):
    assert not await reused(net, either, asked={"Cache_Control": "no-store"})


async def test_section_5_2_2_4_no_cache_is_validated_each_time(net, either):
    net.origin.put("/a", b"a", ETag='"1"', Cache_Control="max-age=60, no-cache")
    assert [(await either("/a")).body for _ in range(3)] == [b"a"] * 3
    assert [seen.headers.get("If-None-Match") for seen in net.origin.seen] == [None, '"1"', '"1"']
    assert not await reused(net, either, Cache_Control='max-age=60, no-cache="X-A"')


async def test_section_5_2_2_5_and_5_2_2_7_no_store_and_private_reach_no_disk(net, either):
    for control in ("no-store", "private", 'private="X-A"', "must-understand, private"):
        assert not await reused(net, either, Cache_Control=f"max-age=60, {control}")
    assert not net.files(0)


async def test_section_5_2_2_3_must_understand_overrules_no_store_for_a_known_status(net, either):
    control = "max-age=60, no-store, must-understand"
    assert await reused(net, either, Cache_Control=control)
    assert not await reused(net, either, 599, Cache_Control=control)


async def test_section_5_2_2_6_no_body_is_transformed(net, either):
    net.origin.put("/a", b"not really gzip", Content_Encoding="gzip", Cache_Control="no-transform")
    assert {(await either("/a")).body for _ in range(2)} == {b"not really gzip"}


async def test_section_5_3_a_faulty_expires_is_past_and_max_age_overrules_it(net, either):
    good = "Thu, 18 Aug 2050 02:01:18 GMT"
    assert await reused(net, either, Expires=good.upper())
    for right, wrong in (good, "0"), ("GMT", "UTC"), ("2050", "50"), (",", ""), (" 02", " 2"):
        assert not await reused(net, either, Expires=good.replace(right, wrong)), wrong
    scripted(net, "/two", (200, b"a", [("Expires", good), ("Expires", date(99))]))
    assert [(await either("/two")).source for _ in "ab"] == ["origin"] * 2
    assert not await reused(net, either, Expires=date(60), Cache_Control="max-age=0")
    assert await reused(net, either, Expires="0", Cache_Control="max-age=60")
    assert await reused(net, either, Expires="0", Cache_Control="s-maxage=60")


@pytest.mark.parametrize("by_flag", [False, True])
async def test_rfc5861_stale_if_error(net, wait, by_flag):
    await net.start(0, stale_if_error=100 * by_flag)
    control = "max-age=10" if by_flag else "max-age=10, stale-if-error=100"
    scripted(net, "/a", (200, b"a", {"Cache-Control": control}), (503, b"busy", {}))
    await net.get(0, "/a")
    wait(50)
    got = await net.get(0, "/a")
    assert got.body == b"a"
    assert got.headers["Cache-Status"].startswith('"s0"; fwd=stale; fwd-status=503; ttl=-4')
    await net.origin.stop()
    assert (await net.get(0, "/a")).body == b"a"
    wait(61)
    assert (await net.get(0, "/a")).status == 502


@pytest.mark.parametrize("by_flag", [False, True])
async def test_rfc5861_stale_while_revalidate(net, wait, by_flag):
    await net.start(0, stale_while_revalidate=100 * by_flag)
    control = {"Cache-Control": "max-age=10" + ", stale-while-revalidate=100" * (not by_flag)}
    scripted(net, "/a", *((200, body, control) for body in (b"1", b"22", b"333")))
    await net.get(0, "/a")
    wait(50)
    assert (await net.get(0, "/a")).body == b"1"
    await until(lambda: net.caches[0].store.used == 2)
    assert (await net.get(0, "/a"))[2:] == (b"22", "local")
    wait(111)
    assert (await net.get(0, "/a"))[2:] == (b"333", "origin")


async def test_rfc9211_an_upstream_cache_status_comes_first(net, either):
    net.origin.put("/a", b"a", Cache_Status="upstream; hit")
    await either("/a")
    for _ in range(2):
        assert (await either("/a")).headers.getall("Cache-Status") == ['upstream; hit, "s0"; hit']


@pytest.mark.parametrize(
    ("targeted", "general", "stored"),
    [
        ("max-age=60", "no-store", True),
        ('note="a, b";x=1, max-age=60', "max-age=0", True),
        ("no-store=?0, max-age=60", "no-cache", True),
        ("max-age=0", "max-age=60", False),
        ("no-store", "max-age=60", False),
        ("private", "max-age=60", False),
        ("max-age=60", "private", False),
        ("max-age=60, &&", "no-store", False),
        ("max-age=60,", "no-store", False),
        ('max-age="60"', "no-store", False),
        ("", "max-age=60", True),
    ],
)
async def test_rfc9213_a_valid_cdn_cache_control_comes_first(net, get, targeted, general, stored):
    headers = {"CDN_Cache_Control": targeted, "Cache_Control": general, "Expires": "0"}
    assert await reused(net, get, **headers) == stored
    assert (await get("/0")).headers["Cache-Control"] == general


async def test_section_4_1_spellings_of_the_same_languages_share_a_variant(net, either):
    async def page(request):
        headers = {"Vary": "Accept-Language"}
        return web.Response(text=request.headers["Accept-Language"], headers=headers)

    net.origin.pages["/base/a"] = page
    for asked, expected in [
        ("EN-us , zh-hant;Q=0.5", (b"en-US,zh-Hant;q=0.5", "origin")),
        ("en-US,zh-Hant;q=0.5", (b"en-US,zh-Hant;q=0.5", "local")),
        ("en,de", (b"en,de", "origin")),
        ("de,en", (b"de,en", "origin")),
    ]:
        assert (await either("/a", Accept_Language=asked))[2:] == expected


async def test_an_error_with_a_lifetime_does_not_replace_a_copy_that_may_stand_in(net, get, wait):
    good, bad = ({"Cache-Control": text} for text in ("max-age=9, stale-if-error=99", "max-age=60"))
    scripted(net, "/a", (200, b"good", good), (503, b"busy", bad))
    await get("/a")
    wait(10)
    assert [(await get("/a")).body for _ in range(3)] == [b"good"] * 3


async def test_without_a_default_lifetime_only_what_can_be_revalidated_is_stored(net):
    await net.start(0, public=True, fresh_seconds=0)
    net.origin.put("/plain", b"a")
    net.origin.put("/tagged", b"a", ETag='"1"')
    for path in ("/plain", "/tagged") * 2:
        assert (await net.public(0, path)).body == b"a"
    assert [seen.headers.get("If-None-Match") for seen in net.origin.seen] == [*[None] * 3, '"1"']
    assert net.caches[0].store.entries.keys() == {"/tagged"}


@pytest.mark.parametrize(
    "headers",
    [{"Cache_Control": "max-age=0", "ETag": '"1"'}, {"Expires": "0"}, {"Vary": "*"}],
    ids=str,
)
async def test_what_cannot_be_reused_is_not_fetched_in_the_background(net, headers):
    await net.start(0, public=True, keep_misses=False)
    net.origin.put("/a", b"a", **headers)
    net.origin.put("/b", b"b")
    await net.public(0, "/a")
    (cache := net.caches[0]).place(["/a", "/b"])
    await until(lambda: all(task.done() for task in cache._prefetchers))
    assert [seen.path for seen in net.origin.seen] == ["/base/a", "/base/b"]
