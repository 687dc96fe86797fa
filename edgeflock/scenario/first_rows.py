"""The first rows of each file, as written and as understood, for `edgeflock check` to show."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from edgeflock.model.errors import InputError
from edgeflock.scenario.context import Context, RowRead
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.reading.text import first_lines

SHOWN_ROWS = 3
_LONGEST_LINE = 1000
_NUMBERS = ("latitude", "longitude", "radius", "latency", "cost", "latency_limit")


def first_of(table: InputTable) -> InputTable:
    return table.where(np.arange(len(table)) < SHOWN_ROWS)


def show_rows(
    context: Context, file: File, first: InputTable, understood: Sequence[dict[str, str]]
) -> None:
    """Keeps what was `understood` of the rows of `first`, beside their lines in the file."""
    sources = {source.name: source for source in context.files.found[file.file]}
    names, lines = first.files.to_list(), first.lines.to_list()
    texts = {
        name: first_lines(sources[name], max(lines), file.encoding)
        for name in set(names) & sources.keys()
        if first.unit == "line"
    }
    for row, (name, line) in enumerate(zip(names, lines, strict=True)):
        text = texts.get(name, [])
        written = text[line - 1][:_LONGEST_LINE] if line <= len(text) else None
        context.first_rows[first.key, first.place(row), *understood[row]] = RowRead(
            first.place(row), written, understood[row]
        )


def show_table(context: Context, file: File, table: InputTable) -> InputTable:
    """As `show_rows`, for a table of sites, links, users or items. Returns `table`."""
    first = first_of(table)
    roles = [role for role in first.frame.columns if role not in ("line", "file")]
    columns = {role: _as_understood(first, role) for role in roles}
    rows = [
        {role: value for role, column in columns.items() if (value := column[row])}
        for row in range(len(first))
    ]
    show_rows(context, file, first, rows)
    return table


def _as_understood(table: InputTable, role: str) -> list[str | None]:
    # What cannot be read is refused later, if it is needed at all.
    with suppress(InputError):
        if role in ("size", "capacity"):
            size, share, in_bytes = table.capacities(role)
            if np.isnan(share).all():
                return [show_number(each, " B" * in_bytes) for each in size]
        if role in _NUMBERS:
            return [show_number(each) for each in table.numbers(role, -np.inf)]
    return table.text(role).to_list()


def show_number(value: float, unit: str = "") -> str | None:
    return None if np.isnan(value) else f"{value:.15g}{unit}"
