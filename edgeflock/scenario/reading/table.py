"""Rows of a file, with columns known by their role. Whatever is wrong is named by its line."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from edgeflock.model import units
from edgeflock.model.arrays import Bools, Floats, Ints, floats, ints
from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario.reading.layouts import SECOND_WORDS
from edgeflock.scenario.reading.numbers import BLANKS, Notation


class BadValue(InputError):
    """A cell cannot be read in the role that its column was given."""

    role = ""


def numbered(prefix: str, count: int) -> pl.Series:
    return prefix + pl.int_range(count, eager=True).cast(pl.String)


def positions_in(names: pl.Series, known: pl.Series) -> Ints:
    """Where each of `names` stands in `known`, which has no repeats; -1 where it does not."""
    index = known.to_frame("name").with_row_index()
    found = names.to_frame("name").join(index, on="name", how="left", maintain_order="left")
    return ints(found["index"].cast(pl.Int64).fill_null(-1).to_numpy())


@dataclass(frozen=True, eq=False)
class InputTable:
    name: str
    frame: pl.DataFrame
    """A column for each role that the file fills, null where blank; each row's `line`; and
    its `file`, if there are several."""
    key: str = ""
    """The scenario key that names the file."""
    notation: Notation = field(default_factory=Notation)
    unit: str = "line"
    scales: dict[str, float] = field(default_factory=dict)
    """Bytes, metres or seconds, for each role whose heading gives a unit."""

    @classmethod
    def blank(cls, rows: int) -> Self:
        return cls("the generator", pl.DataFrame({"line": np.arange(rows)}))

    @classmethod
    def of_positions(cls, position: Floats) -> Self:
        table = cls.blank(len(position))
        frame = table.frame.with_columns(latitude=position[:, 0], longitude=position[:, 1])
        return replace(table, frame=frame)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, role: str) -> bool:
        return role in self.frame.columns

    @property
    def lines(self) -> pl.Series:
        return self.frame["line"].cast(pl.Int64)

    @property
    def files(self) -> pl.Series:
        """The name of each row's file."""
        return self.frame["file"] if "file" in self else pl.repeat(self.name, len(self), eager=True)

    def place(self, row: int | np.integer) -> str:
        """Where a row is, as messages name it."""
        name = self.frame["file"][int(row)] if "file" in self else self.name
        return f"{name}, {self.unit} {self.frame['line'][int(row)]}"

    def where(self, keep: Bools) -> Self:
        return self if keep.all() else replace(self, frame=self.frame.filter(keep))

    def refuse(self, wrong: Bools | pl.Series, role: str, problem: str) -> None:
        """Raises for the first `wrong` row, if there is one."""
        if wrong.any():
            row = int(np.argmax(np.asarray(wrong)))
            value = self.text(role)[row]
            shown = "" if value is None else f" {value[:100]!r}"
            error = BadValue(f"{self.place(row)}: the {role}{shown} {problem}")
            error.role = role
            raise error

    def require(self, *roles: str) -> None:
        for role in roles:
            self.refuse(self.text(role).is_null(), role, "is missing. Fill it in, or drop the row.")

    def text(self, role: str) -> pl.Series:
        if role not in self:
            return pl.Series(role, [], pl.String).extend_constant(None, len(self))
        column = self.frame[role]
        if column.dtype.is_float():
            # Spreadsheets and data frames turn whole-number ids into reals.
            return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
        return column.cast(pl.String)

    def names(self, prefix: str) -> pl.Series:
        """The `id` column, in which none may repeat; without one, the rows' numbers."""
        if "id" not in self:
            return numbered(prefix, len(self))
        self.require("id")
        names = self.text("id")
        self.refuse(~names.is_first_distinct(), "id", "is used twice. Give each row its own.")
        return names

    def find(self, role: str, known: pl.Series) -> Ints:
        return positions_in(self.text(role), known)

    def lookup(self, role: str, known: pl.Series, what: str) -> None:
        """Refuses any name that is not `known`."""
        stray = (self.find(role, known) < 0) & self.text(role).is_not_null().to_numpy()
        if stray.any():
            cure = suggest(self.text(role)[int(stray.argmax())], known.head(5000))
            self.refuse(stray, role, f"is not a known {what}. {cure}")

    def numbers(self, role: str, least: float = 0, most: float = np.inf) -> Floats:
        """NaN where blank."""
        if role not in self:
            return np.full(len(self), np.nan)
        column = self.frame[role]
        column = column if column.dtype.is_numeric() else self._parsed(role, self.text(role))
        return self._within(role, column, least, most) * self.scales.get(role, 1)

    def blanks(self, **instead: str) -> list[str]:
        """A warning for each of these columns that has gaps, with what is done about them."""
        gaps = {role: np.isnan(self.numbers(role, -1e30)) for role in instead if role in self}
        return [
            f"{self.place(gap.argmax())}: the {role} is blank. "
            f"Such rows, {gap.sum():,} in all, {instead[role]}."
            for role, gap in gaps.items()
            if gap.any()
        ]

    def all_blank(self, role: str) -> list[str]:
        """A warning if the column is there and has no value, as a failed export leaves it."""
        empty = role in self and self.text(role).is_null().all()
        return [f"{self.name}: the {role} column has no values, and is not used."] * empty

    def whole_numbers(self, role: str, most: int) -> Ints:
        values = self.numbers(role, most=most)
        self.refuse(np.isnan(values), role, "is missing. Fill it in, or drop the row.")
        self.refuse(values % 1 != 0, role, "is not a whole number. Round it.")
        return ints(values)

    def positions(self) -> Floats:
        latitude, longitude = (
            self.numbers("latitude", -90, 90),
            self.numbers("longitude", -180, 360),
        )
        return np.column_stack((latitude, longitude))

    def sizes(self, role: str) -> tuple[Floats, bool]:
        """NaN where blank, and whether any has a unit, which makes them bytes."""
        size, share, has_unit = self.capacities(role)
        self.refuse(~np.isnan(share), role, "is a share. Write a number, or a size such as 2MB.")
        return size, has_unit

    def capacities(self, role: str) -> tuple[Floats, Floats, bool]:
        """As `sizes`, with the cells that are percentages set apart as shares."""
        scale, nothing = self.scales.get(role, 1), np.full(len(self), np.nan)
        textual = role in self and not self.frame[role].dtype.is_numeric()
        if not textual or not self.text(role).str.contains(r"\d\s*[a-zA-Z%]+$").any():
            return self.numbers(role), nothing, role in self.scales
        parts = self.text(role).str.extract_groups(r"(?s)^(.*\d)\s*([a-zA-Z%]+)$").struct.unnest()
        number, unit = parts["1"].fill_null(self.text(role)), parts["2"].str.to_lowercase()
        known = unit.is_in([*units.BYTES, "%"]).fill_null(True)
        self.refuse(~known, role, "has an unknown unit. Use B, kB, MB, GB, KiB, MiB or GiB.")
        values = self._within(role, self._parsed(role, number), 0, np.inf)
        factor = unit.replace_strict(units.BYTES, default=scale, return_dtype=pl.Float64).to_numpy()
        percent = (unit == "%").fill_null(False).to_numpy()
        has_unit = role in self.scales or bool((unit != "%").any())
        size, share = np.where(percent, np.nan, values * factor), values / 100
        return size, np.where(percent, share, np.nan), has_unit

    def durations(self, role: str) -> Floats:
        """Seconds; NaN where blank or negative, as logs write a length that they do not know."""
        cure = f'Write seconds, or a length such as 5m; or set {self.key}.columns.{role} to "".'
        values = self._measured(role, lambda unit: SECOND_WORDS.get(unit.lower()), 1, cure)
        return np.where(values < 0, np.nan, values)

    def bandwidths(self, role: str) -> Floats:
        """Bytes a second; NaN where blank."""
        cure = (
            f"Write it as 100Mb/s, head the column {role}_mbps, or to leave it out set "
            f'{self.key}.columns.{role} to "".'
        )
        values = self._measured(role, units.rate_unit, np.nan, cure)
        self.refuse(values <= 0, role, "is not above 0. Mend it, or leave it blank.")
        return values

    def _measured(
        self, role: str, unit_of: Callable[[str], float | None], plain: float, cure: str
    ) -> Floats:
        """Numbers that each have a unit, or else the heading's, or else the unit `plain`."""
        if role not in self:
            return np.full(len(self), np.nan)
        text = self.text(role)
        endless = text.str.to_lowercase().is_in(units.ENDLESS).fill_null(False)
        parts = text.str.extract_groups(r"^(.*\d)\s*([a-zA-Z/]+)$").struct.unnest()
        known = {unit: unit_of(unit) or np.nan for unit in parts["2"].drop_nulls().unique()}
        default = self.scales.get(role, plain)
        factor = parts["2"].replace_strict(known, default=default, return_dtype=pl.Float64)
        number = parts["1"].fill_null(text).set(endless, None)
        values = self._parsed(role, number).fill_nan(None)
        unknown = values.is_not_null() & factor.is_nan()
        self.refuse(unknown, role, f"has no known unit. {cure}")
        return np.where(endless, np.inf, floats((values * factor).to_numpy()))

    def _parsed(self, role: str, text: pl.Series) -> pl.Series:
        values, unsure = self.notation.read(text, grouped=role not in ("latitude", "longitude"))
        cure = f'Set {self.key}.decimal to "." or ",", whichever starts the fraction.'
        self.refuse(unsure, role, f"may hold a fraction or thousands. {cure}")
        if values.null_count() > text.null_count():
            wrong = values.is_null() & ~text.str.to_lowercase().is_in(BLANKS).fill_null(True)
            self.refuse(wrong, role, "is not a number. Mend it, or leave it blank.")
        return values

    def _within(self, role: str, column: pl.Series, least: float, most: float) -> Floats:
        values = floats(column.cast(pl.Float64).to_numpy(writable=True))
        span = f"of {least:g} or more" if np.isinf(most) else f"from {least:,} to {most:,}"
        wrong = (values < least) | (values > min(most, 1e30))
        self.refuse(wrong, role, f"is out of range. Write a finite number {span}.")
        return values
