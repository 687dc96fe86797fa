"""Prints a run's summary as a table in the terminal."""

from collections.abc import Iterator, Mapping
from textwrap import TextWrapper
from typing import Any

from rich.cells import cell_len
from rich.console import Console

from edgeflock.model.printable import printable
from edgeflock.report.run import RunFindings
from edgeflock.report.table import Column, TextTable

_PROSE_WIDTH = 80
_GAP = "  "


def print_summary(summary: Mapping[str, Any]) -> None:
    run = RunFindings(summary)
    console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)
    width = console.width if console.is_terminal else None
    keys = [key for key in run.headline if key != "message_bytes"]
    table = run.table(keys)
    # The page has the decision time too, so it is not worth a second table.
    shorter = run.table(key for key in keys if key != "decide_seconds")
    if len(_blocks(table, width)) > len(_blocks(shorter, width)) == 1:
        table = shorter
    measures = table.columns[2:]
    wrapper = TextWrapper(min(console.width, _PROSE_WIDTH))
    wrapper.break_long_words = wrapper.break_on_hyphens = False

    def show(line: str = "", style: str = "") -> None:
        # A pipe or a file may have an encoding that lacks a label's characters.
        line = line.encode(console.encoding, "backslashreplace").decode(console.encoding)
        console.print(line.rstrip(), style=style)

    def say(text: str, style: str = "", indent: str = "") -> None:
        wrapper.subsequent_indent = indent
        for line in wrapper.wrap(printable(text)):
            show(line, style)

    say(f"{summary['scenario']}: {run.extent}")
    for line, style in _lines(table, width):
        show(line, style)
    show()
    for sentence in run.answer:
        say(sentence, "bold")
    show()
    for note in run.notes:
        say(note)
    if measures:
        show()
        widest = max(len(column.title) for column in measures)
        for column in measures:
            say(f"{column.title:{widest}}{_GAP}{column.meaning}", "dim", " " * widest + _GAP)


def _lines(table: TextTable, width: int | None) -> Iterator[tuple[str, str]]:
    """Lines and their styles. Each kind heads its policies, as a column of kinds would not fit."""
    labels = [f" {printable(label)}" for label in table.policies]
    kinds, first = table.columns[1].cells, _first_width(table)

    def line(start: str, block: list[Column], cells: list[str]) -> str:
        padded = (cell.rjust(_width(column)) for column, cell in zip(block, cells, strict=True))
        return start + " " * (first - cell_len(start)) + _GAP.join(padded)

    for block in _blocks(table, width):
        yield "", ""
        for start, part in (("", 0), ("policy", 2)):
            yield line(start, block, [column.title.rpartition(" ")[part] for column in block]), ""
        yield "-" * len(line("", block, [""] * len(block))), "dim"
        for kind in dict.fromkeys(kinds):
            yield kind, "dim"
            for row in (row for row, of_row in enumerate(kinds) if of_row == kind):
                cells = [column.cells[row] for column in block]
                yield line(labels[row], block, cells), "bold" * table.best[row]


def _first_width(table: TextTable) -> int:
    labels = (f" {printable(label)}" for label in table.policies)
    return max(map(cell_len, [*labels, "decentralized"])) + 1


def _blocks(table: TextTable, width: int | None) -> list[list[Column]]:
    """Columns that do not fit go into a further table below, so that no line wraps."""
    blocks: list[list[Column]] = []
    room, used = None if width is None else width - _first_width(table) + len(_GAP), 0
    for column in table.columns[2:]:
        needed = len(_GAP) + _width(column)
        if not blocks or (room is not None and used + needed > room):
            blocks.append([])
            used = 0
        blocks[-1].append(column)
        used += needed
    return blocks


def _width(column: Column) -> int:
    return max(map(len, [*column.title.rpartition(" "), *column.cells]))
