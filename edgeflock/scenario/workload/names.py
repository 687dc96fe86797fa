"""Numbers the users, sites or items of a log as it is read, and keeps each name once.

Each block's names are looked up in one growing dictionary, and only their 32-bit numbers are kept.
A new name gets the next number, and the line where it first stood is noted, so that an error about
a name can point to it long after its block has gone.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from edgeflock.model.arrays import Bools, Ints
from edgeflock.model.errors import InputError, suggest
from edgeflock.model.kernel import kernel
from edgeflock.scenario.reading.table import InputTable, positions_in
from edgeflock.scenario.workload.growing_array import GrowingArray

Codes = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class NameColumn:
    """A column of names, as numbers in order of first mention; -1 where a row has none."""

    code: Codes
    names: pl.Series
    first: pl.DataFrame
    """The `file`, `unit` and `line` where each name is first met."""

    def among(self, known: pl.Series, what: str, key: str) -> Ints:
        """Where each name stands in `known`."""
        if self.names.equals(known):
            return np.arange(len(known))
        number = positions_in(self.names, known)
        for stray in np.flatnonzero(number < 0)[:1].tolist():
            name, (file, unit, line) = self.names[stray], self.first.row(stray)
            cure = suggest(name, known.head(5000))
            if what == "site":
                cure += (
                    " To take the sites from the requests, leave out network.sites; to ignore the "
                    'column, set workload.requests.columns.site to "".'
                )
            elif name[max(name.find("/"), 0) :] in known:
                cure += ' To ignore the host, set workload.requests.columns.host to "".'
            raise InputError(f"{file}, {unit} {line}: the {what} {name!r} is not in {key}. {cure}")
        return number

    def where(self, keep: Bools) -> Self:
        """These rows alone, without the names that only the others have."""
        code = self.code[keep]
        used = np.bincount(code[code >= 0], minlength=len(self.names)) > 0
        renumbered = np.append(np.cumsum(used) - 1, -1).astype(np.int32)[code]
        return type(self)(renumbered, self.names.filter(used), self.first.filter(used))

    def renamed(self, names: pl.Series) -> Self:
        """With a new name for each old one. Those that now agree become one."""
        if (new := names.is_first_distinct()).all():
            return replace(self, names=names)
        number = np.append(positions_in(names, names.filter(new)), -1).astype(np.int32)
        return type(self)(number[self.code], names.filter(new), self.first.filter(new))


class NameEncoder:
    """Makes a `NameColumn` of blocks, in memory that follows the distinct names, not the rows.

    A name is known by 128 bits of hash, its mark. A table of the names themselves outgrows the
    processor's cache much sooner, and each row then costs twice as much at a million names.
    """

    def __init__(self, role: str) -> None:
        self._role = role
        self._codes = GrowingArray(np.int32)
        self._firsts: list[pl.DataFrame] = []
        self._named = 0
        self._marks = np.zeros((0, 2), np.int64)
        """Of each name so far, and then room for more."""
        self._table = np.zeros(0, np.int32)

    def add(self, table: InputTable) -> None:
        name = table.text(self._role)
        if self._firsts and name.null_count() == len(name):
            self._codes.add(np.full(len(name), -1))
            return
        if self._role != "item" and (name == "-").any():
            name = name.replace("-", None)
        rows = np.flatnonzero(name.is_not_null().to_numpy())
        marks = np.column_stack([name.drop_nulls().hash(seed).to_numpy() for seed in (1, 2)])
        self._make_room(self._named + len(rows))
        code = np.full(len(name), -1, np.int32)
        code[rows], is_new = _numbered(marks.view(np.int64), self._table, self._marks, self._named)
        self._codes.add(code)
        self._named += len(new := rows[is_new])
        # Names are copied, because a slice of text keeps its whole block alive.
        first = {"name": name.gather(new) + "", "line": table.lines.gather(new)}
        unit = pl.repeat(table.unit, len(new), eager=True)
        self._firsts.append(pl.DataFrame(first | {"file": table.files.gather(new), "unit": unit}))

    def _make_room(self, names: int) -> None:
        if names > len(self._marks):
            known, room = self._marks[: self._named], 1 << names.bit_length()
            self._marks, self._table = np.zeros((room, 2), np.int64), np.zeros(2 * room, np.int32)
            _numbered(known, self._table, self._marks, 0)

    def column(self) -> NameColumn:
        code, first = self._codes.take(), pl.concat(self._firsts)
        return NameColumn(code, first["name"].rechunk(), first.select("file", "unit", "line"))


@kernel
def _numbered(marks: Ints, table: Codes, known: Ints, count: int) -> tuple[Codes, Bools]:
    """The number of each mark, and whether it is new. New ones join the `count` in `known`.

    `table` is a hash table with linear probing, of each known mark's number plus 1.
    """
    code, is_new = np.empty(len(marks), np.int32), np.zeros(len(marks), np.bool_)
    for row in range(len(marks)):
        first, second = marks[row, 0], marks[row, 1]
        at = first & (len(table) - 1)
        while table[at] and (known[table[at] - 1, 0], known[table[at] - 1, 1]) != (first, second):
            at = (at + 1) & (len(table) - 1)
        if not table[at]:
            known[count, 0], known[count, 1] = first, second
            count += 1
            table[at], is_new[row] = count, True
        code[row] = table[at] - 1
    return code, is_new
