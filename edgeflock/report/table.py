"""A table of written values, which the terminal, the page, LaTeX and Markdown all show."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[str]
    meaning: str = ""
    numeric: bool = True


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    best: list[bool]
    """For each row, whether it has the best score."""

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))
