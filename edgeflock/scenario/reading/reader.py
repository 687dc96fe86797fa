"""One file being read as one kind of table: what every format's reader starts from."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain

import numpy as np
import polars as pl

from edgeflock.model.arrays import random_stream
from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.files import Joined, Source
from edgeflock.scenario.reading.inference import Reading, infer
from edgeflock.scenario.reading.layouts import REQUESTS, SITES, Layout, scale, spelling
from edgeflock.scenario.reading.numbers import BLANKS, Notation
from edgeflock.scenario.reading.request_columns import Values, choose
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.reading.text import Decoder, decode, unpacked, whole

_SAMPLE_ROWS = 200
_POSITION = {"latitude", "longitude"}
_PART = "item part "
"""With a number, the role of each column of an item that has several."""


class UnknownColumns(InputError):
    """A file has no columns that can be told to be the needed ones."""


@dataclass(frozen=True, eq=False)
class Wrapper:
    """What a log shipper put round each of a server's lines."""

    description: str
    inner: pl.Expr
    """The server's line, from the column `text`; null where there is none."""

    def unwrap(self, lines: pl.DataFrame) -> pl.DataFrame:
        return lines.with_columns(text=self.inner.str.strip_chars().fill_null(pl.col("text")))


def spread_sample(frame: pl.DataFrame, rows: int) -> pl.DataFrame:
    """At most `rows` rows, from all over `frame`. They are the same each time."""
    if len(frame) <= rows:
        return frame
    return frame[np.sort(random_stream(0, "sample").choice(len(frame), rows, replace=False))]


def values_of(frame: pl.DataFrame) -> Values:
    sample = spread_sample(frame, _SAMPLE_ROWS)
    return lambda at: [None if value is None else str(value) for value in sample[:, at]]


@dataclass(frozen=True)
class Reader:
    """One file, with its options and the kind of table that it is to give."""

    context: Context
    source: Source
    options: File
    layout: Layout
    wrappers: tuple[Wrapper, ...] = ()
    """What is to be taken off each line, the outermost first."""

    def note(self, text: str) -> None:
        self.context.notes.append(f"{self.options.file}: {text}")

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.source.place(line) if line else self.source.name}: {problem}")

    def leave_out(self, lines: pl.Series, why: str, unit: str = "line") -> None:
        if len(lines):
            first = self.source.place(lines[0], unit)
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
                f"{self.source.place(decoder.guessed_at)}: this is not UTF-8, and was read "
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
        for wrapper in self.wrappers:
            lines = wrapper.unwrap(lines)
        return lines

    def _short(self, length: int, line: int) -> None:
        place, cure = self.source.place(line), "Is it a table, with a row on each line?"
        limits.at_most(limits.LINE_LENGTH, length, "characters in one line", place, cure)

    def _undecodable(self, error: UnicodeError) -> InputError:
        return self.error(f"{error}. Save it as UTF-8, or mend {self.layout.key}.encoding.")

    def matched(self, headings: Sequence[str], values: Values | None = None) -> Reading:
        """The column of each role: by the scenario's `columns`, usual headings or inference."""
        given = self._given()
        spellings = [spelling(heading)[0] for heading in headings]
        mapped = {}
        for role, heading in given.items():
            if isinstance(heading, int):
                mapped[role] = heading - 1
            elif heading in headings and heading:
                mapped[role] = headings.index(heading)
            elif spelling(heading)[0] in spellings and heading:
                mapped[role] = spellings.index(spelling(heading)[0])
        if isinstance(self.options.columns, list):
            return Reading(mapped)
        free = ["" if at in mapped.values() else name for at, name in enumerate(headings)]
        # A user or an item that the scenario names is taken as it stands.
        overruled = {"user": "forwarded", "item": "host"} if self.layout is REQUESTS else {}
        settled = {*given, *(overruled[role] for role in overruled.keys() & given.keys())}
        settled |= {"range_start", "range_end"} if given.get("range") == "" else set()
        usual = self.recognise(free, values)
        roles = {role: at for role, at in usual.items() if role not in settled} | mapped
        if max(roles.values(), default=0) >= len(headings):
            return Reading(roles)
        earlier = {
            role: headings.index(heading)
            for (file, role), heading in self.context.inferred.items()
            if file == self.options.file and heading in free
        }
        return infer(self.layout, headings, roles, values, settled, earlier)

    def recognise(self, headings: Sequence[str], values: Values | None = None) -> dict[str, int]:
        if self.layout is REQUESTS:
            return choose(headings, values, with_pops=not self.context.names_sites)
        return self.layout.recognise(headings)

    def _given(self) -> dict[str, str | int]:
        """The scenario's `columns`, as a heading or a number for each role."""
        columns = self.options.columns or {}
        if isinstance(columns, list):
            return {role: column for column, role in enumerate(columns, 1) if role}
        given: dict[str, str | int] = {}
        for role, headings in columns.items():
            first, *others = headings if isinstance(headings, list) else [headings]
            given |= {role: first} | {f"{_PART}{at}": each for at, each in enumerate(others, 2)}
        return given

    def roles(
        self,
        headings: Sequence[str],
        what: str,
        values: Values | None = None,
        *,
        quiet: bool = False,
    ) -> dict[str, int]:
        """As `matched`, but refuses what is not enough, and reports what was understood.

        `quiet` is for a format whose fields the user did not name, and so need not hear of.
        """
        limits.at_most(limits.COLUMNS, len(headings), "columns", self.source.name)
        reading, given = self.matched(headings, values), self._given()
        roles = reading.roles
        for role, heading in given.items():
            if heading and role not in roles:
                cure = suggest(str(heading), headings)
                raise self.error(f"{self.layout.key}.columns names {heading!r}, not there. {cure}")
        if max(roles.values(), default=0) >= len(headings) > 0:
            raise self.error(
                f"it has only {len(headings)} columns. Mend {self.layout.key}.columns."
            )
        alone = "item" in roles and "item" not in given and "user" not in roles
        vague = alone and re.fullmatch("(track)?(id)?", spelling(headings[roles["item"]])[0])
        if vague and self._has_positions(headings):
            # Beside a position and with no user, such a column may name who was there.
            reading.doubts["item"] = (
                f"{headings[roles['item']]!r} was taken for the item, though the rows look like "
                "GPS positions. If they are, name the file as workload.movement; if not, set "
                f"{self.layout.key}.columns.item."
            )
        if not self.layout.suffices(roles):
            raise self.unrecognised(headings)
        spare = [name for at, name in enumerate(headings) if name and at not in roles.values()]
        spare = [] if quiet else spare
        for role, column in roles.items():
            if spelling(headings[column]) in map(spelling, spare) and role not in given:
                twin = next(name for name in spare if spelling(name) == spelling(headings[column]))
                # Log shippers add "@timestamp" beside a record's own "timestamp".
                if "@" not in twin + headings[column]:
                    raise self.error(f"two columns are headed {headings[column]!r}. Rename one.")
        absent = self.layout.roles.keys() - roles.keys() - given.keys() - self.layout.by_content
        for name in spare:
            # A slip adds or drops one letter: "country" is no "count".
            word = spelling(name)[0]
            near = sorted(role for role in absent if abs(len(role) - len(word)) <= 1)
            for role in get_close_matches(word, near, 1, 0.8):
                reading.doubts[role] = (
                    f"the column {name!r} is not used. If it is the {role}, rename it or set "
                    f"{self.layout.key}.columns.{role}."
                )
        for role, doubt in () if quiet else reading.doubts.items():
            self.doubt(role, doubt)
        for role in reading.inferred if not headings[0].startswith("column ") else ():
            self.context.inferred[self.options.file, role] = headings[roles[role]]
        self.describe(what, spare)
        return roles

    def _has_positions(self, headings: Sequence[str]) -> bool:
        return self.layout is REQUESTS and SITES.recognise(headings).keys() >= _POSITION

    def doubt(self, role: str, text: str) -> None:
        """Warns once for each role, however many blocks and files there are."""
        self.context.doubts.setdefault((self.options.file, role), f"{self.options.file}: {text}")

    def describe(self, what: str, spare: Sequence[str] = ()) -> None:
        unused = (
            f"; not used: {', '.join(spare[:12])}{', ...' * (len(spare) > 12)}" if spare else ""
        )
        shipped = "".join(f", in {each.description}" for each in reversed(self.wrappers))
        self.note(f"{what}{shipped}{unused}")

    def unrecognised(self, headings: Sequence[str], placed: bool = False) -> UnknownColumns:
        """`placed` says that the rows hold positions, whatever their headings."""
        placed = (placed and self.layout is REQUESTS) or self._has_positions(headings)
        key, needs = self.layout.key, " or ".join(map(" and ".join, self.layout.needs))
        role = self.layout.needs[0][0]
        usual = [each for each in self.layout.roles if each not in self.layout.by_content]
        return UnknownColumns(
            f"{self.source.name}: "
            + "it looks like GPS positions, and not like requests: " * placed
            + f"no column is headed {needs}. It begins {list(headings[:12])}. "
            f'Say which is which with {key}.columns: {{{role} = "its heading"}}, or without a '
            f'header a list in order, of {", ".join(usual)} and "" to skip one.'
            + f" For an access log, set {key}.log_format."
            * (self.layout is REQUESTS)
        )

    def table(
        self,
        frame: pl.DataFrame,
        headings: dict[str, str] | None = None,
        unit: str = "line",
        notation: Notation | None = None,
        *,
        trimmed: bool = False,
    ) -> InputTable:
        """`frame` has `line` and a column for each role; `headings` may give the roles' units.

        `trimmed` says that no cell has spaces round it.
        """
        headings = headings or {}
        scales = {role: scale(role, heading) for role, heading in headings.items()}
        if not trimmed:
            frame = frame.with_columns(pl.col(pl.String).str.strip_chars())
        if empty := [each.name for each in frame if each.dtype == pl.String and (each == "").any()]:
            frame = frame.with_columns(pl.col(empty).replace("", None))
        self._record_fields(frame, headings)
        if f"{_PART}2" in frame.columns:
            frame = self._with_parts_joined(frame, unit)
        if isinstance(self.source, Joined):
            lines, starts = frame["line"].to_numpy(), np.array(self.source.starts)
            part = np.searchsorted(starts, lines, "right") - 1
            names = pl.Series([each.name for each in self.source.parts])
            frame = frame.with_columns(file=names.gather(part), line=lines - starts[part] + 1)
        return InputTable(
            self.source.name,
            frame,
            self.layout.key,
            notation or Notation(self.options.decimal),
            unit,
            {role: factor for role, factor in scales.items() if factor},
        )

    def _record_fields(self, frame: pl.DataFrame, headings: dict[str, str]) -> None:
        """Keeps each role's field and a first value, for `edgeflock check` to show."""
        for role, heading in headings.items():
            key = self.options.file, role
            if role in frame.columns and not self.context.fields.get(key, ("", ""))[1]:
                values = frame[role].drop_nulls().head(1000).cast(pl.String)
                value = "".join(values.filter(values != "-").head(1))
                self.context.fields[key] = heading, value[:200]

    def _with_parts_joined(self, frame: pl.DataFrame, unit: str) -> pl.DataFrame:
        """Parts are joined by "|", which is escaped within them, so that no two items merge."""
        roles = ["item", *(role for role in frame.columns if role.startswith(_PART))]
        parts = [pl.col(role).cast(pl.String).fill_null("") for role in roles]
        blank = pl.all_horizontal(part.str.to_lowercase().is_in(["", *BLANKS]) for part in parts)
        self.leave_out(frame.filter(blank)["line"], "rows with no part of an item", unit)
        escaped = (part.str.replace_all(r"[|\\]", r"\${0}") for part in parts)
        return frame.filter(~blank).with_columns(item=pl.concat_str(escaped, separator="|"))

    def named(
        self, frame: pl.DataFrame, what: str, first: int | pl.Series, unit: str
    ) -> InputTable:
        """The table of a format whose columns have names of their own."""
        roles = self.roles(frame.columns, what, values_of(frame))
        headings = {role: frame.columns[column] for role, column in roles.items()}
        return self.picked(frame, headings, first, unit)

    def picked(
        self, frame: pl.DataFrame, headings: dict[str, str], first: int | pl.Series, unit: str
    ) -> InputTable:
        """As `named`, once each role's heading is known."""
        for heading in headings.values():
            if frame[heading].dtype.is_nested() or frame[heading].dtype in (pl.Binary, pl.Object):
                raise self.error(f"{heading!r} is of type {frame[heading].dtype}. Make it text.")
        frame = frame.with_columns(pl.col(pl.Duration).dt.total_microseconds() / 1e6)
        line = pl.int_range(len(frame)) + first if isinstance(first, int) else first
        columns = [frame[heading].alias(role) for role, heading in headings.items()]
        return self.table(pl.DataFrame(columns).with_columns(line=line), headings, unit)
