"""Reads logs in the W3C extended format, as IIS, CloudFront and Zeek write them."""

import re
from collections.abc import Iterator

import polars as pl

from edgeflock.scenario import limits
from edgeflock.scenario.reading.reader import Reader, values_of
from edgeflock.scenario.reading.table import InputTable

_FIELDS = re.compile(r"^#(?:Fields:|fields\t)(.*)\n", re.MULTILINE)


def read_w3c(reader: Reader) -> Iterator[InputTable]:
    headings: list[str] = []
    for first, text in reader.blocks():
        start = 0
        # A server that restarts states its fields again, and they may have changed.
        for stated in (*_FIELDS.finditer(text), None):
            if stated and stated[1].split() == headings:
                continue
            part = text[start : stated.start() if stated else None]
            lines = reader.lines(first, part).filter(~pl.col("text").str.starts_with("#"))
            if len(lines):
                yield _w3c_rows(reader, lines, headings)
            if stated:
                headings, start, first = stated[1].split(), stated.start(), first + part.count("\n")


def _w3c_rows(reader: Reader, lines: pl.DataFrame, headings: list[str]) -> InputTable:
    if not headings:
        raise reader.error("no #Fields: line comes before it. Add one.", lines["line"][0])
    limits.at_most(limits.COLUMNS, len(headings), "columns", reader.source.name)
    text, cells = pl.col("text").str.strip_chars(), pl.col("cells")
    tabs = "\t" in lines["text"][0]
    split = text.str.split("\t") if tabs else text.str.extract_all(r'"[^"]*"|\S+')
    rows = lines.select("line", cells=split)
    good = rows["cells"].list.len() == len(headings)
    reader.leave_out(rows["line"].filter(~good), "lines that do not match #Fields")
    rows = rows.filter(good)
    fields = rows.head(200).select(**{str(at): cells.list.get(at) for at in range(len(headings))})
    roles = reader.roles(headings, "a W3C log", values_of(fields))
    columns = {role: cells.list.get(column).str.strip_chars('"') for role, column in roles.items()}
    named = {role: headings[column] for role, column in roles.items()}
    return reader.table(rows.select("line", **columns), named)
