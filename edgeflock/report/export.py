"""Writes a report's table as LaTeX or Markdown, and its figures as files."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from edgeflock.model.printable import printable
from edgeflock.records.storage import replacing, writing
from edgeflock.report.charts.still_map import still_map
from edgeflock.report.content import ReportContent
from edgeflock.report.table import TextTable

_LATEX = str.maketrans(
    {char: f"\\{char}" for char in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "±": r"$\pm$",
    }
    # After the `\\` that ends the row before, a bracket or star would be read as its argument.
    | {char: f"{{{char}}}" for char in "[*"}
)


def export(
    content: ReportContent, folder: Path, figures: Iterable[str], tables: Iterable[str]
) -> Iterator[Path]:
    """Writes the files, and yields each once it is whole."""
    charts = content.charts + ([still_map(content.site_map)] if content.site_map else [])
    for form in figures:
        for chart in charts:
            yield save(folder / "figures" / f"{chart.name}.{form}", chart.saved(form))
    for form in tables:
        name, write = _TABLES[form]
        yield save(folder / name, write(content.table, content.findings.notes).encode())


def save(path: Path, content: bytes) -> Path:
    with writing(path):
        path.parent.mkdir(exist_ok=True)
    with replacing(path) as file:
        file.write(content)
    return path


def latex(table: TextTable, notes: Sequence[str]) -> str:
    """A `tabular` for the booktabs package, with the notes as comments."""

    def line(cells: Iterable[str], bold: bool = False) -> str:
        texts = (re.sub("-(?=-)", "-{}", printable(cell).translate(_LATEX)) for cell in cells)
        texts = (
            re.sub("^-", "$-$", text) if column.numeric else text
            for column, text in zip(table.columns, texts, strict=True)
        )
        return " & ".join(rf"\textbf{{{text}}}" if bold else text for text in texts) + r" \\"

    alignment = "".join("r" if column.numeric else "l" for column in table.columns)
    lines = [f"% {printable(note).translate(_LATEX)}" for note in notes]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    lines += [line(column.title for column in table.columns), r"\midrule"]
    for number, row in enumerate(table.rows):
        lines += [r"\addlinespace"] * (number in table.breaks) + [line(row, table.best[number])]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def markdown(table: TextTable, notes: Sequence[str]) -> str:
    def text(cell: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~$&#@]", r"\\\g<0>", printable(cell))

    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    lines = [line(text(column.title) for column in table.columns)]
    lines.append(line("---:" if column.numeric else ":---" for column in table.columns))
    for row, best in zip(table.rows, table.best, strict=True):
        lines.append(line(f"**{text(cell).strip()}**" if best else text(cell) for cell in row))
    return "\n".join([*lines, *(f"\n{text(note)}" for note in notes), ""])


_TABLES: dict[str, tuple[str, Callable[[TextTable, Sequence[str]], str]]] = {
    "latex": ("table.tex", latex),
    "markdown": ("table.md", markdown),
}
