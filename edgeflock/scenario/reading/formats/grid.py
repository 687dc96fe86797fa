"""Rows of cells, from a text file or a sheet: finds the header, and the table below it."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

import polars as pl

from edgeflock.scenario import limits
from edgeflock.scenario.reading.column_sample import NUMBER
from edgeflock.scenario.reading.files import Joined, NotAlike
from edgeflock.scenario.reading.formats.guess import Guess, guess_roles, has_positions
from edgeflock.scenario.reading.inference import Reading
from edgeflock.scenario.reading.layouts import LINKS, NETWORK, REQUESTS, spelling
from edgeflock.scenario.reading.numbers import Notation, decimal_mark
from edgeflock.scenario.reading.reader import Reader
from edgeflock.scenario.reading.request_columns import Values
from edgeflock.scenario.reading.table import InputTable

Sample = list[list[str]]

SAMPLE_ROWS = 200
_HEADER_WITHIN = 30
_REMARK = r"^\s*(#|//|%|```)"
_TOTALS = r"(?i)^((grand )?totals?|sum):?$"
_NAMING = "(id|name|title|url|uri|path|key)$|^(article|video|movie|product|page|city|location)$"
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
    if not all(len(row) == 2 or (len(row) == 3 and _is_number(row[2])) for row in rows):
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
        if best and _has_values(row):
            break
        reading = Reading(reader.recognise(row)) if by_place else reader.matched(row)
        roles, below = reading.roles, sample[at + 1 :]
        if not reader.layout.suffices(roles) or len(roles) <= (best or [0])[0]:
            continue
        # One familiar word does not make a header of a row of data, or of a title.
        if len(roles) < 2 and (any(map(_is_number, row)) or len(row) < usual_width(below)):
            continue
        if not reader.layout.suffices([*roles.keys() - reading.inferred]):
            # Values have words too, as "Toy Story" and "Main Station" do.
            plain = all(re.search(_NAMING, spelling(row[column])[0]) for column in roles.values())
            sure = (
                len(roles) > 1 or (not best and plain) or (not at and any(map(_has_values, below)))
            )
            if not sure or _has_values(row):
                continue
        if not (reader.layout in (LINKS, NETWORK) and _is_link(row, sample)):
            best = len(roles), at
    return best


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(NUMBER, cell))


def _has_values(row: list[str]) -> bool:
    """Whether most of a row's cells are what no heading is: numbers, dates, addresses or paths."""
    return 3 * sum(bool(re.match(r"[-+\[]?\d|/|https?:", cell)) for cell in row) >= max(len(row), 2)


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
    joined = reader.source if isinstance(reader.source, Joined) else None
    if joined and (above or (headings and not joined.same_first_line)):
        raise NotAlike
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
                f"{reader.source.place(short[0], unit)}: it has too few fields. "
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
        return top + 1, sample[top], reader.roles(sample[top], what, _values(sample[top + 1 :]))
    limits.at_most(limits.COLUMNS, width, "columns", reader.source.name)
    bare, places = f"{what}, no header", [f"column {column + 1}" for column in range(width)]
    rows = [row for row in sample[top:] if len(row) == width]
    if given:
        return top, None, reader.roles(places, bare, _values(rows))
    while rows and not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    roles, doubt = guess_roles(reader.layout, rows, separator) if rows else Guess({})
    if roles and (reader.layout is REQUESTS or not _has_sections(sample)):
        order = json.dumps([{at: r for r, at in roles.items()}.get(at, "") for at in range(width)])
        if doubt:
            reader.doubt(
                "item",
                f"it has no header, and its columns were taken for {order}, though {doubt}. To "
                f"confirm or change that, set {reader.layout.key}.columns to such a list.",
            )
        reader.describe(bare)
        return top, None, roles
    if reader.layout is REQUESTS and rows:
        # A log in an unknown layout, or with headings in another language, shows by its values.
        headed = reader.options.header is None and not re.search(r"[\d/]", "".join(sample[top]))
        headings, values = sample[top] if headed else places, _values(rows[headed:])
        if reader.matched(headings, values).roles.keys() >= {"item", "time"}:
            roles = reader.roles(headings, what if headed else bare, values)
            return top + headed, headings if headed else None, roles
    raise reader.unrecognised(sample[top], has_positions(rows))


def _values(rows: Sample) -> Values:
    rows = [row for row in rows if len(row) > 1 or not re.match(_REMARK, row[0])]
    rows = [row for row in rows if not re.match(_TOTALS, row[0])]
    return lambda at: [row[at] if at < len(row) else None for row in rows]


def _has_sections(sample: Sample) -> bool:
    """Whether it has lines such as "[nodes]" or "*Edges", and so is more than one table."""
    return any(
        re.fullmatch(r"\[(?!links\]|edges\])[\w ]+\]|\*\w+( \d+)?", " ".join(row)) for row in sample
    )


def _body(
    reader: Reader, grid: pl.DataFrame, header: list[str] | None, width: int, separator: str | None
) -> pl.DataFrame:
    """The rows that hold data. The others are counted, and one that is too wide is refused."""
    cells = pl.col("cells")
    first, unit = cells.list.first().str.strip_chars(), "line" if separator else "row"
    starts = reader.source.starts if isinstance(reader.source, Joined) else ()
    last = (pl.col("line") == pl.col("line").max()) | (pl.col("line") + 1).is_in(starts)
    others = {
        "comments": first.str.contains(_REMARK)
        & ((cells.list.len() != width) | (separator == " ") | (first == "```")),
        "rows of totals": last & first.str.contains(_TOTALS),
    }
    if header:
        grid = grid.filter(~pl.col("line").is_in(starts)) if starts else grid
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
