"""A table of written values, which the terminal, the page, LaTeX and Markdown all show."""

from dataclasses import dataclass

from edgeflock.model.printable import printable


@dataclass(frozen=True)
class Column:
    """One column's title and cells, already written as text."""

    title: str
    cells: list[str]
    meaning: str = ""
    numeric: bool = True


@dataclass(frozen=True)
class TextTable:
    """Columns of text, with the policy that each row is about."""

    columns: list[Column]
    policies: list[str]
    """For each row, the policy that it is about."""
    best: list[bool]
    """For each row, whether it has the best score of its group."""
    breaks: frozenset[int] = frozenset()
    """The rows that begin a further group."""

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


def shortened(text: str, longest: int) -> str:
    """Printable, and without its middle if too long: names tend to differ at either end."""
    text = printable(text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
