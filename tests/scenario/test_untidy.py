"""Files as people save them give the clean file's result, or a message that names the cause."""

import unicodedata
from datetime import datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.scenario import load
from edgeflock.scenario.reading import text
from support.scenarios import made, refusal, rows, sizes

CLEAN = "id,size\nCafé,1234.5\n007,2\n18446744073709551617,0.25\n"
SIZES = {"Café": 1234.5, "007": 2, "18446744073709551617": 0.25}
SEMICOLONS = CLEAN.replace(",", ";")
UNTIDY = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "quotes": "".join(
        f'"{row.replace(",", chr(34) + ", " + chr(34))}" \n' for row in CLEAN.split()
    ),
    "header case": CLEAN.replace("id,size", "Item ID ,SIZE"),
    "title": "Items, by size\nExported: 2024\n\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,1236.75\n",
    "header repeated": CLEAN.replace("007", "id,size\n007"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_an_untidy_table_reads_as_the_clean_one(tmp_path, name):
    assert sizes(made(tmp_path, items=UNTIDY[name])) == SIZES


@pytest.mark.parametrize("name", ["title", "code fence", "totals", "header repeated"])
def test_no_row_is_dropped_in_silence(tmp_path, name):
    assert "left out" in made(tmp_path, items=UNTIDY[name]).warnings[0]


def test_a_code_page_is_never_guessed_in_silence(tmp_path):
    content = "id,size\nМосква,1\n".encode("cp1251")
    assert "line 2" in (warning := made(tmp_path, items=content).warnings[0])
    assert "workload.items.encoding" in warning
    assert sizes(made(tmp_path, items=content, options={"encoding": "cp1251"})) == {"Москва": 1}
    mismatch = refusal(made, tmp_path, items=content, requests="slot,item\n0,Москва\n")
    assert "workload.items.encoding" in mismatch


@pytest.mark.parametrize("content", ["id;size\na;1.234\n", 'id,size\na,"1,234"\n'])
def test_a_number_that_reads_two_ways_is_refused(tmp_path, content):
    assert "workload.items.decimal" in refusal(made, tmp_path, items=content)
    readings = {sizes(made(tmp_path, items=content, options={"decimal": m}))["a"] for m in ".,"}
    assert readings == {1.234, 1234}


def test_units_in_cells_and_headings(tmp_path):
    assert sizes(made(tmp_path, items="id,size\na,1.5 KiB\nb,2MB\n")) == {"a": 1536, "b": 2e6}
    scenario = made(tmp_path, sites="id,Capacity (GB)\na,2\nb,50%\n", items="id,size_kb\nx,3\n")
    assert scenario.world.network.capacity.tolist() == [2e9, 1500]


@pytest.mark.parametrize(
    ("key", "content", "said"),
    [
        ("items", "id,size\na,1\n\nb,-2\n", "line 4: the size '-2' is out of range"),
        ("items", "id,size\na,0\n", "line 2: the size '0' is not above 0"),
        ("items", "id,size\na,#DIV/0!\n", "line 2: the size '#DIV/0!' is not a number"),
        ("items", "id,size\na,3 acres\n", "line 2: the size '3 acres' has an unknown unit"),
        ("items", "id,size\na,1\na,2\n", "line 3: the id 'a' is used twice"),
        ("items", "id,size\na,1,5\nb,2\n", "line 2: it has 3 fields"),
        ("items", 'id,size\na,1\n"b,2\nc,3\n', "line 3: a value opens with"),
        ("items", 'id,size\n"a\nb",1\nc,x\n', "line 4: the size 'x'"),
        ("items", "id,size,size\na,1,2\n", "two columns are headed 'size'"),
        ("items", "id,size\n", "it has no rows"),
        ("sites", "id,latitude,longitude\na,144.9,-37.8\n", "line 2: the latitude '144.9'"),
        ("sites", "a,3\nb,2\n", "network.sites.columns"),
        ("sites", "52.1,4.5\n52.2,4.6\n", "network.sites.columns"),
        ("sites", "graph [ node [ id 0 ] edge [ source 0 target 9 ] ]", "not a sound gml graph"),
        ("links", "source,target\ns0,s00\n", "line 2: the target 's00' is not a known site. Did"),
        ("users", "lat,lon\n1,n/a\n", "line 2: the longitude 'n/a' is missing"),
        ("requests", "slot,site,item\n0,s0,a\n0,s9,a\n", "line 3: the site 's9' is not in"),
        ("requests", "slot,item\n1.5,a\n", "line 2: the slot '1.5' is not a whole number"),
        ("requests", "slot,item,count\n0,a,n/a\n", "line 2: the count 'n/a' is missing"),
        ("requests", "time,item\n2024-02-30,a\n", "line 2: the time '2024-02-30' cannot be read"),
        ("requests", "time,item\n2024-02-03 10:00 EST,a\n", "cannot be read"),
        ("requests", "time,item\n13/04/05,a\n", "workload.requests.time_format"),
        ("requests", "time,item\n45356.38,a\n", 'time_format to "days"'),
        ("requests", "date,item\n45356,a\n", 'time_format to "days"'),
        ("requests", "date,time,item\n2024-01-02,91500,a\n", "may belong with the date"),
        ("requests", "1,2,3\n4,5,6\n", "workload.requests.columns"),
        ("requests", '{"item": "a"}\n{"item": }\n', "line 2: it is not JSON"),
        ("requests", '```\n{"item": "a"}\n```\n', "line 1: it is not JSON"),
        ("requests", b"PAR1 and then nothing", "not sound Parquet"),
        ("requests", b"PK\3\4 and then nothing", "not an .xlsx workbook"),
        ("requests", bytes(range(256)) * 9, "workload.requests.format"),
        ("requests", "", "it holds no requests"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, key, content, said):
    message = refusal(made, tmp_path, **{key: content})
    assert f"{key}.dat" in message and said in message


def test_gaps_and_misspelt_columns_are_reported(tmp_path):
    table = "source,target,latency,costs\ns0,s1,,5\n"
    scenario = made(tmp_path, links=table, network={"sites": 2})
    assert "line 2: the latency is blank" in scenario.warnings[1]
    assert "'costs' is not used" in scenario.warnings[0]


def test_quoted_lines_may_cross_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 32)
    names = [f'é "{number}",\n\nend' for number in range(20)]
    body = "".join('"{}",1\r\n'.format(name.replace('"', '""')) for name in names)
    assert list(sizes(made(tmp_path, items="id,size\r\n" + body))) == names
    assert "line 62:" in refusal(made, tmp_path, items=f"id,size\r\n{body}z,-1\r\n")


def test_ids_in_json_keep_every_digit(tmp_path):
    log = "".join(f'{{"slot": 0, "item": {2**70 + step}}}\n' for step in (0, 1))
    assert list(sizes(made(tmp_path, requests=log))) == [str(2**70), str(2**70 + 1)]


SPELLINGS = [
    "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M:%S",
    "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M", "%B %d, %Y %H:%M", "%d-%b-%y %H:%M",
    "%a, %d %b %Y %H:%M:%S GMT", "%Y%m%d%H%M%S", "%Y-%m-%dT%H:%M:%S.%f%z", "%d %b %Y %H:%M:%S %z",
]  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling(tmp_path, spelling):
    first, minutes = datetime.fromisoformat("2023-12-31T23:58Z"), [0, 3, 722, 20000, 86402]
    zones = [timezone(timedelta(minutes=330 * step * ("%z" in spelling))) for step in range(-2, 3)]
    times = [
        (first + timedelta(minutes=m)).astimezone(z) for m, z in zip(minutes, zones, strict=True)
    ]
    log = "time;item\n" + "".join(f"{time:{spelling}};a\n" for time in times)
    workload = made(tmp_path, requests=log, workload={"slot_length": "1m"}).workload
    assert workload.slots == minutes[-1] + 1
    assert all(len(workload.requests(slot)) == 1 for slot in minutes)


def test_day_against_month_is_settled_by_the_whole_file_or_the_scenario(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 32)
    log, daily = "date,item\n01/02/2023,a\n01/03/2023,a\n", {"slot_length": "1d"}

    def slots(content, **options):
        return [
            row[0]
            for row in rows(made(tmp_path, requests=content, workload=daily, options=options))
        ]

    message = refusal(slots, log)
    assert "line 2" in message and "day-first" in message and "time_format" in message
    assert slots(log, time_format="day-first") == slots(log, time_format="%d/%m/%Y") == [0, 28]
    assert slots(log, time_format="month-first") == [0, 1]
    assert slots(log + "01/13/2023,a\n") == [0, 1, 11]
    assert "line 5" in refusal(slots, log + "01/13/2023,a\n13/01/2023,a\n")


def test_a_scenario_file_as_an_editor_saves_it(tmp_path):
    path = tmp_path / "town.toml"
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        path.write_bytes("# café\r\n[network]\r\nsites\u00a0= 3\r\n".encode(encoding))
        assert load(path).world.sites == 3


PIECES = [*',;\t "\n\r#0.-/:{[é\0', "1", "item", "time", "size", "slot", "2024-01-02", "\n0,a,1\n"]


@given(
    st.sampled_from(["", "slot,item,size\n", "time;id\n", "id,lat,lon\n"]),
    st.lists(st.sampled_from(PIECES)),
)
def test_any_text_is_read_or_refused(tmp_path, header, pieces):
    for key in ("requests", "sites"):
        try:
            assert made(tmp_path, **{key: header + "".join(pieces)}).workload.slots > 0
        except ValueError as error:
            assert type(error).__name__ == "InputError" and str(error).isprintable()
