"""Tells a file's format from its content, and reads it as the table that a key asks for."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import polars as pl

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.first_rows import show_table
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.files import Joined, NotAlike, Source, site_names
from edgeflock.scenario.reading.formats import binary
from edgeflock.scenario.reading.formats.access_log import known_format, read_access_log
from edgeflock.scenario.reading.formats.delimited import read_delimited
from edgeflock.scenario.reading.formats.foreign_maps import foreign_map
from edgeflock.scenario.reading.formats.maps import MAPS, map_format, read_map
from edgeflock.scenario.reading.formats.records import PAIRS, RECORD_START, read_json, read_pairs
from edgeflock.scenario.reading.formats.shipped import REQUEST_FIELD, find_wrapper
from edgeflock.scenario.reading.formats.w3c import read_w3c
from edgeflock.scenario.reading.layouts import LINKS, NETWORK, REQUESTS, Layout
from edgeflock.scenario.reading.reader import Reader, UnknownColumns
from edgeflock.scenario.reading.small_files import joined
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.reading.text import first_bytes, marked_encoding

_TABLES: dict[str, Callable[[Reader], Iterator[InputTable]]] = {
    "csv": read_delimited,
    "jsonl": read_json,
    "pairs": read_pairs,
    "parquet": binary.read_parquet,
    "xlsx": binary.read_workbook,
    "oracle": binary.read_oracle,
    "access-log": read_access_log,
    "w3c": read_w3c,
}
_ONLY_REQUESTS = ("oracle", "access-log", "w3c")
_FOREIGN = {
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed twice. Unpack it once",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Unpack it, and name a file or a pattern",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive. Unpack it",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"ARROW1\0|Obj\x01|ORC[\0-\x1f]": "an Arrow, Avro or ORC file. Save it as Parquet or CSV",
    rb"\xd4\xc3\xb2\xa1|\n\r\r\n.{4}M<": "a packet capture. Make a log of it, as Zeek does",
    rb"\xd0\xcf\x11\xe0": "an old or a locked workbook. Save it as .xlsx or CSV",
    b"version https://git-lfs": "a Git LFS pointer. Run git lfs pull",
}
_RECORD = rf"(?:^|[\s|:>\]]){RECORD_START}"
# As nginx and Apache begin one.
_ERROR_LINE = r"(\d{4}/\d\d/\d\d [\d:]{8}|\[\w{3} \w{3} +\d+ [\d:.]+ \d{4}\]) \[[\w:]+\] "
_MOST_WRAPPERS = 3
_HEAD_BYTES = 1 << 16


def read_blocks(context: Context, file: File, layout: Layout) -> Iterator[InputTable]:
    """A table of any length, a block at a time, from one file or several."""
    sources = _sources(context, file, layout)
    names = [source.name for source in sources]
    sites = dict(zip(names, site_names(sources), strict=True)) if file.site else {}
    for source in joined(sources) if layout is REQUESTS else sources:
        for table in _tables(Reader(context, source, file, layout), alone=len(sources) == 1):
            if file.site:
                context.fields[file.file, "site"] = "the file's name", sites[table.name]
                site = table.files.replace_strict(sites, return_dtype=pl.String)
                table = replace(table, frame=table.frame.with_columns(site=site))
            yield table


def _tables(plain: Reader, alone: bool) -> Iterator[InputTable]:
    reader, form = _detected(plain)
    source, layout = reader.source, reader.layout
    parts = source.parts if isinstance(source, Joined) else (source,)
    if form == "error-log" and len(parts) == 1:
        if alone:
            raise reader.error("it is a server's error log. Give its access log.")
        reader.context.warnings.append(f"{source.name}: left out, as it is an error log.")
        return
    if form in _TABLES and (form not in _ONLY_REQUESTS or layout is REQUESTS):
        with suppress(NotAlike):
            yield from _TABLES[form](reader)
            return
    elif len(parts) == 1:
        raise reader.error(f"its format, {form}, cannot give {layout.key}. Use a table.")
    for part in parts:
        yield from _tables(replace(plain, source=part), alone)


def read_table(context: Context, file: File, layout: Layout) -> InputTable:
    def read(own: Context) -> InputTable:
        return show_table(own, file, _whole_table(own, file, layout))

    return context.remembered((layout.key, repr(file)), read)


def read_network(context: Context, file: File) -> tuple[InputTable, InputTable | None]:
    """The sites, and the links if the file is a graph or a list of links."""
    if graph := _graph(context, file, NETWORK):
        return show_table(context, file, graph[0]), show_table(context, file, graph[1])
    try:
        table = read_table(context, file, NETWORK)
    except UnknownColumns as error:
        sites, links = _link_list(context, file, NETWORK, error)
        return sites, show_table(context, file, links)
    if "source" not in table or "target" not in table:
        return table, None
    table.require("source", "target")
    if "capacity" in table and "bandwidth" not in table:
        table = replace(table, frame=table.frame.rename({"capacity": "bandwidth"}))
    ends = table.frame.with_columns(table.text("source"), table.text("target"))
    ids = ends.select("line", id=pl.concat_list("source", "target")).explode("id")
    return replace(table, frame=ids.unique("id", keep="first", maintain_order=True)), table


def read_links(context: Context, file: File) -> InputTable:
    """The links of a graph, a map or a table."""
    graph = _graph(context, file, LINKS)
    try:
        return show_table(context, file, graph[1]) if graph else read_table(context, file, LINKS)
    except UnknownColumns as error:
        return show_table(context, file, _link_list(context, file, LINKS, error)[1])


def _link_list(
    context: Context, file: File, layout: Layout, refusal: UnknownColumns
) -> tuple[InputTable, InputTable]:
    """Tries a file whose columns were not understood as a list of links, or raises `refusal`."""
    reader, *others = _readers(context, file, layout)
    if not (others or file.columns or file.header) and _detected(reader)[1] == "csv":
        with suppress(UnknownColumns):
            key = "list", layout.key, repr(file)
            return context.remembered(
                key, lambda own: read_map(replace(reader, context=own), "list")
            )
    raise refusal


def _graph(context: Context, file: File, layout: Layout) -> tuple[InputTable, InputTable] | None:
    def read(own: Context) -> tuple[InputTable, InputTable] | None:
        reader, *others = _readers(own, file, layout)
        if (form := _detected(reader)[1]) in _TABLES:
            return None
        if others:
            raise own.error(layout.key, f"{file.file!r} matches several graphs. Name one.")
        if form in MAPS:
            return read_map(reader, form)
        # networkx is slow to import, and most scenarios do without it.
        from edgeflock.scenario.reading.formats.graphs import read_graph

        return read_graph(reader, form)

    return context.remembered(("graph", layout.key, repr(file)), read)


def _readers(context: Context, file: File, layout: Layout) -> list[Reader]:
    return [Reader(context, source, file, layout) for source in _sources(context, file, layout)]


def _sources(context: Context, file: File, layout: Layout) -> tuple[Source, ...]:
    """The files, once the options have been checked against the kind of table."""
    roles = [role for role in file.columns or () if role]
    for role in roles:
        if role not in layout.roles or roles.count(role) > 1:
            cure = "Name it once." if role in layout.roles else suggest(role, layout.roles)
            raise context.error(f"{layout.key}.columns", f"{role!r} cannot be used. {cure}")
    for role, given in file.columns.items() if isinstance(file.columns, dict) else ():
        if isinstance(given, list) and (layout is not REQUESTS or role != "item"):
            problem = "only the item of a request can have several columns. Name one."
            raise context.error(f"{layout.key}.columns.{role}", problem)
    for option in ("log_format", "site", "max_rows", "keep_stray_times"):
        if layout is not REQUESTS and getattr(file, option) is not None:
            raise context.error(f"{layout.key}.{option}", "it is for workload.requests. Remove it.")
    sources = context.files.sources(file.file, context.at(layout.key))
    if len(sources) > 1:
        context.notes.append(f"{file.file}: {len(sources):,} files")
    return sources


def _whole_table(context: Context, file: File, layout: Layout) -> InputTable:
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


def _detected(reader: Reader) -> tuple[Reader, str]:
    """The file's format, and a reader that takes its lines out of a log shipper's records."""
    head = first_bytes(reader.source)[:_HEAD_BYTES]
    told = reader.options.format or ("access-log" if reader.options.log_format else None)
    if told not in (None, "access-log"):
        return reader, str(told)
    if not told and (form := _binary_format(reader, head)):
        return reader, form
    text = head.decode(marked_encoding(head) or reader.options.encoding or "utf-8", "replace")
    if not told and len(re.findall(r"[\0-\x08]", text)) > max(len(text) / 100, 8):
        raise reader.error(f"it is not text, nor a known format. Set {reader.layout.key}.format.")
    lines = [line.strip() for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    if reader.layout is REQUESTS and not told and lines and _is_header(reader, lines[0]):
        return reader, "csv"
    # A log_format with braces of its own describes the whole of a JSON record.
    whole_records = re.search(r'\{\s*\\?"', reader.options.log_format or "")
    for _ in range(_MOST_WRAPPERS if reader.layout is REQUESTS and not whole_records else 0):
        if not (wrapper := find_wrapper(lines[:200], bool(told))):
            break
        reader = replace(reader, wrappers=(*reader.wrappers, wrapper))
        lines = wrapper.unwrap(pl.DataFrame({"text": lines}))["text"].to_list()
    return reader, told or _text_format(reader, [line[:4096] for line in lines])


def _is_header(reader: Reader, line: str) -> bool:
    """Whether a line heads a table of requests, whose cells may then hold anything."""
    cells = [cell.strip('" ') for cell in re.split(r"[,;\t]", line[:4096])]
    plain = all(re.fullmatch(r"(?:[^\W\d]|@)[\w .()@-]*|", cell) for cell in cells)
    return plain and len(roles := reader.matched(cells).roles) > 2 and "item" in roles


def _binary_format(reader: Reader, head: bytes) -> str | None:
    for magic, what in _FOREIGN.items():
        if re.match(magic, head):
            raise reader.error(f"it is {what}.")
    if head.startswith((b"PAR1", b"PK\3\4")):
        return "parquet" if head.startswith(b"PAR1") else "xlsx"
    if binary.looks_like_oracle(head) or ".oraclegeneral" in reader.source.name.lower():
        return "oracle"
    return None


def _text_format(reader: Reader, lines: list[str]) -> str:
    start, sample = "\n".join(lines[:50]), pl.Series(lines, dtype=pl.String)
    if re.search(r"(?m)^#(Fields:|fields\t)", start):
        return "w3c"
    if reader.layout in (NETWORK, LINKS) and (form := map_format(lines)):
        return form
    if (
        reader.layout in (NETWORK, LINKS)
        and not reader.options.columns
        and (what := foreign_map(lines))
    ):
        raise reader.error(
            f"it is {what}, which is not read. Save it as GraphML, GML or node-link JSON, or as a "
            "table with the columns source and target."
        )
    # A JSON record may quote a log's line in one of its fields.
    records = sample.str.contains(_RECORD)
    if reader.layout is REQUESTS and known_format(sample.filter(~records))[1]:
        return "access-log"
    if reader.layout is REQUESTS and lines and re.match(_ERROR_LINE, lines[0]):
        return "error-log"
    if re.match(r"<(\?xml|!DOCTYPE|!--|graphml)", start):
        return "graphml"
    if re.search(r"(?m)^(Creator .*)?graph\s*\[", start):
        return "gml"
    if reader.layout is REQUESTS and reader.wrappers and records.any():
        return "jsonl"
    if re.match(r'((//|```).*\n)?(\[\s*)?\{\s*"', start):
        graph = reader.layout in (NETWORK, LINKS) and re.search(r'"(nodes|directed)"\s*:', start)
        return "node-link" if graph else "jsonl"
    if reader.layout is REQUESTS:
        # Behind a prefix, records are known by having the fields of a request.
        logged = sample.str.contains(REQUEST_FIELD)
        for form, found in (("jsonl", records), ("pairs", sample.str.contains(PAIRS))):
            if (found & logged).any() and found.sum() > 0.1 * len(sample):
                return form
    return "csv"
