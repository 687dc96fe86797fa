"""One set of requests, written in many programs' log formats and behind many shippers' prefixes."""

import random
from datetime import datetime, timedelta, timezone

import polars as pl
import pytest
import zstandard
from hypothesis import example, given, settings
from hypothesis import strategies as st

from edgeflock.scenario import build, limits
from edgeflock.scenario.reading import text
from edgeflock.scenario.reading.formats.log_formats import LOG_FORMATS
from edgeflock.scenario.reading.times import _common_log_times
from support.logs import (
    BEHIND,
    COMBINED,
    COMMON,
    ISO,
    LINE,
    REQUESTS,
    SIZES,
    WHEN,
    assert_read_right,
    ranks,
    written,
)
from support.scenarios import made, refusal, rows, sizes

HAPROXY = (
    "{c}:4{n} [{at:%d/%b/%Y:%H:%M:%S}.655] web~ be/s1 1/0/3/6/9 {s} {b} - - ---- 1/1/1/1/0 0/0 "
)
BALANCER = (
    ISO + ' lb {cp} 10.0.0.1:80 0.0 0.1 0.0 {s} {s} 34 {b} "{m} http://{h}:80{p} HTTP/1.1" "x"'
)
KNOWN = {
    "nginx, with the cache's result before the status": COMBINED.replace("{s}", "{x} {s}"),
    "nginx, with a duration before the size": COMBINED.replace("{s}", "{s} 0.0{n}"),
    "Squid": "{t}.120     35 {c} TCP_{x}/{s} {b} {m} http://{h}{p} - HIER_NONE/- text/html",
    "HAProxy": HAPROXY + "{{{h}|Mozilla/5.0 (X11)}} {{{x}}} " + LINE,
    "Envoy": f'[{ISO}] {LINE} {{s}} - 0 {{b}} 2 - "{{c}},10.0.0.9" "x" "i{{n}}" "{{h}}" "-"',
    "Istio": f'[{ISO}] {LINE} {{s}} - via_upstream - "-" 0 {{b}} 2 1 "-" "x" "i{{n}}" "{{h}}" '
    '"10.0.0.1:80" inbound|80|| 127.0.0.6:1 10.0.0.1:80 {cp} - default',
    "AWS Application Load Balancer": "h2 " + BALANCER,
    "AWS Classic Load Balancer": BALANCER,
    "Amazon S3": f"79a5 {{h}} {WHEN} {{c}} - 3E{{n}} REST.GET.OBJECT k {LINE} {{s}} - 7 {{b}} 7 6",
    "bunny.net": "{x}|{get_s}|{t}421|{b}|390|{c}|-|https://{h}{p}|WA|Mozilla/5.0 (X11)|3{n}|DE",
    "Apache Traffic Control": "{t}.120 chi={c} phn=edge{k}.example.net php=80 shn=origin "
    "url=http://{h}{p} cqhm={m} cqhv=HTTP/1.1 pssc={s} ttms=3 b={b} sssc=200 sscl=0 cfsc=FIN "
    'pfsc=FIN crc=TCP_{x} phr=DIRECT uas="x y"',
    "Artifactory": ISO + "|a{n}|{c}|anonymous|{m}|{p}|{s}|-1|{b}|3|curl/8 (x)",
    "Artifactory 6": "{at:%Y%m%d%H%M%S}|26|REQUEST|{c}|admin|{m}|{p}|HTTP/1.1|{s}|{b}",
    "IIS": "{c}, -, {at:%m/%d/%Y, %T}, W3SVC2, WEB, 10.0.0.1, 45, 163, {b}, {s}, 0, {m}, {stem}, "
    "{q_or_dash},",
    "Cloud Foundry": f'{{h}} - [{ISO}] {LINE} {{s}} 0 {{b}} "-" "x" "10.0.0.2:4{{n}}" '
    '"10.0.1.1:61001" x_forwarded_for:"{c}, 10.0.0.2" x_forwarded_proto:"https"',
    "Nginx Proxy Manager": WHEN + ' {x} 200 {s} - {m} https {h} "{p}" [Client {c}] [Length {b}] '
    '[Gzip -] [Sent-to 10.0.0.5] "x" "-"',
    "Alibaba Cloud CDN": WHEN + ' {c} - 15 "-" "{m} http://{h}{p}" {s} 191 {b} {x} "x" "text/html"',
    "Apache or nginx": COMBINED,
    "nginx, with fields after the time": f"{{c}} 0.012 {{x}} {WHEN} {{h}} {LINE} {{s}} {{b}}",
    "nginx, with the status first": f'{{c}} - - {WHEN} {{s}} {LINE} {{b}} "-" "x" "-"',
}
LINES = {
    "host first": "{h} " + COMBINED,
    "host last": COMBINED + ' "-" "{h}" 0.004',
    "host for the identity": COMBINED.replace("- -", "{h} -"),
    "a user's name with spaces": COMBINED.replace("- -", "- Ann B Lee"),
    "cache result for the user": COMBINED.replace("- -", "- {x}"),
    "named extras": BEHIND + ' rt=0.1 ua="10.0.1.{k}" cs={x} host={h} xff="{c}, 10.0.0.7"',
    "forwarded first": COMBINED.replace("{c}", "{c}, 10.0.0.7"),
    "forwarded before the peer": COMBINED.replace("{c}", "{c} 10.0.0.2"),
    "forwarded in brackets": COMBINED.replace("{c} -", "10.0.0.2 - [{c}] -"),
    "forwarded with ports": BEHIND + ' "{cp}"',
    "an upstream is no client": COMBINED + " 85 0.1 [web-80] [] 10.1.0.{k}:8080 {b} 0.1 200 a{n}",
    "the server is no client": COMBINED + ' "10.0.0.5"',
    "Traefik's text": COMBINED + ' {n} "web@docker" "http://172.17.0.{k}:80" 1ms',
    "Varnish": COMBINED.replace("{p}", "http://{h}{p}") + " {x}",
    "ISO time": COMBINED.replace(WHEN, "[{at:%Y-%m-%dT%H:%M:%S+00:00}]"),
    "logfmt": ISO + ' heroku[router]: at=info method={m} path="{p}" host={h} fwd="{c}" '
    "status={s} bytes={b}",
    "LTSV": "time:{t}\thost:{c}\treq:{m} {p} HTTP/1.1\tstatus:{s}\tsize:{b}\tvhost:{h}",
}
RECORDS = {
    "Caddy": {
        "ts": "{t}", "user_id": "", "bytes_read": 0, "size": "{b}", "status": "{s}",
        "request": {"remote_ip": "10.0.0.2", "method": "{m}", "host": "{h}", "uri": "{p}",
                    "headers": {"X-Forwarded-For": ["{c}"], "Odd-{n}": ["1"]}},
        "resp_headers": {"Content-Length": ["1"], "X-Cache": ["{x}"]},
    },
    "Elastic": {
        "@timestamp": ISO, "source": {"ip": "{c}"}, "host": {"name": "edge{k}.example.net"},
        "log": {"file": {"path": "/var/log/a.log"}}, "url": {"original": "{p}", "domain": "{h}"},
        "http": {"request": {"method": "{m}", "body": {"bytes": 3}},
                 "response": {"status_code": "{s}", "body": {"bytes": "{b}"}}},
    },
    "Google Cloud": {
        "timestamp": ISO, "insertId": "a{n}", "resource": {"labels": {"url_map_name": "m"}},
        "httpRequest": {"requestMethod": "{m}", "requestUrl": "https://{h}{p}", "requestSize": "9",
                        "status": "{s}", "responseSize": "{b}", "remoteIp": "{c}",
                        "serverIp": "10.0.0.1"},
    },
    "Cloudflare": {
        "EdgeStartTimestamp": "{t}000000000", "ClientIP": "{c}", "ClientRequestHost": "{h}",
        "ClientRequestMethod": "{m}", "ClientRequestURI": "{p}", "ClientRequestBytes": 9,
        "EdgeResponseBytes": "{b}", "OriginResponseStatus": 0, "EdgeResponseStatus": "{s}",
        "CacheCacheStatus": "{x}", "EdgeColoCode": "AMS", "RayID": "a{n}",
    },
    "nginx": {
        "time_local": WHEN[1:-1], "remote_addr": "10.0.0.2", "remote_user": "", "uri": "{stem}",
        "request": "{m} {p} HTTP/2.0", "status": "{s}", "body_bytes_sent": "{b}",
        "request_time": "0.1", "http_x_forwarded_for": "{c}", "http_host": "{h}:443",
        "upstream_cache_status": "{x}", "request_length": 9, "upstream_status": "-",
    },
    "Datadog": {
        "date": ISO, "status": "info", "id": "a{n}", "host": "edge{k}",
        "network": {"client": {"ip": "{c}"}, "bytes_written": "{b}", "bytes_read": 9},
        "http": {"method": "{m}", "status_code": "{s}", "url": "{p}"},
    },
    "Fluentd": {
        "time": "{t}", "host": "{c}", "user": "-", "method": "{m}", "path": "{p}", "code": "{s}",
        "size": "{b}",
    },
    "pino": {
        "time": "{t}000", "hostname": "edge{k}", "responseTime": 3,
        "req": {"id": "{n}", "method": "{m}", "url": "{p}", "remoteAddress": "{c}",
                "headers": {"host": "{h}"}},
        "res": {"statusCode": "{s}", "headers": {"content-length": "{b}"}},
    },
    "Envoy": {
        "start_time": ISO, "method": "{m}", "path": "{p}", "response_code": "{s}",
        "bytes_received": 0, "bytes_sent": "{b}", "authority": "{h}", "x_forwarded_for": None,
        "downstream_remote_address": "{cp}", "upstream_host": "10.0.0.1:80",
    },
}  # fmt: skip
TABLES = {
    "status after words": "time,ip,verb,uri,args,result code,status,bytes\n"
    "{t},{cp},{m},{stem},{q},x,HTTP/1.1 {s} {phrase},{b}",
    "status in words": "time;client;method;url;status;size\n{t};{c};{m};{p};{phrase};{b}",
    "Squid's result": "time,client,method,url,status,size\n{t},{c},{m},{p},TCP_{x}/{s},{b}",
    "host is the client": "host,user,time,request,status,size\n{c},-,{t},{m} {p} HTTP/1.0,{s},{b}",
    "CloudFront": "#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem "
    "sc-status cs-uri-query x-edge-result-type x-host-header cs-bytes x-forwarded-for\n"
    "{at:%F\t%T}\tAMS1\t{b}\t{c}\t{m}\td1.example.net\t{stem}\t{s}\t{q}\t{x}\t{h}\t9\t-",
}
PREFIXES = {
    "syslog": "{at:%b %d %T} edge{k}.example.net nginx[90{n}]: ",
    "RFC 5424": f"<190>1 {ISO} 10.9.9.{{k}} nginx 12 - - ",
    "Compose": "web_{k}    | ",
    "Kubernetes": ISO + " stdout F ",
    "kubectl": "[pod/web-{k}/nginx] ",
    "time in brackets": "[{at:%F %T}] ",
    "grep": "logs/access.log.{k}:",
}
WRAPPERS = {
    "Docker": lambda line: {"log": line + "\n", "stream": "stdout", "time": "2020-01-01T00:00:00Z"},
    "Filebeat": lambda line: {"log": {"file": {"path": "/a.log"}}, "message": line},
    "journald": lambda line: {"__CURSOR": "s=1", "_HOSTNAME": "edge", "MESSAGE": line},
}


@pytest.mark.parametrize("name", [name for name in LOG_FORMATS if "ssl_request" not in name])
def test_each_known_format(tmp_path, name):
    scenario = assert_read_right(tmp_path, written(KNOWN[name]), KNOWN[name])
    assert f"({name})" in scenario.notes[0]


def test_apaches_ssl_request_log_has_no_status_so_every_get_counts(tmp_path):
    log = written(f"{WHEN} {{c}} TLSv1.3 TLS_AES_256_GCM_SHA384 {LINE} {{b}}")
    scenario = made(tmp_path, requests=log)
    gets = [each for each in REQUESTS if each["m"] == "GET"]
    assert ranks(row[1] for row in rows(scenario)) == ranks(each["c"] for each in gets)
    assert sizes(scenario) == SIZES


@pytest.mark.parametrize("form", [*LINES.values(), *RECORDS.values()], ids=[*LINES, *RECORDS])
def test_fields_are_found_wherever_a_server_puts_them(tmp_path, form):
    assert_read_right(tmp_path, written(form), form)


@pytest.mark.parametrize("name", TABLES)
def test_logs_that_are_tables(tmp_path, name):
    header, form = TABLES[name].split("\n")
    assert_read_right(tmp_path, f"{header}\n{written(form)}", form)


SHIPPED = [COMBINED, LINES["host first"], KNOWN["Squid"], KNOWN["Envoy"], RECORDS["Caddy"]]


@pytest.mark.parametrize("name", [*PREFIXES, *WRAPPERS])
def test_what_a_log_shipper_adds_changes_nothing(tmp_path, name):
    for form in SHIPPED:
        log = written(form, PREFIXES.get(name, ""), WRAPPERS.get(name))
        assert_read_right(tmp_path, log, form)


@settings(max_examples=15, deadline=None)
@given(st.text("ab1.:[]<>|/=- ", max_size=20))
@example("::")
@example("a:b:1")
def test_any_prefix(tmp_path, prefix):
    assert_read_right(tmp_path, written(COMBINED, prefix + "{n}: "), COMBINED)


@pytest.mark.parametrize(
    ("form", "other"),
    [
        (COMBINED, "2024/03/15 09:00:00 [error] 7#7: *1 open() failed, client: 192.0.2.9"),
        (RECORDS["Caddy"], '{"level": "info", "ts": 1710493200.5, "msg": "serving"}'),
    ],
)
def test_a_servers_other_messages_are_counted_and_left_out(tmp_path, monkeypatch, form, other):
    monkeypatch.setattr(text, "BLOCK_BYTES", 4000)
    log = f"{other}\n" * 3 + written(form) + f"{other}\n" * 90 + other[:30]
    left_out = assert_read_right(tmp_path, log, form).inputs.left_out
    assert ("lines that are not a logged request", 94) in [each[1:3] for each in left_out]


@pytest.mark.parametrize(
    ("log_format", "form"),
    [
        (
            "log_format own '$time_iso8601|$status|$host$uri$is_args$args|'\n"
            " '$request_method|$http_user_agent|$remote_addr|$bytes_sent|$upstream_cache_status';",
            "{at:%FT%T}+00:00|{s}|{h}{p}|{m}|a b|{c}|{b}|{x}",
        ),
        (
            "$msec $http_x_forwarded_for $upstream_addr $request $status $body_bytes_sent",
            "{t}.5 {c}, 10.0.0.9 10.0.0.1:80, 10.0.0.2:80 {m} {p} HTTP/1.1 {s} {b}",
        ),
        (
            r'LogFormat "%{%F %T}t\t%V %a %m %U%q %>s %O %D \"%{User-Agent}i\" %{X-Cache}o" own',
            '{at:%F %T}\t{h} {c} {m} {p} {s} {b} 17 "a \\"b\\"" {x}',
        ),
        ('%h %l %u %t "%r" %>s %b', COMBINED),
    ],
)
def test_a_log_described_by_the_string_that_wrote_it(tmp_path, log_format, form):
    assert_read_right(tmp_path, written(form), form, log_format=log_format)


@pytest.mark.parametrize(
    ("log_format", "said"),
    [("$status;$request_uri", "do not match workload.requests.log_format"),
     ("combined", "names no field"), ("$remote_addr - -", "no column is headed item")],
)  # fmt: skip
def test_a_log_format_that_does_not_fit(tmp_path, log_format, said):
    options = {"log_format": log_format}
    assert said in refusal(made, tmp_path, requests=written(COMBINED), options=options)


def test_items_have_their_host_only_where_there_are_several(tmp_path):
    assert sizes(made(tmp_path, requests=written("www.example.org:443 " + COMMON))) == SIZES
    log = written("{h}:443 " + COMMON)
    assert "cdn.example.org/index.html" in sizes(made(tmp_path, requests=log))
    assert sizes(made(tmp_path, requests=log, options={"columns": {"host": ""}})) == SIZES


def test_ids_that_look_like_a_port_or_a_list_are_kept(tmp_path):
    log = 'slot,user,item\n0,user:1,a\n0,user:2,a\n0,"Lee, A",a\n0,"Lee, B",a\n'
    assert made(tmp_path, requests=log).users == 4


def test_an_item_of_several_columns(tmp_path):
    log = "slot,a,b\n0,x|y,z\n0,x,y|z\n0,x,\n0,,x\n0,NA,\n0,x,\n"
    for columns, header in ((["a", "b"], None), ([2, 3], True)):
        options = {"columns": {"item": columns}, "header": header}
        scenario = made(tmp_path, requests=log, options=options)
        assert ranks(row[2] for row in rows(scenario)) == [0, 1, 2, 3, 2]
        assert scenario.inputs.left_out[0].first.endswith("line 6")
    options = {"columns": {"user": ["a", "b"]}}
    assert "only the item" in refusal(made, tmp_path, requests=log, options=options)


@pytest.mark.parametrize(
    "files", [("ams.log", "ams.log.1", "fra.log"), ("ams/a.log", "ams/a.log.1", "fra/a.log")]
)
def test_each_file_may_name_its_site(tmp_path, files, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The current folder is searched first, and a checkout has logs.
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(written(COMMON))

    def read():
        return build(workload={"requests": {"file": "**/*.log*", "site": "file"}}, data=tmp_path)

    before = read()
    assert before.world.network.names == ("ams", "fra")
    first = next(tmp_path.glob("fra*"))
    first.rename(first.with_stem("lhr"))
    assert read().fingerprint != before.fingerprint


def test_a_cdns_locations_are_the_sites_unless_the_scenario_has_its_own(tmp_path):
    header, form = TABLES["CloudFront"].replace("AMS1", "AMS{k}").split("\n")
    (path := tmp_path / "log").write_text(f"{header}\n{written(form)}")
    scenario = build(workload={"requests": path})
    assert scenario.world.network.names == ("AMS0", "AMS1", "AMS2")
    assert scenario.changed(["network.sites=2"]).world.network.names == ("s0", "s1")
    path.write_text("slot,site,item\n0,s3,a\n")
    assert build(workload={"requests": path}).world.sites == 10


@pytest.mark.parametrize(
    ("trace", "expected"),
    [
        ("0,k:a,9,50,7,get,0\n1,k:b,9,70,8,set,60\n1,k:b,9,70,8,gets,0\n2,k:a,9,0,7,get,0\n",
         [("k:a", 1, 50), ("k:b", 1, 70), ("k:a", 1, 50)]),
        ("op_time,key,key_size,op,op_count,size,cache_hits,ttl\n5,a,9,GET,3,50,3,0\n"
         "6,b,9,SET,1,70,0,9\n6,b,9,GET_LEASE,1,70,1,0\n", [("a", 3, 50), ("b", 1, 70)]),
        ("key,op,size,op_count,key_size\n1,GET,50,2,9\n2,DELETE,0,1,9\n", [("1", 2, 50)]),
        ("timestamp,cacheKey,OpType,objectSize,responseSize,rangeStart,TTL,cache_hit\n"
         "1678863509425,a,1,50,20,0,9,1\n1678863509426,b,1,70,70,-1,9,0\n",
         [("a", 1, 50), ("b", 1, 70)]),
    ],
    ids=["Twitter", "Meta key-value", "Meta key-value of 2022", "Meta CDN"],
)  # fmt: skip
def test_published_cache_traces(tmp_path, trace, expected):
    scenario = made(tmp_path, requests=zstandard.compress(trace.encode()))
    assert [(item, n, sizes(scenario)[item]) for *_, item, n in rows(scenario)] == expected


def test_a_trace_past_the_limit_is_refused_at_its_first_block_or_read_in_part(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(limits, "REQUEST_ROWS", 500)
    trace = "1 a 5\n" * 300 + "1 a x\n" * 700
    assert "max_rows" in refusal(made, tmp_path, requests=trace)
    assert len(rows(made(tmp_path, requests=trace, options={"max_rows": 200}))) == 200


@pytest.mark.parametrize("stray", ["1970-01-01", "0001-01-01", "2038-01-19"])
def test_a_stray_time_is_left_out_with_its_user_and_item(tmp_path, stray):
    log = f"time,user,item\n{stray}T00:00:00Z,ghost,lost\n" + written(ISO + ",{c},{p}")
    scenario = made(tmp_path, requests=log)
    assert (len(rows(scenario)), scenario.users, sizes(scenario).keys()) == (40, 4, SIZES.keys())
    assert "line 2" in scenario.warnings[0]
    kept = scenario.changed(["workload.requests.keep_stray_times=true"])
    assert len(rows(kept)) == 41 and "far from the rest" in kept.warnings[0]


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("{t},10.0.0.2,{p},200", "one user"),
        ("{t},{t},{p},200", "as many users as rows"),
        ("{t},{c},{p},fine", "not HTTP's"),
        ("{t},{c},{p},200\n{t},{c},{p},200", None),
    ],
)
def test_what_looks_like_a_misread_is_warned_of(tmp_path, form, said):
    warnings = made(tmp_path, requests="time,user,item,status\n" + written(form)).warnings
    assert said in warnings[0] if said else not warnings


def test_the_times_of_a_common_log_agree_with_strptime():
    draw = random.Random(0).randrange
    times = [
        datetime.fromtimestamp(draw(4 * 10**9), timezone(timedelta(minutes=15 * draw(-48, 56))))
        for _ in range(2000)
    ]
    written = pl.Series([f"{time:%d/%b/%Y:%H:%M:%S %z}" for time in times])
    assert _common_log_times(written).tolist() == [time.timestamp() for time in times]
    assert _common_log_times(pl.Series(["29/Feb/2023:00:00:00 +0000"])) is None
