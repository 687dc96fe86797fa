"""The array types that every layer shares.

Kernels are compiled once for each layout of their arguments, so arrays pass through `ints` or
`floats`, which give one: contiguous, writable and 64-bit. Whatever is a list for each site, zone or
item, such as the sites in a zone's reach, is a `Rows`: three flat arrays that a kernel can walk.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgeflock.model.pairs import pair, second_of

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

# Sizes may be fractions, and 0.1 + 0.2 must fit in 0.3.
SLACK = 1e-9
_LISTS = (np.ndarray, list, Iterable)


def ints(values: ArrayLike = ()) -> Ints:
    """`values` in the one integer layout that the kernels are compiled for."""
    array = np.ascontiguousarray(values, np.int64)
    return array if array.flags.writeable else array.copy()


def floats(values: ArrayLike = ()) -> Floats:
    """`values` in the one real layout that the kernels are compiled for."""
    array = np.ascontiguousarray(values, np.float64)
    return array if array.flags.writeable else array.copy()


def numbers(values: Iterable[int] | Ints) -> Ints:
    """Sites or items as a policy gave them. A mask is refused: it would pass for 0 and 1."""
    if not isinstance(values, _LISTS):
        raise TypeError(f"sites and items are given as a list, such as [3], and not as {values!r}")
    array = np.asarray(values if isinstance(values, np.ndarray) else list(values))
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"sites and items are given by number, and not as {array.dtype.name}")
    return ints(array.ravel())


def starts(row: Ints, rows: int) -> Ints:
    """Where each row begins, and the last one ends, once entries are sorted by `row`."""
    start = np.zeros(rows + 1, np.int64)
    np.bincount(row, minlength=rows).cumsum(out=start[1:])
    return start


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """A stream of its own for each purpose, so that no draw shifts any other."""
    words = [crc32(part.encode()) if isinstance(part, str) else part for part in purpose]
    return np.random.default_rng([seed, len(words), *words])


class Rows(NamedTuple):
    """A sparse matrix in CSR form: lists of sites, zones or items, with a number for each entry.

    Row `r` is `column[start[r]:start[r + 1]]`, beside the same slice of `value`.
    """

    start: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, rows: int, row: Ints, column: Ints, value: Floats | None = None) -> Self:
        """Groups entries by `row`, keeping their order within each."""
        # A stable order, several times as fast as from `argsort`.
        order = second_of(np.sort(pair(ints(row), np.arange(len(row)))))
        kept = np.zeros(len(row)) if value is None else floats(value[order])
        return cls(starts(row, rows), ints(column[order]), kept)

    @property
    def height(self) -> int:
        return len(self.start) - 1

    def columns(self, row: int) -> Ints:
        """The entries of one row."""
        return self.column[self.start[row] : self.start[row + 1]]

    def values(self, row: int) -> Floats:
        """The number beside each of `columns(row)`."""
        return self.value[self.start[row] : self.start[row + 1]]

    def row_of_entries(self) -> Ints:
        return np.repeat(np.arange(self.height), np.diff(self.start))

    def take(self, rows: Ints) -> "Rows":
        """The given rows, renumbered from 0."""
        length = self.start[rows + 1] - self.start[rows]
        start = np.concatenate(([0], length.cumsum()))
        entry = (self.start[rows] - start[:-1]).repeat(length) + np.arange(start[-1])
        return Rows(start, self.column[entry], self.value[entry])

    def where(self, keep: Bools) -> "Rows":
        """The same rows with only the entries marked in `keep`."""
        kept = np.flatnonzero(keep)
        return Rows(np.searchsorted(kept, self.start), self.column[kept], self.value[kept])

    def transposed(self, width: int) -> "Rows":
        return Rows.of(width, self.column, self.row_of_entries(), self.value)
