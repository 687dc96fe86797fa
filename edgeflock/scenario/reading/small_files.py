"""Joins the small files of a pattern, so that thousands are read about as fast as one.

Telling a file's format and columns takes as long as reading some ten thousand of its rows. So files
that follow one another, and whose first lines have one shape, are joined in memory and read as one.
A header's shape is its text, a record's is its keys, and any other line's is its count of fields.
A `Joined` source knows where each file begins, so that messages still name the file and its line.
Whatever is in doubt here is read alone, which is slower and gives the same rows.
"""

import io
import re
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import polars as pl

from edgeflock.scenario.reading import text
from edgeflock.scenario.reading.files import Joined, Source
from edgeflock.scenario.reading.request_columns import candidates

_JOINED_BYTES = 32 << 20
_SMALL_PARQUET_ROWS = 50_000
_HEAD_BYTES = 4096
# Not text; the start of a JSON value that spans lines; or a line that is no row.
_READ_ALONE = re.compile(rb'.*[\0\r]|\s*(\[\s*[\]{\["]|[\[{]?\s*$|sep=|<[?!a-z])')
_W3C = re.compile(rb"(?m)^#(Fields:|fields\t)")
_KEY = re.compile(rb'"([\w.@-]+)"\s*:|(?:^|\s)([\w.-]+)=|\t([\w.-]+):')
_QUOTED = re.compile(rb'"[^"]*"')
_VALUE = re.compile(rb'(?:^|[\s,;|"\[])(?:[\d/]|https?:)')
_NEEDED_ROLES = {"item", "time", "user", "size", "status"}


class _Piece(NamedTuple):
    source: Source
    shape: Hashable
    """None for a file that is read alone."""
    content: bytes | pl.DataFrame = b""
    lines: int = 0
    size: int = 0
    first_line: bytes = b""


def joined(sources: Sequence[Source]) -> Iterator[Source]:
    """The files in their order, with each run of small ones that are alike as one source."""
    if len(sources) == 1:
        yield sources[0]
        return
    run: list[_Piece] = []
    size = 0
    for piece in filter(None, map(_piece, sources)):
        if run and (piece.shape is None or piece.shape != run[0].shape or size > _JOINED_BYTES):
            yield _as_one(run)
            run, size = [], 0
        run.append(piece)
        size += piece.size
    yield from [_as_one(run)] if run else ()


def _piece(source: Source) -> _Piece | None:
    """None for a file with nothing in it."""
    content = text.small_content(source)
    if content is None:
        return _Piece(source, None)
    if content.startswith(b"PAR1"):
        return _parquet_piece(source, content)
    if not (content := content.rstrip(b"\r\n")):
        return None
    first = content[:_HEAD_BYTES].partition(b"\n")[0].removesuffix(b"\r")
    # A quote that one file leaves open must not be closed by the next.
    if _READ_ALONE.match(first) or content.count(b'"') % 2:
        return _Piece(source, None)
    lines = content.count(b"\n") + 1
    if b"\r" in content:
        lines += content.count(b"\r") - content.count(b"\r\n")
    is_w3c = first.startswith(b"#") and _W3C.search(content, 0, _HEAD_BYTES)
    return _Piece(source, "W3C" if is_w3c else _shape(first), content, lines, len(content), first)


def _parquet_piece(source: Source, content: bytes) -> _Piece:
    try:
        frame = pl.read_parquet(content, n_rows=_SMALL_PARQUET_ROWS)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        return _Piece(source, None)
    if len(frame) == _SMALL_PARQUET_ROWS:
        return _Piece(source, None)
    return _Piece(
        source, tuple(frame.schema.items()), frame, len(frame), int(frame.estimated_size())
    )


def _shape(line: bytes) -> Hashable:
    if not _VALUE.search(line):
        return line
    if len(keys := _KEY.findall(line)) > 1:
        # A log shipper's record holds the server's line, with its quotes escaped.
        before = _QUOTED.sub(b"", _KEY.split(line, maxsplit=1)[0])
        return _needed_keys(tuple(keys)), len(before.split()), line.count(b'\\"')
    bare = _QUOTED.sub(b'"', line)
    # Spaces may be padding, but a run of any other separator holds blank fields.
    bare = bare if b"\t" in bare else b" ".join(bare.split())
    count, separator = max((bare.count(each), each) for each in (b"\t", b" ", b",", b";", b"|"))
    return separator, count, bare.partition(b'"')[0].count(separator) * (separator == b" ")


@lru_cache(1024)
def _needed_keys(keys: tuple[tuple[bytes, ...], ...]) -> frozenset[str]:
    """Records may leave out other keys. Where none is known, they must have the same ones."""
    names = [b"".join(key).decode() for key in keys]
    found = candidates(names, with_pops=False)
    needed = (names[at] for role in found.keys() & _NEEDED_ROLES for at in found[role])
    return frozenset(needed if "item" in found else names)


def _as_one(run: list[_Piece]) -> Source:
    if len(run) == 1:
        return run[0].source
    if frames := [piece.content for piece in run if isinstance(piece.content, pl.DataFrame)]:
        pl.concat(frames, rechunk=True).write_parquet(file := io.BytesIO(), compression="lz4")
        content = file.getvalue()
    else:
        content = b"\n".join(piece.content for piece in run if isinstance(piece.content, bytes))
    return Joined(
        run[0].source.name,
        content,
        tuple(piece.source for piece in run),
        tuple(accumulate((piece.lines for piece in run[:-1]), initial=1)),
        len({piece.first_line for piece in run}) == 1,
    )
