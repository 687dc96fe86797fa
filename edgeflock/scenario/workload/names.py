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
    """Makes a `NameColumn` of blocks, in memory that follows the distinct names, not the rows."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._codes = GrowingArray(np.int32)
        self._firsts: list[pl.DataFrame] = []
        self._named = 0
        # polars keeps a table of the names for as long as some column is of this type. Its own
        # numbers follow no order, so `_code_of` turns them into ours. The last is for a blank.
        self._dictionary = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._code_of = np.full(1, -1, np.int32)

    def add(self, table: InputTable) -> None:
        name = table.text(self._role)
        if self._firsts and name.null_count() == len(name):
            self._codes.add(np.full(len(name), -1))
            return
        if self._role != "item" and (name == "-").any():
            name = name.replace("-", None)
        entry = (
            name.cast(self._dictionary.dtype).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        )
        if (needed := entry.max() + 2) > len(self._code_of):
            self._code_of = np.append(self._code_of, np.full(needed, -1, np.int32))
        unknown = np.flatnonzero((self._code_of[entry] < 0) & (entry >= 0))
        new = unknown[np.sort(np.unique(entry[unknown], return_index=True)[1])]
        self._code_of[entry[new]] = self._named + np.arange(len(new))
        self._named += len(new)
        self._codes.add(self._code_of[entry])
        # Names are copied, because a slice of text keeps its whole block alive.
        first = {"name": name.gather(new) + "", "line": table.lines.gather(new)}
        place = {
            "file": table.files.gather(new),
            "unit": pl.repeat(table.unit, len(new), eager=True),
        }
        self._firsts.append(pl.DataFrame(first | place))

    def column(self) -> NameColumn:
        code, first = self._codes.take(), pl.concat(self._firsts)
        return NameColumn(code, first["name"].rechunk(), first.select("file", "unit", "line"))
