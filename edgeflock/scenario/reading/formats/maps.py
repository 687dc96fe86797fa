"""Reads the maps of topology generators and Internet surveys: BRITE, Inet, Rocketfuel and CAIDA."""

import re
from collections.abc import Callable

import polars as pl

from edgeflock.scenario.reading.formats.link_list import Link, has_counts, listed_links
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import InputTable

Line = tuple[int, list[str]]
"""A line's number and its fields."""
Map = tuple[list[tuple[int, str]], list[Link]]
"""Each site's line and name, and the links."""


def map_format(lines: list[str]) -> str | None:
    """The name in `MAPS` that a file's first lines show."""
    lines = [line for line in lines if not line.startswith("#")]
    if not lines:
        return None
    if re.match(r"Topology: *\( *\d+ Nodes", lines[0]):
        return "BRITE"
    if re.match(r"-?\d+\s+(@\S.*->|=\S+\s+r\d)", lines[0]):
        return "Rocketfuel"
    if all(re.fullmatch(r"\d+\|\d+\|(-1|0)(\|[a-z]+)?", line) for line in lines[:50]):
        return "CAIDA"
    if all(re.match(r"[TMDI]\t[\d.]", line) for line in lines[:50]) and lines[0][0] in "TM":
        return "CAIDA Ark"
    if has_counts(lines):
        return "list"
    # The counts of nodes and links, and then the nodes by number, each with its x and y.
    if len(lines) > 2 and (counts := re.fullmatch(r"(\d{1,9})\s+\d+", lines[0])):
        nodes = enumerate(lines[1 : min(int(counts[1]), 50) + 1])
        if all(re.fullmatch(rf"{node}(\s+[\d.]+){{2}}", line) for node, line in nodes):
            return "Inet" if int(counts[1]) > 1 else None
    return None


def _brite(reader: Reader, lines: list[Line]) -> Map:
    """A node is "id x y ...", and an edge "id from to length delay ...". x and y are not places."""
    sections: dict[str, list[Line]] = {}
    rows: list[Line] = []
    for number, fields in lines:
        if not fields[0].isdigit():
            rows = sections.setdefault(fields[0].rstrip(":"), [])
        else:
            rows.append((number, fields))
    nodes, edges = sections.get("Nodes", []), sections.get("Edges", [])
    _as_stated(reader, lines[0], nodes, edges)
    links: list[Link] = [(at, row[1], row[2], row[4]) for at, row in _wide(reader, edges, 5)]
    return [(at, row[0]) for at, row in nodes], links


def _inet(reader: Reader, lines: list[Line]) -> Map:
    """A link is "from to distance". The distance is in no unit, and is not a latency."""
    end = int(lines[0][1][0]) + 1
    nodes, edges = lines[1:end], lines[end:]
    _as_stated(reader, lines[0], nodes, edges)
    links: list[Link] = [(at, row[0], row[1], None) for at, row in _wide(reader, edges, 2)]
    return [(at, row[0]) for at, row in nodes], links


def _rocketfuel(reader: Reader, lines: list[Line]) -> Map:
    """A router is "id @place ... -> <neighbour> {-outsider} =name". Outsiders have ids below 0."""
    routers = [(at, row) for at, row in lines if not row[0].startswith("-")]
    for at, row in routers:
        if not row[0].isdigit() or "->" not in row:
            raise reader.error('it is not a Rocketfuel router, "id @place ... -> <id>".', at)
    links: list[Link] = [
        (at, row[0], neighbour, None)
        for at, row in routers
        for neighbour in re.findall(r"<(\d+)>", " ".join(row))
    ]
    return [(at, row[0]) for at, row in routers], links


def _caida(reader: Reader, lines: list[Line]) -> Map:
    """A link is "AS|AS|relationship". The relationship, -1 or 0, is not a latency."""
    rows = _wide(reader, [(at, row[0].split("|")) for at, row in lines], 3)
    return [], [(at, row[0], row[1], None) for at, row in rows]


def _ark(reader: Reader, lines: list[Line]) -> Map:
    """A direct link is "D from to monitors...". An indirect one, "I", has unknown ASes on it."""
    reader.leave_out(pl.Series([at for at, row in lines if row[0] == "I"]), "indirect links")
    direct = _wide(reader, [(at, row) for at, row in lines if row[0] == "D"], 3)
    return [], [(at, row[1], row[2], None) for at, row in direct]


def _list(reader: Reader, _: list[Line]) -> Map:
    return [], listed_links(reader)


MAPS: dict[str, Callable[[Reader, list[Line]], Map]] = {
    "BRITE": _brite,
    "Inet": _inet,
    "Rocketfuel": _rocketfuel,
    "CAIDA": _caida,
    "CAIDA Ark": _ark,
    "list": _list,
}


def _wide(reader: Reader, rows: list[Line], fields: int) -> list[Line]:
    for at, row in rows:
        if len(row) < fields:
            raise reader.error(f"a link has {fields} fields or more. Mend or remove it.", at)
    return rows


def _as_stated(reader: Reader, first: Line, nodes: list[Line], edges: list[Line]) -> None:
    stated = re.findall(r"\d+", " ".join(first[1]))[:2]
    if stated != [str(len(nodes)), str(len(edges))]:
        problem = f"it states {' and '.join(stated)} nodes and links"
        found = f"has {len(nodes)} and {len(edges)}"
        raise reader.error(f"{problem}, but the file {found}. Fetch it again.", first[0])


def read_map(reader: Reader, form: str) -> tuple[InputTable, InputTable]:
    """The table of sites and the table of links."""
    numbered = enumerate(map(str.split, reader.text().split("\n")), 1)
    lines = [(at, fields) for at, fields in numbered if fields and not fields[0].startswith("#")]
    nodes, links = MAPS[form](reader, lines)
    if form not in ("BRITE", "Inet"):
        nodes += [(at, end) for at, *ends, _ in links for end in ends if end]
    if not nodes:
        raise reader.error(f"the {form} map has no nodes. Add some.")
    schema = {"line": pl.Int64, **dict.fromkeys(("source", "target", "latency"), pl.String)}
    edges = pl.DataFrame(links, schema, orient="row")
    sites = pl.DataFrame(nodes, ["line", "id"], orient="row")
    reader.note("a list of links" if form == "list" else f"a map in {form}'s format")
    return (
        reader.table(sites.unique("id", keep="first", maintain_order=True)),
        reader.table(edges.drop("latency") if edges["latency"].is_null().all() else edges),
    )
