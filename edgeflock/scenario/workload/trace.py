"""A file of requests, boiled down to arrays a block at a time."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats, Ints, floats
from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.formats import read_blocks
from edgeflock.scenario.reading.layouts import REQUESTS
from edgeflock.scenario.reading.table import Table, positions_in
from edgeflock.scenario.reading.times import Clock

Codes = NDArray[np.int32]

# In fewer rows than this, items may all differ by chance.
_TELLING_ROWS = 100


@dataclass(frozen=True, eq=False)
class Column:
    """A column of names, as numbers in order of first mention; -1 where a row has none."""

    code: Codes
    names: pl.Series
    first: pl.DataFrame
    """The `place` and `line` where each name is first met."""

    def among(self, known: pl.Series, what: str, key: str) -> Ints:
        """Where each name stands in `known`."""
        number = positions_in(self.names, known)
        for stray in np.flatnonzero(number < 0)[:1].tolist():
            name, (place, line) = self.names[stray], self.first.row(stray)
            cure = suggest(name, known.head(5000))
            if what == "site":
                cure += ' To ignore the column, set workload.requests.columns.site to "".'
            raise InputError(f"{place} {line}: the {what} {name!r} is not in {key}. {cure}")
        return number


@dataclass(frozen=True, eq=False)
class Trace:
    """Rows are in file order."""

    name: str
    slot: Ints | None
    time: Floats | None
    """In seconds. Without it or `slot`, only the order is known."""
    users: Column
    sites: Column
    items: Column
    count: Codes
    size: Floats
    """Of each item; NaN where no row gives one."""
    in_bytes: bool


class _Gathering:
    """Gathers a column from blocks, in memory that follows the distinct names and not the rows."""

    def __init__(self, role: str) -> None:
        self._role = role
        self._codes: list[Codes] = []
        self._firsts: list[pl.DataFrame] = []
        self._named = 0
        # polars keeps a table of the names for as long as some column is of this type. Its own
        # numbers follow no order, so `_code_of` turns them into ours. The last is for a blank.
        self._dictionary = pl.Series(dtype=pl.Categorical(pl.Categories.random()))
        self._code_of = np.full(1, -1, np.int32)

    def add(self, table: Table) -> None:
        name = table.text(self._role)
        if self._role != "item":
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
        self._codes.append(self._code_of[entry])
        # Names are copied, because a slice of text keeps its whole block alive.
        first = {"name": name.gather(new) + "", "line": table.lines.gather(new)}
        self._firsts.append(pl.DataFrame(first).with_columns(place=pl.lit(table.place)))

    def column(self) -> Column:
        code, first, self._codes = np.concatenate(self._codes), pl.concat(self._firsts), []
        return Column(code, first["name"].rechunk(), first.select("place", "line"))


def read_trace(context: Context, source: File) -> Trace:
    given = context.settings.workload
    key = ("trace", repr(source), repr(given.statuses), given.size_rule)
    return context.remembered(key, lambda own: _read(own, source))


def _read(context: Context, source: File) -> Trace:
    rule, name = context.settings.workload.size_rule, source.file
    users, sites, items = gatherings = [_Gathering(role) for role in ("user", "site", "item")]
    clock = Clock(source.time_format)
    slots, counts, sizes, rows, in_bytes = [], [], [], 0, False
    for block in read_blocks(context, source, REQUESTS):
        table = _answerable(context, name, _with_whole_urls(block))
        if not len(table):
            continue
        limits.at_most(limits.REQUEST_ROWS, rows := rows + len(table), "rows", table.name)
        table.require("item")
        for gathering in gatherings:
            gathering.add(table)
        if "slot" in table:
            slots.append(table.whole_numbers("slot", limits.SLOTS - 1))
        elif "time" in table or "date" in table:
            clock.add(table)
        count = table.whole_numbers("count", limits.COUNT) if "count" in table else 1
        counts.append(np.full(len(table), count, np.int32))
        size, has_unit = table.sizes("size")
        # A 304 has no body, and a 206 only part of one, which is marked by its sign.
        status = _statuses(table)
        sizes.append(np.select([status == 304, status == 206], [np.nan, -size], size))
        in_bytes |= has_unit or ("size" in table and "slot" not in table)
    if not rows:
        raise InputError(
            " ".join([f"{name}: it holds no requests. Add some.", *context.omissions()])
        )
    slot, time = np.concatenate(slots) if slots else None, clock.seconds()
    if any(column is not None and len(column) != rows for column in (slot, time)):
        raise InputError(f"{name}: only some rows have a slot or a time. Give one to all.")
    item = items.column()
    size, varying = _item_sizes(item, np.concatenate(sizes), rule)
    context.notes.append(
        f"{name}: {rows:,} rows" + "".join(f", times {w}" for w in sorted(clock.ways))
    )
    times_asked = np.concatenate(counts)
    if len(item.names) == rows >= _TELLING_ROWS and times_asked.max() == 1:
        context.warnings.append(
            f"{name}: no item is asked for twice. If the column that was taken for the item "
            "numbers the rows, set workload.requests.columns.item."
        )
    if varying:
        context.notes.append(f"{name}: {varying:,} items vary in size, and each has its {rule}")
    columns = users.column(), sites.column(), item
    return Trace(name, slot, time, *columns, times_asked, size, in_bytes)


def _with_whole_urls(table: Table) -> Table:
    """Takes the URL out of "GET /a HTTP/1.1", and adds a query that has a column of its own."""
    frame, item = table.frame, table.text("item")
    if "query" in table:
        item += ("?" + table.text("query").replace("-", None).str.strip_prefix("?")).fill_null("")
        frame = frame.with_columns(item)
    request = r"^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|TRACE) [/*h]|^[A-Z]+ .* HTTP/"
    if (is_request := item.str.contains(request)).any():
        method, url = item.str.splitn(" ", 2).struct.unnest()
        url = url.str.strip_suffix(" HTTP/1.1").str.replace(r" HTTP/[\d.]+$", "")
        frame = frame.with_columns(
            item=pl.when(is_request).then(url).otherwise(item),
            method=pl.when(is_request).then(method).otherwise(table.text("method")),
        )
    return replace(table, frame=frame)


def _statuses(table: Table) -> Floats:
    """NaN for a row without a number there: some logs write HIT or MISS."""
    return floats(table.text("status").cast(pl.Float64, strict=False).to_numpy())


def _answerable(context: Context, file: str, table: Table) -> Table:
    """The rows that a cache could have answered."""
    statuses, status = context.settings.workload.statuses, _statuses(table)
    get = (table.text("method").str.to_uppercase() == "GET").fill_null(True).to_numpy()
    served = np.isin(status, statuses) | np.isnan(status) | (not statuses)
    for wrong, why in (
        (~get, "requests whose method is not GET"),
        (get & ~served, "requests whose status is not in workload.statuses"),
    ):
        if wrong.any():
            first = f"{table.place} {table.lines[int(wrong.argmax())]}"
            context.leave_out(file, why, int(wrong.sum()), first)
    return table.where(get & served)


def _item_sizes(items: Column, size: Floats, rule: str) -> tuple[Floats, int]:
    """One size for each item, and how many items had several."""
    chosen, largest_part = np.full(len(items.names), np.nan), np.full(len(items.names), np.nan)
    np.fmax.at(largest_part, items.code[size < 0], -size[size < 0])
    item, size = items.code[size > 0], size[size > 0]
    if rule == "largest":
        np.fmax.at(chosen, item, size)
    else:
        step = 1 if rule == "first" else -1
        found, row = np.unique(item[::step], return_index=True)
        chosen[found] = size[::step][row]
    varying = len(np.unique(item[size != chosen[item]]))
    return np.where(np.isnan(chosen), largest_part, chosen), varying
