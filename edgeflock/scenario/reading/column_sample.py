"""Some values of one column, and what they show: its kind of value, its repeats and its order."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import median

from edgeflock.scenario.reading import http_values as http
from edgeflock.scenario.reading.numbers import BLANKS

Cells = Sequence[str | None]

NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"
CLOCK = r"\d\d?:\d\d(:\d\d\S*)?"
DATE = r"\w{1,9}[-/. ]\w{1,9},?[-/. ]\d{2,4}"
# From 1995 to 2039, in seconds or in thousandths, millionths or billionths of one.
_EPOCH = r"([89]\d{8}|1\d{9}|2[01]\d{8})(\d{3}){0,3}(\.\d+)?"
_DAY = (
    r"((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d"
    r"|(?i:.*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+\d).*\d\d)"
)
_COMPACT = r"(19|20)\d\d[01]\d[0-3]\d(T?[0-2]\d[0-5]\d([0-5]\d)?\S*)?"
_MOMENT = rf"{_EPOCH}|{_COMPACT}|\[?{_DAY}([T _:,].*|\])?|.*\b{CLOCK}( .*)?"
_MOSTLY = 0.9
# With fewer repeats than this, two columns may agree by chance.
_TELLING_REPEATS = 3


@dataclass(frozen=True)
class ColumnSample:
    cells: Cells
    items: Cells = ()
    """The item of each row, where that is known."""

    @cached_property
    def filled(self) -> list[str]:
        cells = (cell.strip()[:200] for cell in self.cells if cell)
        return [cell for cell in cells if cell and cell.lower() not in BLANKS]

    @cached_property
    def distinct(self) -> int:
        return len(set(self.filled))

    def holds(self, pattern: str) -> bool:
        """Whether nearly all of its values, and at least one, match."""
        return http.share(self.filled, pattern) >= _MOSTLY

    @cached_property
    def numbers(self) -> list[float]:
        """Empty unless every value is a number."""
        if http.share(self.filled, NUMBER) < 1:
            return []
        return [float(cell.replace(",", ".")) for cell in self.filled]

    @property
    def typical(self) -> float:
        return median(self.numbers or [0])

    @property
    def rising(self) -> bool:
        """Whether it has numbers that grow from row to row, but for a few that are out of order."""
        falls = sum(after < before for before, after in pairwise(self.numbers))
        return bool(self.numbers) and self.distinct > 1 and falls <= len(self.numbers) / 10

    @cached_property
    def moments(self) -> bool:
        """Whether it holds dates or times of day."""
        return self.holds(_MOMENT) and not self.holds(r"[/h].*/.*|.*[a-z]\.[a-z].*")

    @property
    def names(self) -> bool:
        """Whether it could name things: it is mostly filled, and holds no fractions or dates."""
        dated = self.moments and not self.numbers
        full = len(self.filled) >= len(self.cells) / 2
        return full and not dated and not self.holds(r"-?\d*[.,]\d*[1-9]\d*|(?i:true|false)")

    @property
    def varies(self) -> bool:
        return self.distinct > 1 or 0 < len(self.cells) <= _TELLING_REPEATS

    @property
    def repeats(self) -> bool:
        return self.distinct < len(self.filled)

    @cached_property
    def follows_item(self) -> bool | None:
        """Whether each item has one value in it, as with a size. None if too few items repeat."""
        rows = [row for row in zip(self.items, self.cells, strict=False) if all(row)]
        rows = [row for row in rows if row[1] not in ("-", "0")]
        items = len({item for item, _ in rows})
        if (repeats := len(rows) - items) < _TELLING_REPEATS:
            return None
        # A log's errors and partial replies have sizes of their own.
        commonest = {item: count for (item, _), count in reversed(Counter(rows).most_common())}
        return len(rows) - sum(commonest.values()) <= repeats / 4

    def groups_like(self, other: "ColumnSample") -> bool:
        """Whether the two tell the same rows apart, as an id and a name of one thing do."""
        pairs = set(zip(self.cells, other.cells, strict=False))
        return len(pairs) == len(set(self.cells)) == len(set(other.cells))
