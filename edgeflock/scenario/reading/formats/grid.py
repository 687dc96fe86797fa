"""Rows of cells, from a text file or a sheet: finds the header, and the table below it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

import polars as pl

from edgeflock.scenario import limits
from edgeflock.scenario.reading.formats.guess import NUMBER, guess_roles
from edgeflock.scenario.reading.layouts import LINKS, NETWORK
from edgeflock.scenario.reading.numbers import Notation, decimal_mark
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.table import InputTable

Sample = list[list[str]]

SAMPLE_ROWS = 200
_HEADER_WITHIN = 30
_REMARK = r"^\s*(#|//|%|```)"
_MEASURES = {"size", "capacity", "count", "radius", "latitude", "longitude", "latency", "cost"}


def sample_of(grid: pl.DataFrame) -> Sample:
    rows = grid["cells"].head(SAMPLE_ROWS).list.head(limits.COLUMNS + 1).to_list()
    return [[(cell or "").strip() for cell in row] for row in rows]


def usual_width(sample: Sample) -> int:
    widths = Counter(len(row) for row in sample if not re.match(_REMARK, row[0]))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_link_list(sample: Sample) -> bool:
    """Whether each row is two names and perhaps a number, and some name is at both ends."""
    rows = [row for row in sample if not re.match(_REMARK, row[0])]
    if not all(len(row) == 2 or (len(row) == 3 and NUMBER.fullmatch(row[2])) for row in rows):
        return False
    return bool({row[0] for row in rows} & {row[1] for row in rows})


def _by_name(reader: Reader) -> bool:
    """Whether the scenario's `columns` names some heading, and does not only count columns."""
    given = reader.options.columns
    listed = given.values() if isinstance(given, dict) else ()
    columns = (at for each in listed for at in (each if isinstance(each, list) else [each]))
    return any(isinstance(at, str) and at for at in columns)


def find_header(reader: Reader, sample: Sample) -> tuple[int, int] | None:
    """How many roles the likeliest header names, and its row."""
    given = reader.options.columns
    by_place = isinstance(given, list) or (
        given and "" not in given.values() and not _by_name(reader)
    )
    best = None
    for at, row in enumerate(sample[:_HEADER_WITHIN] if reader.options.header is not False else ()):
        roles = reader.recognise(row) if by_place else reader.matched(row)
        numbers = any(NUMBER.fullmatch(cell) for cell in row)
        # One familiar word does not make a header of a row of data, or of a title.
        lone = len(roles) < 2 and (numbers or len(row) < usual_width(sample[at + 1 :]))
        better = reader.layout.suffices(roles) and not lone and len(roles) > (best or [0])[0]
        if better and not (reader.layout in (LINKS, NETWORK) and _is_link(row, sample)):
            best = len(roles), at
    return best


def _is_link(row: list[str], sample: Sample) -> bool:
    """Whether a row that could be a header joins sites with names such as "edge" or "source"."""
    names = {name for other in sample if other != row for name in other[:2]}
    return names.issuperset(row[:2]) and is_link_list(sample)


def read_grid(
    reader: Reader, grids: Iterable[pl.DataFrame], what: str, separator: str | None
) -> Iterator[InputTable]:
    """Each grid has the `line` and the `cells` of some rows. A sheet has no `separator`."""
    filled = (grid.filter(pl.col("cells").list.join("").str.contains(r"\S")) for grid in grids)
    filled = (grid for grid in filled if len(grid))
    if (first := next(filled, None)) is None:
        return
    sample, unit = sample_of(first), "line" if separator else "row"
    top, headings, roles = _heading(reader, sample, what, separator)
    above = top - (headings is not None)
    reader.leave_out(first["line"].head(above), "rows above the table", unit)
    named = {role: headings[at] if headings else f"column {at + 1}" for role, at in roles.items()}
    width = len(headings) if headings else usual_width(sample)
    measured = [column for role, column in roles.items() if role in _MEASURES]
    cells = [row[column] for row in sample[top:] for column in measured if column < len(row)]
    mark = reader.options.decimal or decimal_mark(pl.Series(cells, dtype=pl.String))
    notation = Notation(mark, None if separator == ";" else ".")
    for grid in chain([first.slice(top)], filled):
        grid = _body(reader, grid, headings, width, separator)
        if short := grid.filter(pl.col("cells").list.len() <= max(roles.values()))[
            "line"
        ].to_list():
            reader.context.warnings.append(
                f"{reader.source.name}, {unit} {short[0]}: it has too few fields. "
                f"The last ones of {len(short):,} such rows were taken as blank."
            )
        cell = pl.col("cells").list.get
        columns = {role: cell(column, null_on_oob=True) for role, column in roles.items()}
        yield reader.table(grid.select("line", **columns), named, unit, notation)


def _heading(
    reader: Reader, sample: Sample, what: str, separator: str | None
) -> tuple[int, list[str] | None, dict[str, int]]:
    """The first row of data, the header if there is one, and the column of each role."""
    width, found = usual_width(sample), find_header(reader, sample)
    full = (at for at, row in enumerate(sample) if len(row) == width <= 2 * sum(map(bool, row)) + 1)
    top = next((at for at in full if not re.match(_REMARK, sample[at][0])), 0)
    given = reader.options.columns
    if found or reader.options.header or _by_name(reader):
        top = found[1] if found else top
        body = sample[top + 1 :]
        roles = reader.roles(sample[top], what, lambda at: [*(r[at] for r in body if at < len(r))])
        return top + 1, sample[top], roles
    limits.at_most(limits.COLUMNS, width, "columns", reader.source.name)
    what, places = f"{what}, no header", [f"column {column + 1}" for column in range(width)]
    if given:
        return top, None, reader.roles(places, what)
    rows = [row for row in sample[top:] if len(row) == width]
    while rows and not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    if not rows or not (roles := guess_roles(reader.layout, rows, separator)):
        raise reader.unrecognised(sample[top])
    reader.describe(what)
    return top, None, roles


def _body(
    reader: Reader, grid: pl.DataFrame, header: list[str] | None, width: int, separator: str | None
) -> pl.DataFrame:
    """The rows that hold data. The others are counted, and one that is too wide is refused."""
    cells = pl.col("cells")
    first, unit = cells.list.first().str.strip_chars(), "line" if separator else "row"
    last = pl.col("line") == pl.col("line").max()
    others = {
        "comments": first.str.contains(_REMARK)
        & ((cells.list.len() != width) | (separator == " ")),
        "rows of totals": last & first.str.contains(r"(?i)^((grand )?totals?|sum):?$"),
    }
    if header:
        alike = [
            cells.list.get(column, null_on_oob=True).fill_null("").str.strip_chars() == heading
            for column, heading in enumerate(header[:3])
        ]
        others["repeats of the header"] = pl.all_horizontal(alike)
    for why, test in others.items():
        if (hit := grid.select(test.fill_null(False)).to_series()).any():
            reader.leave_out(grid["line"].filter(hit), why, unit)
            grid = grid.filter(~hit)
    wide = grid.filter(cells.list.len() > width)
    wide = wide.filter(cells.list.slice(width).list.join("").str.contains(r"\S"))
    if len(wide):
        raise reader.error(
            f"it has {len(wide['cells'][0])} fields where the table has {width}. "
            f'Put "quotes" round a value that holds {separator!r}.',
            wide["line"][0],
        )
    return grid
