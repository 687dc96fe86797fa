"""Files that could be read in a wrong way: they are read right, or the doubt is named."""

import bz2
import io
import json
import lzma
import zipfile

import pytest

from edgeflock.scenario import load
from edgeflock.scenario.outline import figures, outline
from edgeflock.scenario.reading import text
from edgeflock.scenario.reading.formats.foreign_maps import FOREIGN_MAPS
from support.logs import COMBINED, COMMON, ISO, SIZES, assert_read_right, written
from support.scenarios import links, made, refusal, rows, sizes

CITIES = ["New York", "San Jose", "York Town", "San Diego"]


def said(scenario):
    return " ".join(scenario.warnings)


@pytest.mark.parametrize("names", [CITIES, ["Boston", *CITIES], [*CITIES, "Salt Lake City"]])
@pytest.mark.parametrize(
    ("key", "heading"),
    [("sites", "id"), ("sites", "site name"), ("sites", "City"), ("sites", "Store Name"),
     ("items", "item id"), ("items", "Movie Title"), ("requests", "item"),
     ("requests", "file name")],
)  # fmt: skip
def test_one_column_is_not_parted_at_spaces(tmp_path, key, heading, names):
    world = made(tmp_path, **{key: "\n".join([heading, *names])}).world
    assert list(world.network.names if key == "sites" else world.items.names) == names


@pytest.mark.parametrize(
    "table",
    ["New York\nSan Jose\nSan Diego\n", "New York\nYork Town\nSan Jose\n",
     "New York 5\nSan Jose 7\n", "Main Station\nHarbour\n", "Site A\nSite B\n",
     "1 10.5 3.5\n1 11.5 4.5\n", "[routers]\nr1 r2\nr2 r3\n", "a:b delay=1ms\na:c delay=1ms\n"],
)  # fmt: skip
def test_names_and_numbers_without_a_header_are_not_taken_for_links(tmp_path, table):
    assert "without a header" in refusal(made, tmp_path, sites=table)


@pytest.mark.parametrize(
    "table",
    ["hub r1\nhub r2\n", "us-east primary\nus-west primary\n", "a b\nc d\n", "1 2\n3 4\n",
     "1\t100\n2\t200\n", "Boston Denver\nBoston Austin\n", "ams fra 5\nlon par 7\n",
     "SAN LAX\nLAS JFK\n", "1 565 575\n2 4 185\n3 345 750\n4 945 685\n"],
)  # fmt: skip
def test_links_that_do_not_meet_are_read_and_doubted(tmp_path, table):
    scenario = made(tmp_path, sites=table)
    assert {*map(frozenset, links(scenario))} == {
        frozenset(line.split()[:2]) for line in table.splitlines()
    }
    assert "at both ends" in said(scenario)


@pytest.mark.parametrize(
    "table",
    ["1.1 1.2\n1.2 2.1\n2.1 2.2\n", "4 3\n0 1\n1 2\n2 3\n",
     "%%MatrixMarket matrix coordinate pattern symmetric\n% roads\n4 4 3\n2 1\n3 2\n4 3\n",
     "0 1 {'weight': 3}\n1 2 {'weight': 4}\n2 3 {'weight': 1}\n"],
)  # fmt: skip
def test_a_chain_of_numbered_sites_is_read_without_doubt(tmp_path, table):
    scenario = made(tmp_path, sites=table)
    assert (scenario.world.sites, len(links(scenario))) == (4, 3)
    assert "both ends" not in said(scenario)


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("id note\nams big\nfra small\n", ("ams", "fra")),
        ("id name\nams Amsterdam\nfra Frankfurt\n", ("ams", "fra")),
        ("id city\n1 Paris\n2 Rome\n", ("1", "2")),
        ("node name\nams Amsterdam\nfra Frankfurt\n", ("ams Amsterdam", "fra Frankfurt")),
    ],
)
def test_spaces_under_a_header_of_one_role_are_doubted(tmp_path, table, names):
    scenario = made(tmp_path, sites=table)
    assert scenario.world.network.names == names and "sites.separator" in said(scenario)


@pytest.mark.parametrize(
    "times",
    [(20240315090000123, 20240315090130123), (133549668000000000, 133549668900000000),
     (638460900000000000, 638460900900000000)],
)  # fmt: skip
def test_long_numbers_that_are_not_unix_times(tmp_path, times):
    scenario = made(tmp_path, requests="time,item\n{},a\n{},b\n".format(*times))
    first, second = (row["understood"]["time"] for row in figures(scenario)["first_rows"])
    assert first.startswith("2024-03-15 09:00:00") and second.startswith("2024-03-15 09:01:30")
    assert "time_format" not in said(scenario)


def test_a_number_that_is_no_likely_date_is_doubted(tmp_path):
    table, minutes = "time,item\n240315090000,a\n240315090230,b\n", {"slot_length": "1m"}
    assert "requests.time_format" in said(made(tmp_path, requests=table))
    told = made(tmp_path, requests=table, workload=minutes, options={"time_format": "%y%m%d%H%M%S"})
    assert told.workload.slots == 3 and "time_format" not in said(told)


@pytest.mark.parametrize(
    "table", ["year,month,day,hour,item\n2024,3,15,9,a\n", "date,hour,item\n2024-03-15,9,a\n"]
)
def test_a_time_in_several_parts_is_warned_of(tmp_path, table):
    assert "'hour'" in said(made(tmp_path, requests=table))
    assert "'hour'" not in said(made(tmp_path, requests=table, options={"columns": {"time": ""}}))


@pytest.mark.parametrize(
    "table",
    [
        "user_id:token\titem_id:token\ttimestamp:float\n1\t7\t1710493200\n2\t7\t1710493350\n",
        '2024/03/15 09:00:00.123\tINFO\thttp.log\t{"uri": "/a", "user": "1", "status": 200}\n'
        '2024/03/15 09:02:30.123\tINFO\thttp.log\t{"uri": "/a", "user": "2", "status": 200}\n',
    ],
    ids=["RecBole", "Caddy's console"],
)
def test_times_behind_a_type_or_before_a_record(tmp_path, table):
    scenario = made(tmp_path, requests=table, workload={"slot_length": "1m"})
    assert (scenario.workload.slots, scenario.users) == (3, 2)


@pytest.mark.parametrize(
    ("heading", "role", "values"),
    [
        ("click_time", "time", ("05/03/2024 09:00", "05/03/2024 09:01")),
        ("view_time", "time", ("2024-03-15 09:00:00 EST", "2024-03-15 09:01:00 EST")),
        ("purchase_time", "time", ("2024-03-15T09:00:00Z", "")),
        ("order_date", "date", ("05/03/2024", "06/03/2024")),
        ("download_size", "size", ("5120", "unknown")),
        ("ttl", "ttl", ("60", "default")),
    ],
)
def test_an_unasked_column_that_cannot_be_read_is_left_out(tmp_path, heading, role, values):
    table = "user,item,{}\nann,a,{}\nbob,b,{}\n".format(heading, *values)
    scenario = made(tmp_path, requests=table)
    assert len(rows(scenario)) == 2 and "requests.dat, line " in said(scenario)
    assert f"{heading!r} is not used" in said(scenario)
    assert "line" in refusal(made, tmp_path, requests=table, options={"columns": {role: heading}})


@pytest.mark.parametrize(("heading", "scale"), [("range", ""), ("price_range", "00")])
def test_ages_and_prices_are_not_byte_ranges(tmp_path, heading, scale):
    table = f"item,{heading}\na,10{scale}-19{scale}\na,20{scale}-29{scale}\n"
    assert tuple(made(tmp_path, requests=table).world.items.names) == ("a",)


def test_sites_with_a_start_and_an_end_are_not_links(tmp_path):
    table = "id,start,end\na,2020,2024\nb,2021,2025\n"
    scenario = made(tmp_path, sites=table)
    assert scenario.world.network.names == ("a", "b") and 'source to "start"' in said(scenario)
    assert made(tmp_path, sites=table, options={"columns": {"source": "start"}}).world.sites == 4
    assert made(tmp_path, sites="id,start,end\n1,a,b\n2,b,c\n").world.sites == 3


@pytest.mark.parametrize("table", ["[links]\na b\nb c\n", "0 1 5\n1 0 5\n1 2 0\n"])
def test_links_that_resemble_another_format(tmp_path, table):
    assert len(links(made(tmp_path, sites=table))) == 2


def test_a_heading_of_two_headings_is_one(tmp_path):
    scenario = made(tmp_path, sites="id\nNew York\n", users="site name\nNew York\n")
    assert scenario.users == 1 and "network.users.separator" in said(scenario)


@pytest.mark.parametrize(
    "link", [{"source": 0, "target": 1}, {"source": "a", "target": "b"}, {"from": 0, "to": 1}]
)
def test_json_nodes_without_ids(tmp_path, link):
    graph = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [link]}
    scenario = made(tmp_path, sites=json.dumps(graph))
    assert scenario.world.network.names == ("a", "b") and links(scenario) == [("a", "b")]
    assert "no list named" in said(made(tmp_path, sites=json.dumps({"nodes": graph["nodes"]})))


def test_one_column_without_a_header_can_be_declared(tmp_path):
    for columns in (["id"], {"id": 1}):
        scenario = made(tmp_path, sites="\n".join(CITIES), options={"columns": columns})
        assert list(scenario.world.network.names) == CITIES
    assert "network.sites.separator" in said(made(tmp_path, sites="site name\nrack 1\nrack 2\n"))


@pytest.mark.parametrize(
    "fixes",
    [
        "48.1000 11.5000 1 1710493200\n48.1011 11.5007 0 1710493297\n",
        "48.1000 11.5000 520\n48.1011 11.5007 521\n",
        "user,time,latitude,longitude\n7,1710493200,48.1,11.5\n",
    ],
)
def test_positions_are_refused_as_what_they_are(tmp_path, fixes):
    assert "GPS positions" in refusal(made, tmp_path, requests=fixes)


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("id,lat,lon,time\n7,48.1,11.5,1710493200\n7,48.2,11.6,1710493297\n", "GPS positions"),
        ("0 1.5 900\n1 2.5 700\n", "fractions"),
        ("1 31 3\n1 32 5\n2 31 4\n", "very small"),
        ("".join(f"{n // 3} {n % 4} {100 + n}\n" for n in range(20)), "size changes"),
        ("B01,A7,5.0,1710493200\nB01,A8,3.0,1710493297\n", "item first"),
        ("7,12,0,1710493200\n7,13,1,1710493297\n", "no ratings"),
    ],
)
def test_a_layout_that_only_fits_is_doubted(tmp_path, table, doubt):
    assert doubt in said(made(tmp_path, requests=table))


@pytest.mark.parametrize(
    "form",
    [
        COMMON.replace("{b}", "- {b}"),
        COMBINED.replace("{b}", "0") + " 0.1 {n} {b}",
        "ts={t} a={c} b={m} url={p} c={s} d={b} e={n}",
        "{t} who={c} how={m} what={p} code={s} ms={n} n={b}",
        ISO + ";a{n};{c};{m};{p};{s};{b};{n}",
        {"when": ISO, "von": "{c}", "wie": "{m}", "was": "{p}", "ok": "{s}", "menge": "{b}"},
    ],
    ids=str,
)
def test_a_logs_fields_are_found_by_their_values_with_a_warning(tmp_path, form):
    assert "taken for the size" in said(assert_read_right(tmp_path, written(form), form))


def test_what_one_block_showed_holds_for_a_short_last_one(tmp_path, monkeypatch):
    form = "ts={t} a={c} b={m} url={p} c={s} d={b}"
    monkeypatch.setattr(text, "BLOCK_BYTES", len(written(form)) - 20)
    assert_read_right(tmp_path, written(form), form)


def test_a_duration_is_not_taken_for_a_blank_size(tmp_path):
    scenario = made(tmp_path, requests=written(COMMON.replace("{b}", "- 1{n}")))
    assert set(sizes(scenario).values()) == {1} and "always blank" in said(scenario)


def test_an_unused_column_that_looks_like_a_role_is_named_until_it_is_settled(tmp_path):
    scenario = made(tmp_path, requests="item,Zeit,Kunde,Umfang\n" + written("i{b},{t},{c},{b}"))
    settings = {"time": "Zeit", "user": "Kunde", "size": "Umfang"}
    for role, heading in settings.items():
        assert f'columns.{role} to "{heading}"' in said(scenario)
    mended = scenario.changed(f"workload.requests.columns.{r}={h}" for r, h in settings.items())
    assert not mended.warnings and mended.users == 4
    ignored = scenario.changed(f'workload.requests.columns.{role}=""' for role in settings)
    assert "may be in" not in said(ignored)
    assert 'workload.items.columns.size to "Umfang"' in said(
        made(tmp_path, items="id,Umfang\na,5000\nb,700\n")
    )


def test_untidy_values_under_a_heading_of_known_words_are_not_passed_over(tmp_path):
    table = "viewed_at,item,video_size\n2024-03-15 09:00,a,{}\n2024-03-15 09:20,b,{}\nTotal,,9\n"
    scenario = made(tmp_path, requests=table.format("1.5E+03", "2\u00a0000"))
    assert sizes(scenario) == {"a": 1500, "b": 2000} and scenario.slot_seconds == 60
    assert "line 2: the size" in said(made(tmp_path, requests=table.format("#DIV/0!", "5")))
    assert "columns.size" in said(made(tmp_path, requests=table.format("small", "large")))


def test_of_two_columns_with_one_claim_the_other_is_named(tmp_path):
    table = "slot,article_id,article_title,video_id\n0,1,a,7\n0,2,b,7\n0,1,a,8\n"
    warnings = said(made(tmp_path, requests=table))
    assert "and not 'video_id'" in warnings and "article_title" not in warnings


def test_the_headings_of_other_tables_go_by_their_words_too(tmp_path):
    scenario = made(
        tmp_path,
        sites="Edge Server Name,Disk Size (GB),site_lat,site_lng\na,2,1,2\nb,3,1,3\n",
        links="from_server,to_server,link_delay\na,b,5ms\n",
        users="subscriber_id,home_server\nann,b\n",
        items="video_id,video_size_mb\nx,4\n",
    )
    network = scenario.world.network
    assert (network.names, network.capacity.tolist()) == (("a", "b"), [2e9, 3e9])
    assert network.position.tolist() == [[1, 2], [1, 3]] and network.latency.tolist() == [5]
    assert sizes(scenario) == {"x": 4e6} and scenario.users == 1


PARTS = [(0, 99), (100, 199), (0, 99), (200, 249)]
PARTIAL = 'c - - [15/Mar/2024:09:00:00 +0000] "GET /f HTTP/1.1" 206 {n}'


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("", PARTIAL + ' "-" "x" "bytes={a}-{b}"'),
        ("", PARTIAL + " range=bytes={a}-{b}"),
        ("time,url,status,bytes,Content-Range\n", "0,/f,206,{n},bytes {a}-{b}/250"),
        ("time,key,object_size,rangeStart,rangeEnd\n", "0,/f,250,{a},{b}"),
        ("#Fields: time cs-uri-stem sc-status sc-range-start sc-range-end\n", "0 /f 206 {a} {b}"),
        ("", '{{"ts":0,"uri":"/f","status":206,"headers":{{"Range":["bytes={a}-{b}"]}}}}'),
    ],
)
def test_each_byte_range_is_an_item(tmp_path, header, line):
    log = header + "".join(line.format(a=a, b=b, n=b - a + 1) + "\n" for a, b in PARTS)
    scenario = made(tmp_path, requests=log)
    assert sizes(scenario) == {f"/f bytes={a}-{b}": b - a + 1 for a, b in PARTS}
    assert scenario.world.items.in_bytes and "206" not in said(scenario)


def test_offsets_on_the_edges_of_blocks_are_ranges(tmp_path):
    scenario = made(tmp_path, requests="time,file,offset,length\n0,f,0,512\n1,f,4096,512\n")
    assert sizes(scenario) == {"f": 512, "f bytes=4096-": 512}
    odd = made(tmp_path, requests="time,file,offset,length\n0,f,0,9\n1,f,9,9\n")
    assert "columns.range_start" in said(scenario) and "columns.range_start" in said(odd)


def test_a_size_that_changes_beside_one_that_does_not_is_doubted(tmp_path):
    log = written("t={t} src={c} url={p} sentbyte=1{n} rcvdbyte={b}")
    assert "only 'rcvdbyte'" in said(made(tmp_path, requests=log))


def test_a_range_that_is_the_whole_file_or_was_ignored_is_the_file(tmp_path):
    log = "slot,url,status,bytes,range\n0,/f,206,250,bytes=0-\n0,/f,200,250,bytes=5-9\n"
    assert sizes(made(tmp_path, requests=log)) == {"/f": 250}


def test_partial_replies_without_ranges_are_warned_of(tmp_path):
    log = f"{PARTIAL}\n".format(n=100) * 3
    assert "columns.range" in said(made(tmp_path, requests=log))


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def test_a_zip_of_one_table_and_other_compressed_files(tmp_path):
    log = written(COMBINED).encode()
    for packed in (zipped(log=log, README="x"), bz2.compress(log), lzma.compress(log)):
        assert sizes(made(tmp_path, requests=packed)) == SIZES
    assert "zip of 2 files" in refusal(made, tmp_path, requests=zipped(a=log, b=log))
    assert "times its size" in refusal(made, tmp_path, requests=zipped(a=b"0,a\n" * (9 << 20)))


FOREIGN = {
    "Graphviz DOT": "graph net {\n a -- b;\n b -- c;\n}\n",
    "Pajek": '*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n',
    "GEXF": '<?xml version="1.0"?>\n<gexf xmlns="x"><graph/></gexf>',
    "SimGrid": '<?xml version="1.0"?>\n<platform version="4.1">\n</platform>',
    "OMNeT++ NED": "network Net\n{\n connections:\n a.g++ <--> b.g++;\n}\n",
    "ns-2": "set ns [new Simulator]\n$ns duplex-link $a $b 1Mb 10ms DropTail\n",
    "ndnSIM": "router\na NA 1 2\nb NA 1 3\nlink\na b 1Mbps 1 10ms 20\n",
    "DIMACS": "c roads\np sp 3 2\na 1 2 5\na 2 3 5\n",
    "Matrix Market": "%%MatrixMarket matrix coordinate pattern general\n2 3 2\n1 2\n2 3\n",
    "Trivial Graph": "1 a\n2 b\n#\n1 2\n",
    "containerlab": "name: lab\ntopology:\n  nodes:\n    a:\n",
    "GeoJSON": json.dumps({"type": "FeatureCollection", "features": []}),
    "Cytoscape": json.dumps({"elements": {"nodes": [{"data": {"id": "a"}}]}}),
    "adjacency matrix": "0 1 0\n1 0 1\n0 1 0\n",
    "<topology>": '<?xml version="1.0"?>\n<topology/>',
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_map_that_is_not_read_is_refused_by_its_formats_name(tmp_path, name):
    message = refusal(made, tmp_path, sites=FOREIGN[name])
    assert name in message and "GraphML" in message
    assert sum(f"the {other} format" in message for other in FOREIGN_MAPS) <= 1


@pytest.mark.parametrize(
    "content",
    [
        "[nodes]\na: _\nb: _ cpu=1\nc: _\n[links]\na:b delay=1ms bw=8\nb:c delay=1000us\n",
        "?SNDlib native format; type: network; version: 1.0\n# nodes\nNODES (\n a ( 18.6 54.2 )\n"
        " b ( 21.0 52.2 )\n c ( 19.8 50.0 )\n)\nLINKS (\n L1 ( a b ) 8.00 0 0 0 ( 155 9 )\n"
        " L2 ( b c ) 0.00 0 0 0 ( )\n)\nDEMANDS (\n D ( a c ) 1 9 UNLIMITED\n)\n",
    ],
    ids=["Mini-NDN", "SNDlib"],
)
def test_maps_with_their_own_link_speeds(tmp_path, content):
    plain = made(tmp_path, sites=content, workload={"size": "1kB", "slot_length": "1s"})
    assert links(plain) == [("a", "b"), ("b", "c")] and "bandwidth" not in said(plain)
    network = plain.changed(["timing.latency_time=1ms"]).world.network
    assert network.bandwidth.tolist() == [1e6, float("inf")]
    assert network.latency.tolist() == [1, 1]


def test_check_shows_the_first_rows_beside_their_lines(tmp_path):
    (tmp_path / "a.csv").write_text("Title\ntime;item;size (kB)\n15.03.2024 09:00;a;1,5\n")
    scenario = load(tmp_path / "a.csv")
    (row,) = figures(scenario)["first_rows"]
    assert row["place"].endswith("a.csv, line 3") and row["written"] == "15.03.2024 09:00;a;1,5"
    assert row["understood"] == {"time": "2024-03-15 09:00:00 UTC", "item": "a", "size": "1500 B"}
    shown = [line for topic, line in outline(scenario, []) if topic == "First rows"]
    assert shown[0].endswith(row["written"]) and "item a | size 1500 B" in shown[1]
    assert len(rows(scenario)) == 1
