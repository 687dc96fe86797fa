"""Input past a stated limit is refused before it can fill memory."""

import gzip
import io

import pytest
import xlsxwriter
import zstandard

from edgeflock.scenario import limits, load
from support.scenarios import made, refusal

PACKERS = [gzip.compress, zstandard.compress]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_file_that_expands_without_end(tmp_path, pack):
    # Both formats allow members to be strung together: each of these is 8 GB.
    endless = pack(b"0,a\n" * (1 << 21)) * 1000
    assert "times its size" in refusal(made, tmp_path, requests=pack(b"slot,item\n") + endless)
    padding = pack((b" " * 1023 + b"\n") * (1 << 13)) * 1000
    for key, start in (("requests", b"slot,item\n"), ("sites", b"graph [\n")):
        assert "times its size" in refusal(made, tmp_path, **{key: pack(start) + padding})


@pytest.mark.parametrize("pack", PACKERS)
def test_a_compressed_file_that_is_cut_off(tmp_path, pack):
    content = pack(b"slot,item\n" + b"".join(b"0,d%d\n" % item for item in range(50_000)))
    assert "cut off" in refusal(made, tmp_path, requests=content[:-9])


@pytest.mark.parametrize("entity", ['"ha"', 'SYSTEM "sites.dat"'])
def test_xml_entities(tmp_path, entity):
    content = f"<!DOCTYPE graphml [<!ENTITY a {entity}>]><graphml><graph>&a;</graph></graphml>"
    assert "XML entities" in refusal(made, tmp_path, sites=content)


def test_nesting(tmp_path):
    deep = 50_000
    for files in (
        {"sites": "<graphml>" + "<graph>" * deep},
        {"sites": "graph [\n" + "a [\n" * deep},
        {"sites": '{"nodes": ' + "[" * deep},
        {"requests": '{"item": ' + "[" * deep},
    ):
        assert "levels of nesting" in refusal(made, tmp_path, **files)
    for text in ("a = " + "[" * deep, "a." * deep + "a = 1", "[" + "a." * deep + "a]"):
        (tmp_path / "deep.toml").write_text(text)
        assert "levels of nesting" in refusal(load, tmp_path / "deep.toml")


def test_a_workbook_with_one_far_cell(tmp_path):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["id", "a"])
        sheet.write(5000, 16_000, "stray")
    assert "cells, the limit" in refusal(made, tmp_path, sites=content.getvalue())


def test_wide_tables_long_spans_and_large_scenario_files(tmp_path):
    assert "characters in one line" in refusal(made, tmp_path, requests="x" * (1 << 23))
    assert "columns, the limit" in refusal(made, tmp_path, requests="item" + ",x" * 2000)
    log = "time,item\n0,a\n1700000000,a\n"
    assert "slot_length" in refusal(made, tmp_path, requests=log, workload={"slot_length": "1s"})
    (tmp_path / "large.toml").write_text("#" * (limits.SCENARIO_BYTES + 1))
    assert "bytes, the limit" in refusal(load, tmp_path / "large.toml")


@pytest.mark.parametrize(
    "key",
    ["network.sites", "network.users", "workload.items", "workload.requests", "workload.districts"],
)
def test_counts_to_generate(key):
    message = refusal(load, "city", [f"{key}={10**12}"])
    assert key in message and "the limit" in message
