"""CSV and its kin: fields parted by commas, semicolons, tabs, bars, "::" or spaces."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.reading.column_sample import ColumnSample
from edgeflock.scenario.reading.formats.grid import (
    SAMPLE_ROWS,
    Sample,
    find_header,
    is_link_list,
    read_grid,
    sample_of,
    usual_width,
)
from edgeflock.scenario.reading.formats.link_list import begin_longer_names
from edgeflock.scenario.reading.layouts import LINKS, NETWORK
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import InputTable

# Where several fit equally, the earlier is meant: decimal commas come between semicolons.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "::": '"::"', ",": "commas", "|": "bars"}
_SEPARATORS[" "] = "spaces"
# The other rows of a table may be comments.
_MOSTLY = 0.8


def read_delimited(reader: Reader) -> Iterator[InputTable]:
    blocks = reader.blocks()
    line, text = next(blocks, (1, ""))
    separator = reader.options.separator
    if told := re.match(r"sep=(.)\n", text):
        separator, line, text = separator or told[1], line + 1, text[told.end() :]
    separator = separator or _likeliest(reader, text)
    what = f"text parted by {_SEPARATORS.get(separator, repr(separator))}"
    grids = _grids(reader, chain([(line, text)], blocks), separator)
    return read_grid(reader, grids, what, separator)


def _likeliest(reader: Reader, text: str) -> str:
    """The separator under which the header names most roles, or else the rows are most even."""
    head = "".join(islice(io.StringIO(text), SAMPLE_ROWS))
    samples = {each: _sample(reader, head, each) for each in _SEPARATORS if each in head + ","}
    headers = {each: find_header(reader, sample) or (0, 0) for each, sample in samples.items()}

    def merit(separator: str) -> tuple[int, bool, float]:
        sample, (roles, top) = samples[separator], headers[separator]
        width = usual_width(sample)
        even = sum(len(row) == width for row in sample) / max(len(sample), 1)
        if not roles and reader.layout in (LINKS, NETWORK) and is_link_list(sample):
            # Names may hold any other separator, as "Paris,+France" does.
            return 1, True, 2
        if separator == " ":
            # Titles and values hold spaces too.
            return roles * (usual_width(sample[top + 1 :]) == len(sample[top])), False, even
        return roles, width > 1 and even >= 0.5, even * (width > 1)

    best = max(samples, key=merit)
    if best != " " or (merit(best)[1] and not reader.options.columns):
        return best
    return "," if _is_one_column(reader, samples[" "], *headers[" "], headers[","][0] > 0) else " "


def _sample(reader: Reader, head: str, separator: str) -> Sample:
    try:
        grid = _split(reader, 1, head, separator)[0]
    except InputError:
        grid = _split(reader, 1, head.replace('"', ""), separator)[0]
    return [row for row in sample_of(grid) if any(row)]


def _is_one_column(reader: Reader, words: Sample, roles: int, top: int, whole: bool) -> bool:
    """Whether the spaces are within names, as in "New York", and do not part columns.

    Parted at its spaces, the header in row `top` names `roles` roles. `whole` is whether it names
    one as it stands. Two roles show that there are columns; with fewer, the rows decide.
    """
    given, key = reader.options.columns, reader.layout.key
    # "site name" is one heading, though each of its words is one too.
    usual = roles > 1 and reader.layout.suffices(reader.layout.recognise([" ".join(words[top])]))
    if (roles > 1 and not usual) or not (roles or whole or given):
        return False
    rows, width = words[top + bool(roles or whole) :], len(words[top])
    places = [at for at in given.values() if isinstance(at, int)] if isinstance(given, dict) else []
    if isinstance(given, list) or max(places, default=1) > 1:
        return len(given or ()) == 1 and not places
    even = [row for row in rows if len(row) == width]
    if width == 1 or len(even) < len(rows) * (1 if whole else _MOSTLY):
        return True
    numbers = any(ColumnSample(column).numbers for column in zip(*even, strict=True))
    halves = not numbers and begin_longer_names(row[0] for row in even)
    # No heading of one column begins as "id name" does.
    one = halves or (whole and words[top][0].lower() != "id")
    if usual or numbers or not whole or (roles and not halves):
        way = "as one column" if one else "as columns parted by spaces"
        reader.doubt(
            "separator",
            f'it was read {way}. To confirm or change that, set {key}.separator: to " " if '
            'spaces part its columns, and to "," if they are within its names.',
        )
    return one


def _grids(
    reader: Reader, blocks: Iterator[tuple[int, str]], separator: str
) -> Iterator[pl.DataFrame]:
    rest = ""
    for line, text in blocks:
        grid, rest = _split(reader, line - rest.count("\n"), rest + text, separator)
        opened = line + text.count("\n") - rest.count("\n")
        yield grid
    if rest:
        raise reader.error('a value opens with " and never closes. Add the other ".', opened)


def _split(reader: Reader, first: int, text: str, separator: str) -> tuple[pl.DataFrame, str]:
    """The rows of a block, and the last lines if they end inside quotes."""
    lines = reader.lines(first, text)
    line = pl.col("text")
    if separator == " ":
        # A header may be written as a comment.
        line = line.str.replace_all(r"\s{2,}|\t", " ").str.strip_chars().str.replace("^# ", "#")
        lines, line = lines.with_columns(line), pl.col("text")
    if (
        '"' not in text
        or not lines["text"].str.contains(f'(^|{pl.escape_regex(separator)}) *"').any()
    ):
        return lines.select("line", cells=line.str.split(separator)), ""
    if len(separator) > 1:
        text, separator = text.replace(separator, "\x1f"), "\x1f"
    if '" ' in text and separator != " ":
        text = re.sub(rf'" ++(?={re.escape(separator)}|\n)', '"', text)
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    numbers, joined, done, rest = [], [], 0, ""
    try:
        for row in rows:
            numbers.append(first + done)
            joined.append("\x1e".join(row))
            done = rows.line_num
    except csv.Error as error:
        rest = text.split("\n", done)[-1]
        if "end of data" not in str(error) or len(rest) > limits.LINE_LENGTH:
            problem = (
                f'its quotes do not pair up ({error}). Write a " inside quotes as "", or set '
                f"{reader.layout.key}.separator."
            )
            raise reader.error(problem, first + done) from None
    # Splitting again is many times faster than handing over lists.
    cells = pl.Series(joined, dtype=pl.String).str.split("\x1e")
    return pl.DataFrame({"line": pl.Series(numbers, dtype=pl.UInt32), "cells": cells}), rest
