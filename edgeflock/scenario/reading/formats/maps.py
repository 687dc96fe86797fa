"""Reads the maps of topology generators, emulators and Internet surveys, which are plain text."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import polars as pl

from edgeflock.model import units
from edgeflock.scenario.reading.formats.link_list import Link, has_counts, listed_links
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import InputTable

Line = tuple[int, list[str]]
"""A line's number and its fields."""


class Node(NamedTuple):
    line: int
    id: str
    longitude: str | None = None
    latitude: str | None = None


Map = tuple[list[Node], list[Link]]
_LISTS_EVERY_NODE = ("BRITE", "Inet", "Mini-NDN", "SNDlib")


def map_format(lines: list[str]) -> str | None:
    """The name in `MAPS` that a file's first lines show."""
    lines = [line for line in lines if not line.startswith("#")]
    if not lines:
        return None
    if re.match(r"Topology: *\( *\d+ Nodes", lines[0]):
        return "BRITE"
    if lines[0].startswith("?SNDlib native format") or lines[0] == "NODES (":
        return "SNDlib"
    if lines[0] in ("[nodes]", "[switches]") and re.match(r"[^\s:,]+:", "".join(lines[1:2])):
        return "Mini-NDN"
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
    """A node is "id x y ...", on a plane, and an edge "id from to length delay Mb/s ..."."""
    sections = _sections(lines, r"([^\d\s:]+).*")
    nodes, edges = sections.get("Nodes", []), sections.get("Edges", [])
    _as_stated(reader, lines[0], nodes, edges)
    links = [Link(at, r[1], r[2], r[4], _megabits(*r[5:6])) for at, r in _wide(reader, edges, 5)]
    return [Node(at, row[0]) for at, row in nodes], links


def _inet(reader: Reader, lines: list[Line]) -> Map:
    """A link is "from to distance". The distance is in no unit, and is not a latency."""
    end = int(lines[0][1][0]) + 1
    nodes, edges = lines[1:end], lines[end:]
    _as_stated(reader, lines[0], nodes, edges)
    links = [Link(at, row[0], row[1]) for at, row in _wide(reader, edges, 2)]
    return [Node(at, row[0]) for at, row in nodes], links


def _rocketfuel(reader: Reader, lines: list[Line]) -> Map:
    """A router is "id @place ... -> <neighbour> {-outsider} =name". Outsiders have ids below 0."""
    routers = [(at, row) for at, row in lines if not row[0].startswith("-")]
    for at, row in routers:
        if not row[0].isdigit() or "->" not in row:
            raise reader.error('it is not a Rocketfuel router, "id @place ... -> <id>".', at)
    links = [
        Link(at, row[0], neighbour)
        for at, row in routers
        for neighbour in re.findall(r"<(\d+)>", " ".join(row))
    ]
    return [Node(at, row[0]) for at, row in routers], links


def _caida(reader: Reader, lines: list[Line]) -> Map:
    """A link is "AS|AS|relationship". The relationship, -1 or 0, is not a latency."""
    rows = _wide(reader, [(at, row[0].split("|")) for at, row in lines], 3)
    return [], [Link(at, row[0], row[1]) for at, row in rows]


def _ark(reader: Reader, lines: list[Line]) -> Map:
    """A direct link is "D from to monitors...". An indirect one, "I", has unknown ASes on it."""
    reader.leave_out(pl.Series([at for at, row in lines if row[0] == "I"]), "indirect links")
    direct = _wide(reader, [(at, row) for at, row in lines if row[0] == "D"], 3)
    return [], [Link(at, row[1], row[2]) for at, row in direct]


def _mini_ndn(reader: Reader, lines: list[Line]) -> Map:
    """A node is "name: ...", and a link "a:b delay=10ms bw=100", with its bandwidth in Mb/s."""
    sections = _sections(lines, r"\[(\w+)\]")
    named = (*sections.get("nodes", ()), *sections.get("switches", ()))
    links = []
    for at, (ends, *settings) in sections.get("links", ()):
        given = dict(setting.partition("=")[::2] for setting in settings)
        delay = units.quantity(given.get("delay", ""), units.SECONDS)
        if ends.count(":") != 1 or (delay is None and "delay" in given):
            raise reader.error('it is not a Mini-NDN link, "a:b delay=10ms". Mend it.', at)
        latency = None if delay is None else f"{1000 * delay:.12g}"
        source, target = ends.split(":")
        links.append(Link(at, source, target, latency, _megabits(given.get("bw", ""))))
    return [Node(at, row[0].partition(":")[0]) for at, row in named], links


def _sndlib(reader: Reader, lines: list[Line]) -> Map:
    """A node is "name ( lon lat )", and a link "id ( from to ) capacity ...".

    That capacity is what is installed, in Mb/s. The modules after it are only on offer.
    """
    sections = _sections(lines, r"(\w+) \(|\)")
    nodes = [Node(at, row[0], *row[2:4]) for at, row in sections.get("NODES", ())]
    if not all(is_position((node.longitude, node.latitude)) for node in nodes):
        nodes = [Node(node.line, node.id) for node in nodes]
    rows = _wide(reader, sections.get("LINKS", []), 6)
    return nodes, [Link(at, row[2], row[3], None, _megabits(row[5])) for at, row in rows]


def _sections(lines: list[Line], title: str) -> dict[str, list[Line]]:
    """The lines under each title, by the group in the pattern `title`."""
    sections: dict[str, list[Line]] = {}
    rows: list[Line] = []
    for number, fields in lines:
        if found := re.fullmatch(title, " ".join(fields)):
            rows = sections.setdefault(found[1], [])
        else:
            rows.append((number, fields))
    return sections


def _megabits(number: str = "") -> str | None:
    """Maps write 0 or -1 for a bandwidth that they do not give."""
    return f"{number}Mb/s" if units.quantity(f"{number}x", {"x": 1}) else None


def is_position(pair: Any) -> bool:
    """Whether it is a longitude and a latitude. Some maps keep plane coordinates there."""
    try:
        longitude, latitude = map(float, pair)
    except (TypeError, ValueError):
        return False
    return abs(longitude) <= 180 and abs(latitude) <= 90


def _list(reader: Reader, _: list[Line]) -> Map:
    return [], listed_links(reader)


MAPS: dict[str, Callable[[Reader, list[Line]], Map]] = {
    "BRITE": _brite,
    "Inet": _inet,
    "Rocketfuel": _rocketfuel,
    "CAIDA": _caida,
    "CAIDA Ark": _ark,
    "Mini-NDN": _mini_ndn,
    "SNDlib": _sndlib,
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
    if form not in _LISTS_EVERY_NODE:
        nodes += [
            Node(link.line, end) for link in links for end in (link.source, link.target) if end
        ]
    if not nodes:
        raise reader.error(f"the {form} map has no nodes. Add some.")
    reader.note("a list of links" if form == "list" else f"a map in {form}'s format")
    sites = _frame(nodes, Node._fields).unique("id", keep="first", maintain_order=True)
    return reader.table(sites), reader.table(_frame(links, Link._fields))


def _frame(rows: list[Node] | list[Link], fields: tuple[str, ...]) -> pl.DataFrame:
    """A line and the names are always there. Any other column is left out if it is blank."""
    schema = dict.fromkeys(fields, pl.String) | {"line": pl.Int64}
    frame = pl.DataFrame([tuple(row) for row in rows], schema, orient="row")
    optional = set(fields) - {"line", "id", "source", "target"}
    return frame.drop(name for name in optional if frame[name].is_null().all())
