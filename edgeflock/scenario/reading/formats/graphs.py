"""GraphML, GML and node-link JSON, as a table of sites and a table of links."""

import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx
import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.reading.formats.maps import is_position
from edgeflock.scenario.reading.formats.records import frame_of, parse_json
from edgeflock.scenario.reading.layouts import LINKS, SITES
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.reading.text import marked_encoding, whole


def _graphml(reader: Reader) -> Any:
    content, depth = whole(reader.source), 0
    if marked_encoding(content) or reader.options.encoding:
        # An editor that saves UTF-16 leaves the declaration as it was.
        content = re.sub(r"^<\?xml.*?\?>", "", reader.text()).encode()
    try:
        for event, _ in iterparse(io.BytesIO(content), ("start", "end")):
            depth += 1 if event == "start" else -1
            limits.at_most(limits.NESTING, depth, "levels of nesting", reader.source.name)
    except DefusedXmlException:
        raise reader.error("it declares XML entities, which are refused. Remove them.") from None
    return nx.read_graphml(io.BytesIO(content), force_multigraph=True)


def _gml(reader: Reader) -> Any:
    text = reader.text()
    limits.check_nesting(text, reader.source.name)
    # Topology Zoo repeats labels, and has parallel links without saying so.
    text = re.sub(r"(?m)^[^\n\"#]*?\bgraph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    return nx.parse_gml(text, label="id")


def _node_link(reader: Reader) -> Any:
    data = parse_json(reader, reader.text())
    if not data.keys() & {"edges", "links"}:
        reader.doubt("source", 'it has no list named "links" or "edges", and so gives no links.')
    # vis.js says from and to.
    edges = [
        {"source": edge.get("from"), "target": edge.get("to")} | edge
        for edge in data.get("edges", data.get("links", []))
    ]
    ends = {edge[end] for edge in edges for end in ("source", "target") if type(edge[end]) is str}
    # D3's nodes need no id: its links name them, or count them from 0.
    by_name = ends and ends <= {node.get("name") for node in data["nodes"]}
    nodes = [
        {"id": node.get("name") if by_name else str(number)} | node
        for number, node in enumerate(data["nodes"])
    ]
    if strays := ends - {node["id"] for node in nodes if type(node["id"]) is str}:
        reader.doubt("id", f"a link leads to {min(strays)!r}, which is no node, and was added.")
    return nx.node_link_graph(
        data | {"multigraph": True, "nodes": nodes, "edges": edges}, edges="edges"
    )


GRAPHS: dict[str, Callable[[Reader], Any]] = {
    "graphml": _graphml,
    "gml": _gml,
    "node-link": _node_link,
}


def read_graph(reader: Reader, form: str) -> tuple[InputTable, InputTable]:
    try:
        graph = GRAPHS[form](reader)
    except InputError:
        raise
    # networkx trusts a file's shape, and fails in many ways on one that has another.
    except (
        nx.NetworkXError,
        ParseError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
    ) as why:
        raise reader.error(f"it is not a sound {form} graph: {why}. Mend that.") from None
    if not len(graph):
        raise reader.error("the graph has no nodes. Add some.")
    name = _names(reader, graph)
    nodes = [{**data, "id": name[node]} for node, data in graph.nodes(data=True)]
    if all(is_position(node.get("pos")) for node in nodes):
        nodes = [{"lon": node["pos"][0], "lat": node["pos"][1], **node} for node in nodes]
    edges = [
        {**data, "source": name[a], "target": name[b]} for a, b, data in graph.edges(data=True)
    ]
    no_edges = pl.DataFrame(schema={"source": pl.String, "target": pl.String})

    def table(frame: pl.DataFrame, layout: Any, unit: str) -> InputTable:
        given = reader.options.columns
        own = {
            role: given[role] for role in layout.roles if isinstance(given, dict) and role in given
        }
        options = reader.options.model_copy(update={"columns": own, "decimal": "."})
        part = replace(reader, options=options, layout=replace(layout, key=reader.layout.key))
        return part.named(frame, f"{form} {unit}s", 1, unit)

    links = frame_of(reader, edges) if edges else no_edges
    return table(frame_of(reader, nodes), SITES, "node"), table(links, LINKS, "edge")


def _names(reader: Reader, graph: Any) -> dict[Any, str]:
    """Nodes that are only numbered go by their labels, with the number where a label repeats."""
    if not all(re.fullmatch(r"n?\d+", str(node)) for node in graph):
        return {node: str(node) for node in graph}
    labels = {
        node: str(data.get("label", data.get("name", ""))).strip() or str(node)
        for node, data in graph.nodes(data=True)
    }
    uses = Counter(labels.values())
    if repeated := sum(count for count in uses.values() if count > 1):
        reader.note(f"{repeated:,} nodes share a label, and have their id added to it")
    return {node: f"{text} #{node}" if uses[text] > 1 else text for node, text in labels.items()}
