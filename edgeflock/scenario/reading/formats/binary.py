"""Parquet, Excel workbooks, and libCacheSim's oracleGeneral traces."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator

import fastexcel
import numpy as np
import polars as pl

from edgeflock.model.errors import suggest
from edgeflock.scenario import limits
from edgeflock.scenario.reading.formats.grid import find_header, read_grid, sample_of
from edgeflock.scenario.reading.reader import Reader, values_of
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.reading.text import unpacked, whole

_ORACLE = np.dtype([("time", "<u4"), ("item", "<u8"), ("size", "<u4"), ("next", "<i8")])
_PARQUET_ROWS = 500_000
_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?r="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>')


def looks_like_oracle(head: bytes) -> bool:
    """Whether each record's last field, the place of the next access, is one."""
    later = np.frombuffer(head, _ORACLE, min(len(head) // _ORACLE.itemsize, 1000))["next"]
    never = (later == -1) | (later == np.iinfo(np.int64).max)
    return len(later) > 0 and bool((never | ((later > 0) & (later < 2**40))).all())


def read_oracle(reader: Reader) -> Iterator[InputTable]:
    reader.note("an oracleGeneral trace")
    rest, first = b"", 1
    for block in unpacked(reader.source):
        block = rest + block
        records = np.frombuffer(block, _ORACLE, len(block) // _ORACLE.itemsize)
        frame = pl.DataFrame({role: records[role].copy() for role in ("time", "item", "size")})
        yield reader.table(
            frame.with_row_index("line", first),
            {"time": "seconds", "item": "id", "size": "bytes"},
            "record",
        )
        rest, first = block[records.nbytes :], first + len(records)
    if rest:
        raise reader.error(f"record {first:,} is cut off: each has 24 bytes. Fetch it again.")


def read_parquet(reader: Reader) -> Iterator[InputTable]:
    with reader.source.open() as file:
        plain = file.read(4) == b"PAR1"
        file.seek(0)
        try:
            scan = pl.scan_parquet(file if plain else whole(reader.source))
            rows = scan.select(pl.len()).collect().item()
            limits.at_most(limits.REQUEST_ROWS, rows, "rows", reader.source.name)
            headings = scan.collect_schema().names()
            roles = reader.roles(headings, "Parquet", values_of(scan.head(200).collect()))
            used = {role: headings[column] for role, column in roles.items()}
            scan = scan.select(list(dict.fromkeys(used.values())))
            for first in range(0, rows, _PARQUET_ROWS):
                frame = scan.slice(first, _PARQUET_ROWS).collect()
                yield reader.picked(frame, used, first + 1, "row")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            why = str(error).partition("\n")[0]
            raise reader.error(f"it is not sound Parquet ({why}). Write it again.") from None


def read_workbook(reader: Reader) -> Iterator[InputTable]:
    content = whole(reader.source)
    try:
        _measure(reader, content)
        book = fastexcel.read_excel(content)
        names, wanted = book.sheet_names, reader.options.sheet
        if wanted is not None and wanted not in names:
            raise reader.error(f"there is no sheet {wanted!r}. {suggest(wanted, names)}")
        sheets = {name: _grid(book, name) for name in ([wanted] if wanted else names)}
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        why = str(error).partition("\n")[0]
        raise reader.error(f"it is not an .xlsx workbook ({why}). Unpack it, or use CSV.") from None

    def merit(name: str) -> tuple[int, bool]:
        return (find_header(reader, sample_of(sheets[name])) or [0])[0], len(sheets[name]) > 0

    if not sheets:
        raise reader.error("it has no sheets. Save it again.")
    name = max(sheets, key=merit)
    if rivals := [other for other in sheets if other != name and merit(other) == merit(name)]:
        reader.context.warnings.append(
            f"{reader.source.name}: read the sheet {name!r}, and not {rivals[0]!r}. "
            f"Set {reader.layout.key}.sheet to choose."
        )
    return read_grid(reader, [sheets[name]], f"the sheet {name!r}", None)


def _measure(reader: Reader, content: bytes) -> None:
    """Refuses a workbook that would fill memory. A sheet is laid out whole, blank cells too."""
    name, archive = reader.source.name, zipfile.ZipFile(io.BytesIO(content))
    size = sum(part.file_size for part in archive.infolist())
    limits.at_most(limits.WHOLE_FILE_BYTES, size, "bytes unpacked", name, "Use CSV.")
    limits.check_expansion(name, len(content), size)
    cells = 0
    for part in archive.infolist():
        rows, letters = 0, set[bytes]()
        for cell in _CELL.finditer(archive.read(part)):
            rows = max(rows, int(cell[2]))
            letters.add(cell[1])
        widths = (sum((c - 64) * 26**at for at, c in enumerate(each[::-1])) for each in letters)
        cells += rows * max(widths, default=0)
    limits.at_most(limits.CELLS, cells, "cells", name, "Clear any stray cell far from the table.")


def _grid(book: fastexcel.ExcelReader, name: str) -> pl.DataFrame:
    frame = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
    cells = pl.concat_list(pl.all().cast(pl.String).str.normalize("NFC")) if frame.width else [""]
    grid = frame.select(cells=cells).with_row_index("line", 1)
    return grid.filter(pl.col("cells").list.join("").str.contains(r"\S"))
