"""One file being read as one kind of table: what every format's reader starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain

import polars as pl

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.files import Source
from edgeflock.scenario.reading.layouts import Layout, scale, spelling
from edgeflock.scenario.reading.numbers import Notation
from edgeflock.scenario.reading.table import Table
from edgeflock.scenario.reading.text import Decoder, decode, unpacked, whole


@dataclass(frozen=True)
class Reader:
    context: Context
    source: Source
    options: File
    layout: Layout

    def note(self, text: str) -> None:
        self.context.notes.append(f"{self.options.file}: {text}")

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.source.name}{f', line {line}' * bool(line)}: {problem}")

    def leave_out(self, lines: pl.Series, why: str, unit: str = "line") -> None:
        if len(lines):
            first = f"{self.source.name}, {unit} {lines[0]}"
            self.context.leave_out(self.options.file, why, len(lines), first)

    def text(self) -> str:
        try:
            return decode(whole(self.source), self.options.encoding)
        except UnicodeError as error:
            raise self._undecodable(error) from None

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines of text, each block with the number of its first."""
        blocks = unpacked(self.source)
        head = next(blocks, b"")
        decoder = Decoder(head, self.options.encoding)
        for block in chain([head], blocks, [None]):
            line = decoder.line
            try:
                text = decoder.lines(block or b"", final=block is None)
            except UnicodeError as error:
                raise self._undecodable(error) from None
            self._short(decoder.unfinished, decoder.line)
            if text:
                yield line, text
        if decoder.guessed_at:
            self.context.guesses.append(
                f"{self.source.name}, line {decoder.guessed_at}: this is not UTF-8, and was read "
                f"as Windows-1252. If that is wrong, set {self.layout.key}.encoding, as in "
                '"cp1251".'
            )

    def lines(self, first: int, text: str) -> pl.DataFrame:
        """The `line` and `text` of each line of a block that is not blank."""
        lines = pl.Series("text", [text]).str.split("\n").explode().to_frame()
        lines = lines.with_row_index("line", first).filter(pl.col("text").str.contains(r"\S"))
        if len(lines):
            longest = int(lines["text"].str.len_bytes().arg_max() or 0)
            self._short(len(lines["text"][longest]), lines["line"][longest])
        return lines

    def _short(self, length: int, line: int) -> None:
        place, cure = f"{self.source.name}, line {line}", "Is it a table, with a row on each line?"
        limits.at_most(limits.LINE_LENGTH, length, "characters in one line", place, cure)

    def _undecodable(self, error: UnicodeError) -> InputError:
        return self.error(f"{error}. Save it as UTF-8, or mend {self.layout.key}.encoding.")

    def matched(self, headings: Sequence[str]) -> dict[str, int]:
        """The column of each role, by the scenario's `columns` and then by the usual headings."""
        given = self.options.columns or {}
        if isinstance(given, list):
            return {role: column for column, role in enumerate(given) if role}
        spellings = [spelling(heading)[0] for heading in headings]
        mapped = {}
        for role, heading in given.items():
            if isinstance(heading, int):
                mapped[role] = heading - 1
            elif heading in headings and heading:
                mapped[role] = headings.index(heading)
            elif spelling(heading)[0] in spellings and heading:
                mapped[role] = spellings.index(spelling(heading)[0])
        free = ["" if at in mapped.values() else name for at, name in enumerate(headings)]
        usual = self.layout.recognise(free)
        return {role: column for role, column in usual.items() if role not in given} | mapped

    def roles(self, headings: Sequence[str], what: str) -> dict[str, int]:
        """As `matched`, but refuses what is not enough, and reports what was understood."""
        limits.at_most(limits.COLUMNS, len(headings), "columns", self.source.name)
        roles, given = self.matched(headings), self.options.columns
        for role, heading in given.items() if isinstance(given, dict) else ():
            if heading and role not in roles:
                cure = suggest(str(heading), headings)
                raise self.error(f"{self.layout.key}.columns names {heading!r}, not there. {cure}")
        if max(roles.values(), default=0) >= len(headings) > 0:
            raise self.error(
                f"it has only {len(headings)} columns. Mend {self.layout.key}.columns."
            )
        if not self.layout.suffices(roles):
            raise self.unrecognised(headings)
        spare = [name for at, name in enumerate(headings) if name and at not in roles.values()]
        for role, column in roles.items():
            if spelling(headings[column]) in map(spelling, spare) and role not in (given or ()):
                raise self.error(f"two columns are headed {headings[column]!r}. Rename one.")
        absent = [
            role for role in self.layout.roles if role not in roles and role not in (given or ())
        ]
        for name in spare:
            for role in get_close_matches(spelling(name)[0], absent, 1, 0.8):
                self.context.warnings.append(
                    f"{self.options.file}: the column {name!r} is not used. If it is the {role}, "
                    f"rename it or set {self.layout.key}.columns.{role}."
                )
        self.describe(what, roles, headings, spare)
        return roles

    def describe(
        self, what: str, roles: dict[str, int], headings: Sequence[str], spare: Sequence[str]
    ) -> None:
        used = [
            role if headings[column].lower() == role else f"{role} = {headings[column]}"
            for role, column in sorted(roles.items(), key=lambda pair: pair[1])
        ]
        unused = (
            f"; not used: {', '.join(spare[:12])}{', ...' * (len(spare) > 12)}" if spare else ""
        )
        self.note(f"{what} with {', '.join(used)}{unused}")

    def unrecognised(self, headings: Sequence[str]) -> InputError:
        key, needs = self.layout.key, " or ".join(map(" and ".join, self.layout.needs))
        role = self.layout.needs[0][0]
        return self.error(
            f"no column is headed {needs}. It begins {list(headings[:12])}. Say which is which "
            f'with {key}.columns: {{{role} = "its heading"}}, or without a header a list in order, '
            f'of {", ".join(self.layout.roles)} and "" to skip one.'
        )

    def table(
        self,
        frame: pl.DataFrame,
        headings: dict[str, str] | None = None,
        unit: str = "line",
        notation: Notation | None = None,
    ) -> Table:
        """`frame` has `line` and a column for each role; `headings` may give the roles' units."""
        scales = {role: scale(role, heading) for role, heading in (headings or {}).items()}
        return Table(
            self.source.name,
            frame.with_columns(pl.col(pl.String).str.strip_chars().replace("", None)),
            self.layout.key,
            notation or Notation(self.options.decimal),
            unit,
            {role: factor for role, factor in scales.items() if factor},
        )

    def named(self, frame: pl.DataFrame, what: str, first: int | pl.Series, unit: str) -> Table:
        """The table of a format whose columns have names of their own."""
        roles = self.roles(frame.columns, what)
        headings = {role: frame.columns[column] for role, column in roles.items()}
        for heading in headings.values():
            if frame[heading].dtype.is_nested() or frame[heading].dtype in (pl.Binary, pl.Object):
                raise self.error(f"{heading!r} is of type {frame[heading].dtype}. Make it text.")
        frame = frame.with_columns(pl.col(pl.Duration).dt.total_microseconds() / 1e6)
        line = pl.int_range(len(frame)) + first if isinstance(first, int) else first
        columns = [frame[heading].alias(role) for role, heading in headings.items()]
        return self.table(pl.DataFrame(columns).with_columns(line=line), headings, unit)
