"""The small files of a pattern are read together, and give what they give one by one."""

import gzip
import io

import polars as pl
import pytest

from edgeflock.scenario import build
from edgeflock.scenario.reading import formats
from support.logs import COMBINED, written
from support.scenarios import covers, refusal, rows, sizes

TABLE = "{t},{c},{p},{s},{b}"
HEADER = "time,ip,url,status,bytes\n"
RECORD = {"ts": "{t}", "ip": "{c}", "uri": "{p}", "status": "{s}", "size": "{b}"}


def in_parts(form, before="", after=""):
    lines = written(form).splitlines(keepends=True)
    return [(before + "".join(lines[at : at + 8]) + after).encode() for at in range(0, 40, 8)]


def as_parquet(table):
    pl.read_csv(table).write_parquet(file := io.BytesIO())
    return file.getvalue()


ALIKE = {
    "a table": in_parts(TABLE, HEADER),
    "totals, and no last line end": in_parts(TABLE, HEADER, "Total,,,,9"),
    "Windows": [b"\xef\xbb\xbf" + part.replace(b"\n", b"\r\n") for part in in_parts(TABLE, HEADER)],
    "no header": in_parts("{c},{t},{p},{s},{b}"),
    "a log, with an empty file": [b"", *map(gzip.compress, in_parts(COMBINED, after="noise\n\n"))],
    "records": in_parts(RECORD),
    "W3C": in_parts("{t} {c} {p} {s}", "#Version: 1\n#Fields: time c-ip cs-uri-stem sc-status\n"),
    "Parquet": [as_parquet(part) for part in in_parts(TABLE, HEADER)],
}
UNLIKE = {
    "titles": in_parts(TABLE, f"Requests\n{HEADER}"),
    "orders": in_parts(TABLE, HEADER)[:2] + in_parts("{p},{t},{c}", "url,time,ip\n")[2:],
    "headers with numbers": [b"5xx,time,url,x\n0,1,/a,/b\n", b"5xx,time,x,url\n0,2,/a,/b\n"],
    "hosts": in_parts(COMBINED)[:2] + in_parts("{h}:443 " + COMBINED)[2:],
    "keys": in_parts(RECORD)[:2] + in_parts({"time": "{t}", "path": "{p}", "status": "{s}"})[2:],
    "lists": [b'[{"time": 1, "url": "/a"}]', b'[{"time": 2, "url": "/b"}]'],
}


def loaded(folder, parts, **options):
    for number, part in enumerate(parts):
        (folder / f"part{number}").write_bytes(part)
    return build(workload={"requests": {"file": str(folder / "part*"), **options}})


@pytest.mark.parametrize("name", ALIKE | UNLIKE)
def test_files_read_together_give_what_they_give_alone(tmp_path, monkeypatch, name):
    def seen():
        scenario = loaded(tmp_path, (ALIKE | UNLIKE)[name], site="file")
        sites = [covers(scenario, slot) for slot in range(scenario.workload.slots)]
        inputs = scenario.inputs
        return rows(scenario), sizes(scenario), sites, set(inputs.left_out), inputs.first_rows[0]

    detected, detections = formats._detected, []
    monkeypatch.setattr(formats, "_detected", lambda r: detections.append(r) or detected(r))
    together = seen()
    assert (len(detections) == 1) == (name in ALIKE)
    monkeypatch.setattr(formats, "joined", iter)
    assert together == seen()


@pytest.mark.parametrize("wrong", [b"never,c,/a,200,5\n", b"1,c,/a,200,5,6\n", b'1,"c,/a,200,5\n'])
def test_a_fault_is_named_by_its_own_file_and_line(tmp_path, wrong):
    parts = in_parts(TABLE, HEADER)
    parts[3] += wrong
    assert "part3, line 10" in refusal(loaded, tmp_path, parts)
