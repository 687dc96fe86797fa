"""`edgeflock report`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.model.printable import printable, printable_errors


class FigureForm(StrEnum):
    pdf = "pdf"
    svg = "svg"
    png = "png"


class TableForm(StrEnum):
    latex = "latex"
    markdown = "markdown"


def command(
    folder: Annotated[
        Path, Argument(metavar="RUN_DIR", help="The folder of a finished run or sweep.")
    ],
    figures: Annotated[
        list[FigureForm] | None, Option(help="Also write each figure to figures/. Repeatable.")
    ] = None,
    table: Annotated[
        list[TableForm] | None, Option(help="Also write table.tex or table.md. Repeatable.")
    ] = None,
) -> None:
    """Write report.html again, and figures and tables for a paper.

    \b
    Example:
      edgeflock report runs/first --figures pdf --table latex
    """
    from edgeflock.report import write_report

    with printable_errors():
        written = write_report(folder, dict.fromkeys(figures or ()), dict.fromkeys(table or ()))
    for path in written:
        print(printable(str(path)))
