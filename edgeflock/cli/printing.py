"""Tables, text and warnings, for the terminal."""

import sys
from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import TYPE_CHECKING

from rich.cells import cell_len

from edgeflock.model.printable import printable

if TYPE_CHECKING:
    from edgeflock.report.table import TextTable
    from edgeflock.scenario import Scenario


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int) -> None:
    """The first `left` columns are text, and the rest figures. No figure is ever cut to fit."""
    table = [[printable(text) for text in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    for row in (table[0], ["-" * width for width in widths], *table[1:]):
        gaps = [" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True)]
        cells = [text + gaps[i] if i < left else gaps[i] + text for i, text in enumerate(row)]
        say("  ".join(cells).rstrip())


def print_findings(table: "TextTable", answer: Iterable[str], notes: Iterable[str]) -> None:
    """A report's table, its answer and its notes."""
    left = next((at for at, column in enumerate(table.columns) if column.numeric), 0)
    print_table([column.title for column in table.columns], table.rows, left)
    for sentences in (answer, notes):
        say("")
        for sentence in sentences:
            say(fill(printable(sentence), 80, break_long_words=False, break_on_hyphens=False))


def say(text: str) -> None:
    """Prints also where the output's encoding lacks some of the characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def show_assumed(source: str, scenario: "Scenario") -> None:
    """Prints the scenario that was assumed, if `source` names logs and no scenario."""
    from edgeflock.scenario.assumed import as_toml, logs_named

    if logs_named(source):
        sites = scenario.world.sites
        lines = [
            f"# No scenario was given, so this one is assumed, with {sites:,} sites. Its links are",
            "# generated. Change it with --set, or save it as a .toml file and edit that.",
            *as_toml(scenario).splitlines(),
        ]
        print("\n".join(map(printable, lines)), end="\n\n", file=sys.stderr)


def warn(*warnings: str) -> None:
    for warning in warnings:
        print("warning:", "\n".join(map(printable, warning.splitlines())), file=sys.stderr)
