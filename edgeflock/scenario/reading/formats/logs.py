"""Web servers' logs: Apache's and nginx's common and combined formats, W3C and CloudFront."""

import re
from collections.abc import Iterator

import polars as pl

from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import Table

# A line may open with "host:port". That has one colon, where a client's IPv6 address has several.
# It is the client itself where only the two dashes for a user's name follow.
ACCESS_LINE = (
    r"^\s*(?:[^\s:]+:\d+ - - -|(?:[^\s:]+:\d+ )?([^\s-]\S*)|-) [^\[]*\[([^\]]+)\] "
    r'"((?:[^"\\]|\\.)*)" (\d{3}|-) (\d+|-)(?:\s|$)'
)
_WITH_PORT = r"^(?:\[(.+)\]|([^:]+)):\d+$"
_FIELDS = re.compile(r"^#Fields:(.*)\n", re.MULTILINE)


def read_access_log(reader: Reader) -> Iterator[Table]:
    reader.note("an access log; the client's address is the user, and the URL the item")
    for first, text in reader.blocks():
        lines = reader.lines(first, text)
        fields = pl.col("text").str.extract_groups(ACCESS_LINE)
        fields = fields.struct.rename_fields(["user", "time", "item", "status", "size"])
        rows = lines.select("line", fields).unnest("text")
        if rows["user"].str.contains(":", literal=True).any():
            rows = rows.with_columns(pl.col("user").str.replace(_WITH_PORT, "${1}${2}"))
        good = rows["item"].str.contains(r"^[A-Z]+ \S").fill_null(False)
        reader.leave_out(rows["line"].filter(~good), "lines that are not a logged request")
        yield reader.table(rows.filter(good), {"size": "bytes"})


def read_w3c(reader: Reader) -> Iterator[Table]:
    headings: list[str] = []
    for first, text in reader.blocks():
        # A server that restarts states its fields again, and they may have changed.
        for turn, part in enumerate(_FIELDS.split(text)):
            if turn % 2:
                headings, first = part.split(), first + 1
                continue
            lines = reader.lines(first, part).filter(~pl.col("text").str.starts_with("#"))
            first += part.count("\n")
            if len(lines):
                yield _w3c_rows(reader, lines, headings)


def _w3c_rows(reader: Reader, lines: pl.DataFrame, headings: list[str]) -> Table:
    if not headings:
        raise reader.error("no #Fields: line comes before it. Add one.", lines["line"][0])
    roles = reader.roles(headings, "a W3C log")
    text, cells = pl.col("text").str.strip_chars(), pl.col("cells")
    tabs = "\t" in lines["text"][0]
    split = text.str.split("\t") if tabs else text.str.extract_all(r'"[^"]*"|\S+')
    rows = lines.select("line", cells=split)
    good = rows["cells"].list.len() == len(headings)
    reader.leave_out(rows["line"].filter(~good), "lines that do not match #Fields")
    columns = {role: cells.list.get(column) for role, column in roles.items()}
    return reader.table(rows.filter(good).select("line", **columns), {"size": "bytes"})
