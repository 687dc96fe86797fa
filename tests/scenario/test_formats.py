"""The same three requests, and the same small network, in every format."""

import gzip
import io
import json
import struct
from datetime import UTC, datetime

import networkx as nx
import polars as pl
import pytest
import xlsxwriter
import zstandard

from edgeflock.scenario import build
from edgeflock.scenario.reading import text
from support.scenarios import covers, links, made, refusal, rows, sizes

# Out of order, an hour or more apart.
LOG = [
    (1710000000 + 7300, "7", "/b", 20),
    (1710000000, "007", "/a", 10),
    (1710003600, "7", "/a", 10),
]
EXPECTED = [(0, 1, "/a", 1), (1, 0, "/a", 1), (2, 0, "/b", 1)]
HOURLY = {"slot_length": "1h"}


def lines(pattern, header=""):
    return header + "".join(
        pattern.format(t=t, at=datetime.fromtimestamp(t, UTC), u=u, i=i, s=s) + "\n"
        for t, u, i, s in LOG
    )


def frame():
    table = pl.DataFrame(LOG, ["time", "user", "item", "size"], orient="row")
    return table.with_columns(pl.from_epoch("time"))


def date_and_time():
    time = pl.col("time").dt.offset_by("7h")  # across midnight
    return frame().with_columns(date=time.dt.date(), time=time.dt.time())


def saved(write):
    write(content := io.BytesIO())
    return content.getvalue()


CSV = lines("{t},{u},{i},{s}", "time,user,item,size\n")
COMMON = '{u} - - [{at:%d/%b/%Y:%H:%M:%S %z}] "GET {i} HTTP/1.1" 200 {s}'
W3C = (
    "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status cs-uri-query\n"
)
FORMATS = {
    "csv": CSV,
    "tsv": lines("{s}\t{i}\t{u}\t{t}000", "Bytes\tURL\tClient IP\tTimestamp\n"),
    "two time columns": lines("{at:%F},{at:%T},{u},{i},{s}", "date,time,user,item,size\n"),
    "no header": lines("{u},{at:%d/%b/%Y},{at:%T},{i},200,{s}"),
    "no header, padded": lines("{u},{at:%d/%b/%Y},{at:%T},{i},200,{s},", "Report,,,,,,\n"),
    "common": lines(COMMON),
    "combined": lines(COMMON + r' "http://a/" "Mozilla \"5\" (X11; Linux)"'),
    "w3c": lines("{at:%F %T} {s} {u} GET {i} 200 -", W3C),
    "cloudfront": lines("{at:%F}\t{at:%T}\t{s}\t{u}\tGET\t{i}\t200\t-", W3C),
    "json lines": lines('{{"time": {t}, "user": "{u}", "item": "{i}", "size": {s}}}'),
    "nested json": lines(
        '{{"ts": {t}.0, "request": {{"remote_ip": "{u}", "uri": "{i}"}}, "size": {s}}}'
    ),
    "json list": json.dumps(
        [{"time": t, "user": u, "url": i, "size": s} for t, u, i, s in LOG], indent=1
    ),
    "parquet": saved(frame().write_parquet),
    "xlsx": saved(frame().write_excel),
    "parquet, two time columns": saved(date_and_time().write_parquet),
    "xlsx, two time columns": saved(date_and_time().write_excel),
    "gzip": gzip.compress(CSV.encode()),
    "two zstd frames": zstandard.compress(CSV[:30].encode())
    + zstandard.compress(CSV[30:].encode()),
}


@pytest.mark.parametrize("block", [200, text.BLOCK_BYTES])
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_requests(tmp_path, monkeypatch, name, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    scenario = made(tmp_path, requests=FORMATS[name], workload=HOURLY)
    assert rows(scenario) == EXPECTED
    assert sizes(scenario) == {"/b": 20, "/a": 10}
    assert scenario.world.items.in_bytes
    assert scenario.world.objective.size_unit == 15
    assert scenario.slot_seconds == 3600


@pytest.mark.parametrize(
    "content",
    [
        "userId,movieId,rating,timestamp\n1,31,2.5,964982703\n2,9,4.0,964986303\n",
        "1\t31\t3\t964982703\n2\t9\t4\t964986303\n",
        "1::31::3::964982703\n2::9::4::964986303\n",
    ],
)
def test_movielens(tmp_path, content):
    scenario = made(tmp_path, requests=content, workload=HOURLY)
    assert rows(scenario) == [(0, 0, "31", 1), (1, 1, "9", 1)]
    assert sizes(scenario) == {"31": 1, "9": 1}
    assert scenario.world.objective.size_unit == 1


@pytest.mark.parametrize("block", [50, text.BLOCK_BYTES])
def test_traces_without_users(tmp_path, monkeypatch, block):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    records = [(5, 2**64 - 1, 512), (5, 3, 1024), (9, 2**64 - 1, 512)]
    oracle = b"".join(struct.pack("<IQIq", *record, -1) for record in records)
    plain = "".join(f"{time}  {item} {size}\n" for time, item, size in records)
    big = str(2**64 - 1)
    for content in (oracle, plain, "# time id size\n" + plain):
        scenario = made(tmp_path, requests=content, workload={"slot_length": "4s"})
        assert rows(scenario) == [(0, 0, big, 1), (0, 0, "3", 1), (1, 0, big, 1)]
        assert sizes(scenario) == {big: 512, "3": 1024}
    assert "record 3 is cut off" in refusal(made, tmp_path, requests=oracle[:-1])


def test_columns_can_be_named_or_numbered(tmp_path):
    body = lines("{u},x,{i},{t}")
    for content, options in [
        ("wer,was,wo,wann\n" + body, {"columns": {"user": "wer", "item": "Wo", "time": "wann"}}),
        ("wer,was,wo,wann\n" + body, {"columns": ["user", "", "item", "time"], "header": True}),
        (body, {"columns": ["user", "", "item", "time"]}),
        (body, {"columns": {"user": 1, "item": 3, "time": 4}}),
    ]:
        assert rows(made(tmp_path, requests=content, options=options, workload=HOURLY)) == EXPECTED
    message = refusal(
        made, tmp_path, requests="wer,wo\n1,2\n", options={"columns": {"item": "woo"}}
    )
    assert "Did you mean 'wo'?" in message


def test_a_glob_is_read_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        (tmp_path / f"day{number}.csv").write_text(f"slot,item\n0,d{number}\n")
    scenario = build(workload={"requests": "day*.csv"}, data=tmp_path)
    assert [row[2] for row in rows(scenario)] == ["d1", "d2", "d10"]


def test_rules_for_statuses_methods_and_sizes(tmp_path):
    entries = [
        ("GET /a", 200, 30), ("GET /a", 200, 50), ("GET /a", 304, 999), ("GET /a", 200, 40),
        ("GET /a", 206, 5), ("GET /part?x=1", 206, 70), ("GET /unsized", 304, "-"),
        ("GET /gone", 404, 9), ("POST /a", 200, 9),
    ]  # fmt: skip
    log = "".join(
        f'u - - [01/May/1998:10:00:00 +0200] "{request} HTTP/1.0" {status} {size}\n'
        for request, status, size in entries
    )
    scenario = made(tmp_path, requests=log + "noise\n")
    assert sizes(scenario) == {"/a": 50, "/part?x=1": 70, "/unsized": 60}
    assert len(rows(scenario)) == 7
    told = "\n".join(scenario.warnings)
    for what in ("statuses: 1", "line 8", "not GET: 1", "line 9", "line 10", "1 of 3 items"):
        assert what in told
    assert sizes(scenario.changed(["workload.size_rule=first"]))["/a"] == 30
    assert sizes(scenario.changed(["workload.size_rule=last"]))["/a"] == 40
    assert sizes(scenario.changed(["workload.size=1kB"]))["/unsized"] == 1000
    assert "/gone" in sizes(scenario.changed(["workload.statuses=[]"]))


def test_a_w3c_log_may_change_its_fields(tmp_path):
    log = (
        "#Fields: date time cs-uri-stem\n2024-01-01 00:00:00 /a\n"
        "#Fields: cs-uri-query cs-uri-stem date time\nq=1 /a 2024-01-01 01:00:00\ncut\n"
    )
    scenario = made(tmp_path, requests=log, workload=HOURLY)
    assert rows(scenario) == [(0, 0, "/a", 1), (1, 0, "/a?q=1", 1)]
    assert "line 5" in scenario.warnings[0]


def test_users_keep_their_site_whatever_the_seed_or_the_other_users(tmp_path):
    def homes(users, seed):
        log = "slot,user,item\n" + "".join(f"0,user{user},a\n" for user in users)
        scenario = made(tmp_path, requests=log, network={"sites": 4}).changed(seed=seed)
        return dict(zip(users, (sites[0] for sites in covers(scenario)), strict=True))

    many = homes(range(400), 1)
    assert homes(range(399, 0, -7), 2).items() <= many.items()
    assert all(70 < list(many.values()).count(f"s{site}") < 130 for site in range(4))


def test_a_site_column_places_a_request(tmp_path):
    scenario = made(
        tmp_path,
        network={"sites": 3},
        users="id,site\nann,s1\nann,s0\n",
        requests="slot,user,site,item\n0,ann,,a\n0,ann,s0,a\n0,ann,s2,a\n0,,s2,a\n0,,s1,a\n0,,s2,a\n",
    )
    assert covers(scenario) == [["s1", "s0"], ["s1", "s0"], ["s2"], ["s2"], ["s1"], ["s2"]]
    ann, _, roamer, one, other, one_again = (row[1] for row in rows(scenario))
    assert ann == roamer and one == one_again and len({ann, one, other}) == 3


GML = """Creator "x"
graph [
  node [ id 0 label "A" Latitude 52.0 Longitude 4.0 ]
  node [ id 1 label "None" ]
  node [ id 2 label "None" ]
  node [ id 3 label "Island" Latitude 1.5 Longitude 2.5 ]
  edge [ source 0 target 1 ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 2 ]
]
"""
ZOO = nx.parse_gml(GML.replace("graph [", "graph [ multigraph 1"), label="id")
GRAPHML = "<?xml version='1.0' encoding='utf-8'?>\n" + "\n".join(nx.generate_graphml(ZOO))


@pytest.mark.parametrize(
    "content",
    [GML, GRAPHML, GRAPHML.encode("utf-16"), json.dumps(nx.node_link_data(ZOO, edges="links"))],
    ids=["gml", "graphml", "graphml in utf-16", "node-link"],
)
def test_graphs_with_repeated_labels_parallel_links_and_islands(tmp_path, content):
    scenario = made(tmp_path, sites=content)
    assert scenario.world.network.names == ("A", "None #1", "None #2", "Island")
    assert links(scenario) == [("A", "None #1"), ("None #1", "None #2")]
    assert scenario.world.network.position[[0, 3]].tolist() == [[52, 4], [1.5, 2.5]]


@pytest.mark.parametrize(
    "content",
    ["a b\nb c\n", "# made by hand\na b {}\nb c {}\n", "from,to\na,b\nb,c\n", "a,b\nb,c\n"],
)
def test_a_list_of_links_is_a_network(tmp_path, content):
    assert links(made(tmp_path, sites=content)) == [("a", "b"), ("b", "c")]


def test_a_station_list_without_a_header(tmp_path):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        book.add_worksheet("notes")
        sheet = book.add_worksheet("stations")
        for row, place in enumerate([(31.24, 121.5), (31.25, 121.51), (22.5, 114.1)]):
            sheet.write_row(row, 0, ["上海", f"路 {row}", *place])
    scenario = made(tmp_path, sites=content.getvalue(), network={"region": [31, 121, 32, 122]})
    assert scenario.world.network.position.tolist() == [[31.24, 121.5], [31.25, 121.51]]


def test_topohub_by_name():
    pytest.importorskip("topohub")
    network = build(network={"sites": "topohub:sndlib/polska"}).world.network
    assert (network.sites, len(network.source), network.names[0]) == (12, 18, "Gdansk")
    assert network.position[0].tolist() == [54.2, 18.6]
    assert "topohub:sndlib/polska" in refusal(build, network={"sites": "topohub:sndlib/polsk"})


def test_names_keep_their_numbers_over_many_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    items = [f"d{step * step % 53}" for step in range(120)]
    scenario = made(tmp_path, requests="slot,item\n" + "".join(f"0,{item}\n" for item in items))
    assert [row[2] for row in rows(scenario)] == items
    assert scenario.world.items.names == tuple(dict.fromkeys(items))
