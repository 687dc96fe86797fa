"""The maps that are known by sight but not read, so that each is refused by its format's name."""

import re

_JSON = r"\A[\[{](?s:.*)"
_XML = r"\A<(?s:.*?)"
FOREIGN_MAPS = {
    "EdgeSimPy": rf'{_JSON}"(NetworkSwitch|NetworkLink|BaseStation|EdgeServer)"\s*:\s*\[',
    "YAFS": rf'{_JSON}("entity"\s*:\s*\[|"link"\s*:\s*\[\s*\{{[^}}]*"PR")',
    "iFogSim or CloudSimSDN": rf'(?={_JSON}"mips"){_JSON}"destination"\s*:',
    "Cytoscape": rf'{_JSON}"elements"\s*:\s*[\[{{]',
    "GeoJSON": rf'{_JSON}"type"\s*:\s*"FeatureCollection"',
    "GNS3": rf'(?={_JSON}"project_id"){_JSON}"topology"\s*:',
    "GEXF": rf"{_XML}<gexf\b|\A<gexf\b",
    "SimGrid": r"<!DOCTYPE platform|^<platform version",
    "SNDlib XML (its native format is read)": r"<network\s[^>]*sndlib|^<networkStructure>",
    "EdgeCloudSim or PureEdgeSim": r"^<edge_(devices|datacenters)\b",
    "KML": r"<kml\s",
    "OpenStreetMap": r"^<osm\s",
    "CORE": r"^<scenario name=|^node n\d+ \{",
    "Graphviz DOT": r'^(strict\s+)?(di)?graph\s*("[^"]*"|\w+)?\s*\{',
    "Pajek": r"(?i)^\*(vertices\s+\d+|network\b)",
    "OMNeT++ NED": r"^network\s+\w+(\s+extends\s+\S+)?\s*\{",
    "ns-2": r"^(set\s+\w+\s+\[new Simulator\]|\$\w+\s+(du|sim)plex-link\s)",
    "ndnSIM": r"^router\n(?s:.*)^link$",
    "Mininet": r"^from mininet\b|\.addLink\(",
    "containerlab": r"^topology:$(?s:.*)^nodes:$",
    "YAML": r"^(nodes|links|edges):\n- ",
    "Kathará": r'^\w+\[\d+\]="?\w+"?$',
    "DIMACS": r"^p (sp|edge|col|max|min) \d+ \d+$",
    # The entries of a square one are a list of links.
    "Matrix Market": r"\A%%MatrixMarket(?!.* coordinate .*\n(%.*\n)*(\d+)\s+\2\s)",
    "REPETITA": r"\ANODES \d+\nlabel\b",
    "GT-ITM": r"^GRAPH \(#nodes|^\* GraphBase graph",
    "LEMON": r"^@nodes$",
    "TSPLIB": r"^(NODE_COORD|EDGE_WEIGHT)_SECTION",
    "UCINET DL": r"(?i)\Adl\s+n\s*=",
    "GUESS GDF": r"\Anodedef>",
    "Trivial Graph": r"\A(\d+ [^\d\s].*\n)+#\n\d+ \d+",
    "Mermaid": r"\A(graph|flowchart) (TD|TB|LR|RL|BT)\b",
    "CAIDA ITDK": r"^(node N|link L)\d+:\s",
}
"""By name, a pattern that is sought in a file's first lines, which have no spaces round them."""

_ROOT = re.compile(r"<([A-Za-z][\w:.-]*)")


def foreign_map(lines: list[str]) -> str | None:
    """What a file is, if it is a kind of map that is not read."""
    text = "\n".join(lines)
    if re.search(r"<(\w+:)?graphml\b", text):
        return None
    for name, pattern in FOREIGN_MAPS.items():
        if re.search(pattern, text, re.MULTILINE):
            return f"a map in the {name} format"
    if text.startswith("<") and (root := _ROOT.search(text)):
        return f"XML with the root <{root[1]}>"
    return "an adjacency matrix" if _is_matrix(lines) else None


def _is_matrix(lines: list[str]) -> bool:
    """Whether they are a square of numbers with zeros down its diagonal."""
    if not lines or len(re.split(r"[\s,;]+", lines[0])) < max(len(lines), 3):
        return False
    rows = [re.split(r"[\s,;]+", line) for line in lines]
    numbers = all(re.fullmatch(r"[\d.e+-]+|inf", cell) for row in rows for cell in row)
    diagonal = (row[at] if at < len(row) else "" for at, row in enumerate(rows))
    # Three rows of three may be links with their latencies, and are seldom symmetric then.
    square = len(rows) > 3 or (len(rows) == 3 and [*map(list, zip(*rows, strict=False))] == rows)
    return numbers and square and all(re.fullmatch(r"0(\.0*)?(e\+0+)?", c) for c in diagonal)
