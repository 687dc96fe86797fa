"""Logs that installations have rearranged, and that shippers have wrapped or batched."""

import json
from pathlib import Path

import pytest

from support.logs import (
    BEHIND,
    COMBINED,
    COMMON,
    ISO,
    LINE,
    REQUESTS,
    WHEN,
    assert_read_right,
    filled,
    written,
)
from support.scenarios import made, refusal, rows

RECORDS = dict(
    map(json.loads, Path(__file__).with_name("json_logs.jsonl").read_text().splitlines())
)
RECORD = RECORDS["Suricata"]
LINES = {
    "Squid's result last": COMMON + " TCP_{x}:HIER_NONE",
    "quoted numbers": COMMON.replace("{s} {b}", '"{s}" "{b}"'),
    "a status with its phrase": COMMON.replace("{s}", "{s} {phrase}"),
    "tabs": f"{{c}}\t-\t-\t{WHEN}\t{LINE}\t{{s}}\t{{b}}",
    "the client after the time": f"{WHEN} {{c}} TLSv1.3 {LINE} {{s}} {{b}}",
    "an unknown first hop": BEHIND + ' "unknown, {c}"',
    "the Forwarded header": BEHIND + r' "for=\x22{cp}\x22;proto=https"',
    "pairs with commas": ISO + ' src={c}, verb={m}, uri_path="{p}", status={s}, bytes_out={b}',
    "syslog without a tag": "{at:%b %d %T} edge{k}.example.net " + COMBINED,
    "more proxies than clients": COMBINED.replace("{c}", "172.68.0.{n}") + ' "{c}"',
    "more proxies, and a list": COMBINED.replace("{c}", "172.68.0.{n}") + ' 0.1 "{c}, 10.0.0.1"',
    "an upstream server's address last": COMBINED + " 10.244.0.{k} 0.004",
    "the scheme and the host": COMBINED + ' "https://{h}"',
    "the upstream's status too": COMBINED.replace("{s}", "{s} {s}"),
    "line numbers": "a.log:{n}:{h} " + COMBINED,
    "two times": "{t}.5 edge nginx[9]: {t}.1 35 {c} TCP_{x}/{s} {b} {m} http://{h}{p} - -",
}
TABLES = {
    "IIS": "#Fields: date time s-sitename s-ip cs-method cs-uri-stem cs-uri-query cs-username c-ip "
    "cs-host sc-status sc-substatus sc-bytes cs-bytes X-Forwarded-For\n"
    "{at:%F %T} W3SVC1 10.0.0.1 {m} {stem} {q_or_dash} - 10.0.0.2 {h} {s} 0 {b} 9 {cp},+10.0.0.7",
    "Zeek": "#path\thttp\n#fields\tts\tuid\tid.orig_h\tmethod\turi\tresponse_body_len\tstatus_code"
    "\n{t}.1\tC{n}\t{c}\t{m}\t{p}\t{b}\t{s}",
    "a result": "time_micros,ip,method,url,result,bytes\n{t}000000,{c},{m},{p},{s} - {phrase},{b}",
    "a phrase": "time,ip,method,url,response,bytes\n{t},{c},{m},{p},{phrase},{b}",
    "a substatus": "time,ip,method,url,status,bytes\n{t},{c},{m},{p},{s}.2,{b}",
    "IPv6 without brackets": "time,ip,method,url,status,bytes\n{t},{c}:4{n},{m},{p},{s},{b}",
    "Java's addresses": "time,ip,method,url,status,bytes\n{t},/{cp},{m},{p},{s},{b}",
    "a column of JSON": "time\tip\tmethod\turl\tstatus\tbytes\tmore\n"
    '{t}\t{c}\t{m}\t{p}\t{s}\t{b}\t{{"url": "/other", "status": 200}}',
    "lines in a column": 'timestamp,message\n1,"' + COMBINED.replace('"', '""') + '"',
}
WRAPPERS = {
    "any key": lambda line: {"version": "1.1", "host": "edge", "short_message": line},
    "a level and a file": lambda line: {"status": "info", "path": "/var/log/a", "message": line},
    "twice": lambda line: {"message": json.dumps({"log": line + "\n", "stream": "stdout"})},
    "nested": lambda line: {"body": {"stringValue": line}},
    "a long record": lambda line: {"_CMDLINE": "x" * 5000, "MESSAGE": line},
}


@pytest.mark.parametrize("form", [*LINES.values(), *RECORDS.values()], ids=[*LINES, *RECORDS])
def test_lines_and_records(tmp_path, form):
    assert_read_right(tmp_path, written(form), form)


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    header, _, form = TABLES[name].rpartition("\n")
    assert_read_right(tmp_path, f"{header}\n{written(form)}", form)


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_line_is_found_in_any_record(tmp_path, name):
    for form in (COMBINED, RECORD):
        assert_read_right(tmp_path, written(form, wrap=WRAPPERS[name]), form)


@pytest.mark.parametrize(
    "prefix", [f'<190>1 {ISO} edge nginx 12 - [meta n="{{n}}"] ', ISO + ' {{job="nginx"}} ']
)
def test_a_prefix_with_quotes_or_braces(tmp_path, prefix):
    for form in (COMBINED, RECORD):
        assert_read_right(tmp_path, written(form, prefix), form)


@pytest.mark.parametrize(
    "write",
    [
        lambda records: json.dumps({"records": records}, indent=1),
        lambda records: "\n".join(json.dumps({"records": records[at : at + 20]}) for at in (0, 20)),
        lambda records: "\n".join(json.dumps(each, indent=1) for each in records),
        lambda records: "\n".join(f"tail.0: [1.5, {json.dumps(each)}]" for each in records),
    ],
    ids=["one batch", "a batch on each line", "as jq prints them", "Fluent Bit"],
)
def test_records_in_batches_or_on_several_lines(tmp_path, write):
    assert_read_right(tmp_path, write([filled(RECORD, each) for each in REQUESTS]), RECORD)


@pytest.mark.parametrize(
    "clients",
    [
        {"request": {"remote_ip": "10.0.0.{k}", "client_ip": "{c}"}},
        {"ClientAddr": "10.0.0.{k}:4{n}", "ClientHost": "{c}"},
    ],
    ids=["Caddy", "Traefik"],
)
def test_the_client_goes_before_the_balancer_that_connected(tmp_path, clients):
    form = clients | {"ts": "{t}", "method": "{m}", "uri": "{p}", "size": "{b}", "status": "{s}"}
    assert_read_right(tmp_path, written(form), form)


@pytest.mark.parametrize("field", ["Cache-Status", "Handling"])
def test_other_ways_to_log_a_hit(tmp_path, field):
    form = {"ts": "{t}", "ip": "{c}", "method": "{m}", "uri": "{p}", "size": "{b}", "status": "{s}"}
    log = written(form | {field: "{x}"})
    if field == "Cache-Status":
        log = log.replace("HIT", "a; fwd=miss, b; hit; ttl=3").replace("MISS", "b; fwd=stale")
    assert_read_right(tmp_path, log, form | {field: "{x}"})


def test_lines_in_quotes(tmp_path):
    lines = [filled(COMBINED, each) for each in REQUESTS]
    listed = json.dumps([{"textPayload": line} for line in lines], indent=1)
    pairs = "".join(f"ts=1 level=info job=a msg={json.dumps(line)}\n" for line in lines)
    for log in (listed, pairs):
        assert_read_right(tmp_path, log, COMBINED)


def test_a_class_of_statuses_is_enough(tmp_path):
    log = "slot,url,status\n0,/a,2xx\n0,/b,4xx\n0,/c,5XX\n"
    assert [row[2] for row in rows(made(tmp_path, requests=log))] == ["/a"]


def test_a_host_that_may_be_the_client_is_warned_of(tmp_path):
    log = "host,time,url\n" + written("pc{k}.example.net,{t},{p}")
    assert 'columns.user to "host"' in made(tmp_path, requests=log).warnings[0]


def test_a_logs_sites_give_way_to_a_count_unless_they_were_asked_for(tmp_path):
    log = "time,pop,url,status\n" + written("{t},AMS{k},{p},200")
    assert "leave out network.sites" in made(tmp_path, requests=log).warnings[0]
    options = {"columns": {"site": "pop"}}
    assert "'AMS0' is not in network.sites" in refusal(
        made, tmp_path, requests=log, options=options
    )
