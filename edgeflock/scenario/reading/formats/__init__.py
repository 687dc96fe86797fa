"""Tells a file's format from its content, and reads it as the table that a key asks for."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.formats import binary, logs
from edgeflock.scenario.reading.formats.delimited import read_delimited
from edgeflock.scenario.reading.formats.records import read_json
from edgeflock.scenario.reading.layouts import LINKS, NETWORK, REQUESTS, Layout
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import Table
from edgeflock.scenario.reading.text import marked_encoding, opening

_TABLES: dict[str, Callable[[Reader], Iterator[Table]]] = {
    "csv": read_delimited,
    "jsonl": read_json,
    "parquet": binary.read_parquet,
    "xlsx": binary.read_workbook,
    "oracle": binary.read_oracle,
    "access-log": logs.read_access_log,
    "w3c": logs.read_w3c,
}
_ONLY_REQUESTS = ("oracle", "access-log", "w3c")
_FOREIGN = {
    b"BZh9": "bzip2. Unpack it, or use gzip or zstd",
    b"\xfd7zXZ": "xz. Unpack it, or use gzip or zstd",
    b"\x1f\x8b": "compressed twice. Unpack it once",
    b"\xd0\xcf\x11\xe0": "an old or a locked workbook. Save it as .xlsx or CSV",
    b"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
}
_HEAD_BYTES = 1 << 16


def read_blocks(context: Context, file: File, layout: Layout) -> Iterator[Table]:
    """A table of any length, a block at a time, from one file or several."""
    for reader in _readers(context, file, layout):
        form = _format(reader)
        if form not in _TABLES or (form in _ONLY_REQUESTS and layout is not REQUESTS):
            raise reader.error(f"its format, {form}, cannot give {layout.key}. Use a table.")
        yield from _TABLES[form](reader)


def read_table(context: Context, file: File, layout: Layout) -> Table:
    return context.remembered((layout.key, repr(file)), lambda own: _joined(own, file, layout))


def read_network(context: Context, file: File) -> tuple[Table, Table | None]:
    """The sites, and the links if the file is a graph or a list of links."""
    if graph := _graph(context, file, NETWORK):
        return graph
    table = read_table(context, file, NETWORK)
    if "source" not in table or "target" not in table:
        return table, None
    table.require("source", "target")
    ends = table.frame.with_columns(table.text("source"), table.text("target"))
    sites = ends.select("line", id=pl.concat_list("source", "target")).explode("id")
    return replace(table, frame=sites.unique("id", keep="first", maintain_order=True)), table


def read_links(context: Context, file: File) -> Table:
    graph = _graph(context, file, LINKS)
    return graph[1] if graph else read_table(context, file, LINKS)


def _graph(context: Context, file: File, layout: Layout) -> tuple[Table, Table] | None:
    def read(own: Context) -> tuple[Table, Table] | None:
        reader, *others = _readers(own, file, layout)
        if (form := _format(reader)) in _TABLES:
            return None
        if others:
            raise own.error(layout.key, f"{file.file!r} matches several graphs. Name one.")
        # networkx is slow to import, and most scenarios do without it.
        from edgeflock.scenario.reading.formats.graphs import read_graph

        return read_graph(reader, form)

    return context.remembered(("graph", layout.key, repr(file)), read)


def _readers(context: Context, file: File, layout: Layout) -> list[Reader]:
    roles = [role for role in file.columns or () if role]
    for role in roles:
        if role not in layout.roles or roles.count(role) > 1:
            cure = "Name it once." if role in layout.roles else suggest(role, layout.roles)
            raise context.error(f"{layout.key}.columns", f"{role!r} cannot be used. {cure}")
    sources = context.files.sources(file.file, context.at(layout.key))
    if len(sources) > 1:
        context.notes.append(f"{file.file}: {len(sources):,} files")
    return [Reader(context, source, file, layout) for source in sources]


def _joined(context: Context, file: File, layout: Layout) -> Table:
    blocks, rows = [], 0
    for block in read_blocks(context, file, layout):
        limits.at_most(limits.TABLE_ROWS, rows := rows + len(block), "rows", block.name)
        blocks.append(block)
    if not blocks or (not rows and layout is not LINKS):
        raise InputError(f"{file.file}: it has no rows. Add some, or leave out {layout.key}.")
    first = blocks[0]
    if any(
        (block.scales, block.notation.usual) != (first.scales, first.notation.usual)
        for block in blocks
    ):
        raise InputError(f"{file.file}: the files differ in units or separators. Make them alike.")
    frames = [block.frame.with_columns(file=pl.lit(block.name)) for block in blocks]
    return replace(first, name=file.file, frame=pl.concat(frames, how="diagonal_relaxed"))


def _format(reader: Reader) -> str:
    head = opening(reader.source)[:_HEAD_BYTES]
    if reader.options.format:
        return reader.options.format
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise reader.error(f"it is {what}.")
    if head.startswith((b"PAR1", b"PK\3\4")):
        return "parquet" if head.startswith(b"PAR1") else "xlsx"
    if binary.looks_like_oracle(head) or ".oraclegeneral" in reader.source.name.lower():
        return "oracle"
    text = head.decode(marked_encoding(head) or reader.options.encoding or "utf-8", "replace")
    if len(re.findall(r"[\0-\x08]", text)) > max(len(text) / 100, 8):
        raise reader.error(f"it is not text, nor a known format. Set {reader.layout.key}.format.")
    lines = [line.strip()[:4096] for line in text.lstrip("\ufeff").splitlines() if line.strip()][
        :50
    ]
    start = "\n".join(lines)
    if re.search(r"(?m)^#Fields:", start):
        return "w3c"
    if any(re.match(logs.ACCESS_LINE, line) for line in lines):
        return "access-log"
    if re.match(r"<(\?xml|!DOCTYPE|!--|graphml)", start):
        return "graphml"
    if re.search(r"(?m)^(Creator .*)?graph\s*\[", start):
        return "gml"
    if re.match(r'((//|```).*\n)?(\[\s*)?\{\s*"', start):
        graph = reader.layout in (NETWORK, LINKS) and re.search(r'"(nodes|directed)"\s*:', start)
        return "node-link" if graph else "jsonl"
    return "csv"
