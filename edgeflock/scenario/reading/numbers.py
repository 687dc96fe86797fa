"""Numbers as people write them: with a decimal point or comma, and marks between thousands."""

from dataclasses import dataclass

import polars as pl

BLANKS = ("-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n")

_GROUP = r"^[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}}){times}"
_EITHER = _GROUP.format(mark=".,", times="$")


@dataclass(frozen=True)
class Notation:
    decimal: str | None = None
    """The mark that starts a fraction, if the scenario says."""
    usual: str | None = "."
    """The mark to assume in 1.234 or 1,234 when nothing else tells; None if it may be either."""

    def read(self, text: pl.Series, *, grouped: bool = True) -> tuple[pl.Series, pl.Series]:
        """The numbers, null where there is none, and the cells that could be read in two ways.

        `grouped` is whether the column may reach thousands at all.
        """
        values = text.cast(pl.Float64, strict=False)
        unsure = pl.repeat(False, len(text), eager=True)
        marks = "," if (self.decimal or self.usual) == "." else "[.,]"
        if not text.str.contains(rf"{marks}|[\s'’−]").any():
            return values, unsure
        text = text.str.replace("−", "-", literal=True)
        spaced = text.str.contains(_GROUP.format(mark=r"\s'’", times=r"+(?:[.,]\d+)?$"))
        text = text.str.replace_all(r"[\s'’]", "").zip_with(spaced.fill_null(False), text)
        either = text.str.contains(_EITHER).fill_null(False) & grouped
        decimal = self.decimal or decimal_mark(text, grouped)
        if decimal is None:
            decimal = self.usual or "."
            unsure = either & (text.str.contains(",") | (self.usual is None))
        group = "," if decimal == "." else "."
        in_groups = text.str.contains(_GROUP.format(mark=group, times=rf"+(?:[{decimal}]\d+)?$"))
        plain = text.str.replace_all(group, "", literal=True)
        values = plain.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        stray = text.str.contains(group, literal=True) & ~in_groups
        return values.set(stray.fill_null(False), None), unsure


def decimal_mark(text: pl.Series, grouped: bool = True) -> str | None:
    """The decimal mark that the first telling cell shows."""
    telling = text.str.contains(r"^[\d\s.,+-]*[.,]\d+(?:[eE][+-]?\d+)?$")
    telling &= ~(text.str.contains(_EITHER) & grouped)
    for cell in text.filter(telling).head(1):
        mark = max(".,", key=cell.rfind)
        # A mark that comes twice parts thousands.
        return mark if cell.count(mark) == 1 else ".,".replace(mark, "")
    return None
