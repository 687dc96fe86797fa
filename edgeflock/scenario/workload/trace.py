"""Reads a file of requests into arrays, a block at a time.

From each block, the rows that a cache could have answered are kept, and their users, sites and
items are replaced by numbers, so the text of the log is never in memory at once. What needs the
whole log comes afterwards: dropping times far from all the rest, deciding whether items are named
with their host, and settling one size for each item. Slots and zones are left to `recorded.py`, so
one reading serves scenarios that differ in those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.first_rows import first_of, show_number, show_rows
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.formats import read_blocks
from edgeflock.scenario.reading.layouts import REQUESTS
from edgeflock.scenario.reading.table import BadValue, InputTable
from edgeflock.scenario.reading.text import estimated_lines
from edgeflock.scenario.reading.times import TimeParser
from edgeflock.scenario.workload.byte_ranges import RANGE_MARK, RANGE_ROLES, with_ranges
from edgeflock.scenario.workload.growing_array import GrowingArray
from edgeflock.scenario.workload.logged_items import item_lifetimes, item_sizes, with_hosts
from edgeflock.scenario.workload.misreads import (
    far_times,
    misread_warnings,
    range_warnings,
    show_time,
)
from edgeflock.scenario.workload.names import Codes, NameColumn, NameEncoder
from edgeflock.scenario.workload.request_rows import countable_rows, is_own_log

_TOO_MANY = "Set workload.requests.max_rows to read only the first ones."


@dataclass(frozen=True, eq=False)
class Trace:
    """The requests of a log or a table, with rows in file order."""

    name: str
    slot: Ints | None
    time: Floats | None
    """In seconds. Without it or `slot`, only the order is known."""
    users: NameColumn
    sites: NameColumn
    items: NameColumn
    count: Codes
    hit: NDArray[np.int8]
    """1 where the log says that its own cache hit, 0 where it missed, and otherwise -1."""
    size: Floats
    """Of each item; NaN where no row gives one."""
    in_bytes: bool
    from_server: bool
    """Whether it gives statuses, as a server's log does."""
    ttl: Floats | None
    """Of each item, the longest that its rows give; NaN where none does."""
    position: Floats | InputError | None = None
    """Each row's latitude and longitude. A fault in them matters only if they come to be used."""

    def take(self, rows: Ints) -> "Trace":
        """These rows, with all the names."""
        users, sites, items = (
            replace(each, code=each.code[rows]) for each in (self.users, self.sites, self.items)
        )
        slot = None if self.slot is None else self.slot[rows]
        time = None if self.time is None else self.time[rows]
        taken = replace(self, slot=slot, time=time, count=self.count[rows], hit=self.hit[rows])
        position = _positions_of(self.position, rows)
        return replace(taken, users=users, sites=sites, items=items, position=position)


def _positions_of(
    position: Floats | InputError | None, rows: Ints | Bools
) -> Floats | InputError | None:
    return position[rows] if isinstance(position, np.ndarray) else position


def read_trace(context: Context, source: File) -> Trace:
    """A column that was not asked for, and has a bad value, is left out with a warning."""
    given = context.settings.workload
    key = ("trace", repr(source), repr(given.statuses), given.size_rule, context.names_sites)
    inferred: dict[tuple[str, str], str] = {}
    try:
        return context.remembered(
            (*key, context.needs_times, _lists_items(context)),
            lambda own: _read(replace(own, inferred=inferred), source),
        )
    except BadValue as error:
        unasked = {"ttl": "ttl"} | {role: heading for (_, role), heading in inferred.items()}
        # A date that stands alone is read as the time.
        role = "date" if error.role == "time" and "time" not in unasked else error.role
        columns = source.columns or {}
        if isinstance(columns, list) or role in (*columns, "item") or role not in unasked:
            raise
        context.guesses.append(f"{error} As it is, {unasked[role]!r} is not used.")
        return read_trace(context, source.model_copy(update={"columns": columns | {role: ""}}))


def _lists_items(context: Context) -> bool:
    """A table of items names whole files, so that ranges cannot be items then."""
    return isinstance(context.settings.workload.items, File)


def _tables(context: Context, source: File) -> Iterator[InputTable]:
    """The rows that count, up to `max_rows`."""
    rows, name = 0, source.file
    for block in read_blocks(context, source, REQUESTS):
        if not len(table := countable_rows(context, name, block)):
            continue
        if not rows and source.max_rows is None and table.unit == "line":
            # The first block shows what share of the lines count.
            share = len(table) / max(block.lines[-1], len(block))
            lines = estimated_lines(context.files.found[name]) * share
            limits.at_most(limits.REQUEST_ROWS, lines / 1.5, "rows", name, _TOO_MANY)
        if source.max_rows is not None and rows + len(table) > source.max_rows:
            context.notes.append(f"{name}: the rows after max_rows were not read")
            if rows < source.max_rows:
                yield table.where(np.arange(len(table)) < source.max_rows - rows)
            return
        limits.at_most(limits.REQUEST_ROWS, rows := rows + len(table), "rows", name, _TOO_MANY)
        yield table


class _Gathered:
    """The columns of a file of requests, as its blocks are added."""

    def __init__(self, context: Context, source: File) -> None:
        self.context, self.name = context, source.file
        self.names = [NameEncoder(role) for role in ("user", "site", "item")]
        self.times = TimeParser(source.time_format)
        self.slots, self.counts = GrowingArray(np.int64), GrowingArray(np.int32)
        self.sizes, self.hits = GrowingArray(np.float64), GrowingArray(np.int8)
        self.lifetimes: list[pl.DataFrame] = []
        self.extremes: list[tuple[float, str]] = []
        """Each block's earliest and latest time, with its place."""
        self.first: InputTable | None = None
        self.in_bytes = self.from_server = False
        self._rows = 0
        self._positions: dict[int, Floats] = {}
        """By their block's first row."""
        self._bad_position: InputError | None = None

    def add(self, table: InputTable) -> None:
        table.require("item")
        if self.context.needs_times and "slot" in table and ("time" in table or "date" in table):
            self.context.notes.append(f"{self.name}: its times give the slots, in place of its own")
            table = replace(table, frame=table.frame.drop("slot"))
        self.first = first_of(table) if self.first is None else self.first
        self.from_server |= not np.isnan(table.frame["status"].to_numpy()).all()
        size, has_unit = table.sizes("size")
        if any(role in table for role in RANGE_ROLES) and not _lists_items(self.context):
            table, size = with_ranges(table, size)
            has_unit |= "size" not in table and not np.isnan(size).all()
        self.in_bytes |= has_unit or ("size" in table and "slot" not in table)
        # A 304 has no body, and a 206 only part of one, which is marked by its sign.
        status = table.frame["status"].to_numpy()
        self.sizes.add(np.select([status == 304, status == 206], [np.nan, -size], size))
        for encoder in self.names:
            encoder.add(table)
        if "ttl" in table:
            each = pl.DataFrame({"item": table.text("item"), "ttl": table.durations("ttl")})
            self.lifetimes.append(each.fill_nan(None).group_by("item").max())
        if "slot" in table:
            self.slots.add(table.whole_numbers("slot", limits.SLOTS - 1))
        elif "time" in table or "date" in table:
            seconds = self.times.add(table)
            ends = (seconds.argmin(), seconds.argmax())
            self.extremes += [(seconds[row], table.place(row)) for row in ends]
        count = table.whole_numbers("count", limits.COUNT) if "count" in table else 1
        self.counts.add(np.full(len(table), count, np.int32))
        self.hits.add(np.nan_to_num(table.frame["hit"].to_numpy(), nan=-1))
        if "latitude" in table and "longitude" in table and not self._bad_position:
            try:
                self._positions[self._rows] = table.positions()
            except InputError as error:
                self._bad_position = error
        self._rows += len(table)

    def positions(self) -> Floats | InputError | None:
        if self._bad_position or not self._positions:
            return self._bad_position
        position = np.full((self._rows, 2), np.nan)
        while self._positions:
            first, block = self._positions.popitem()
            position[first : first + len(block)] = block
        return None if np.isnan(position).all() else position


def _read(context: Context, source: File) -> Trace:
    rule, name = context.settings.workload.size_rule, source.file
    rows = _Gathered(context, source)
    for table in _tables(context, source):
        rows.add(table)
    if (first := rows.first) is None:
        raise InputError(
            " ".join([f"{name}: it holds no requests. Add some.", *context.omissions()])
        )
    count, hit, size = rows.counts.take(), rows.hits.take(), rows.sizes.take()
    slot, time = slots if len(slots := rows.slots.take()) else None, rows.times.seconds()
    if any(column is not None and len(column) != len(hit) for column in (slot, time)):
        raise InputError(f"{name}: only some rows have a slot or a time. Give one to all.")
    users, sites, logged = (encoder.column() for encoder in rows.names)
    position = rows.positions()
    if time is not None:
        keep = _rows_without_stray_times(context, source, time, rows.extremes)
        if not keep.all():
            time, count, hit, size = time[keep], count[keep], hit[keep], size[keep]
            users, sites, logged = users.where(keep), sites.where(keep), logged.where(keep)
            first, position = first.where(keep[: len(first)]), _positions_of(position, keep)
    items = with_hosts(context, name, logged, has_users=len(users.names) > 0)
    ttl = item_lifetimes(logged, items, pl.concat(rows.lifetimes)) if rows.lifetimes else None
    if ttl is not None and not rows.from_server and not (ttl > 0).any():
        # The traces of key-value stores give a lifetime only where a value is set.
        context.warnings.append(f"{name}: no request has a ttl above 0, so it is not used.")
        ttl = None
    if not is_own_log(context, name):
        context.warnings += range_warnings(name, items, size < 0)
    size, varying = item_sizes(items, size, rule)
    trace = Trace(
        name,
        slot,
        time,
        users,
        sites,
        items,
        count,
        hit,
        size,
        rows.in_bytes,
        rows.from_server,
        ttl,
        position,
    )
    context.warnings += rows.times.doubts
    ways = "".join(f", times {way}" for way in sorted(rows.times.ways))
    context.notes.append(f"{name}: {len(hit):,} rows{ways}")
    if varying:
        context.notes.append(f"{name}: {varying:,} items vary in size, and each has its {rule}")
    _remark_on(context, trace)
    show_rows(context, source, first, [_understood(trace, first, row) for row in range(len(first))])
    return trace


def _remark_on(context: Context, trace: Trace) -> None:
    name, items = trace.name, trace.items.names
    if ranges := items.str.contains(RANGE_MARK, literal=True).sum():
        context.notes.append(f"{name}: {ranges:,} items are byte ranges of files")
    context.warnings += misread_warnings(
        name, len(trace.count), int(trace.count.sum()), len(trace.users.names), items
    )
    if (name, "size") in context.fields and np.isnan(trace.size).all():
        blank = (
            f"{name}: its size field is blank or 0 on every row, so it gives no sizes. If another "
            "field has them, set workload.requests.columns.size."
        )
        context.doubts.setdefault((name, "size"), blank)


def _understood(trace: Trace, first: InputTable, row: int) -> dict[str, str]:
    """A row as the run will have it."""
    named = {"user": trace.users, "site": trace.sites, "item": trace.items}
    values = {
        "slot": None if trace.slot is None else str(trace.slot[row]),
        "time": None if trace.time is None else show_time(trace.time[row]),
        **{role: of.names[int(of.code[row])] for role, of in named.items() if of.code[row] >= 0},
        "size": show_number(trace.size[trace.items.code[row]], " B" * trace.in_bytes),
        "count": str(trace.count[row]) if "count" in first else None,
        "status": show_number(first.frame["status"][row]),
    }
    if isinstance(trace.position, np.ndarray) and not np.isnan(trace.position[row]).any():
        values["latitude"], values["longitude"] = (f"{at:.8g}" for at in trace.position[row])
    return {role: value for role, value in values.items() if value is not None}


def _rows_without_stray_times(
    context: Context, source: File, time: Floats, extremes: list[tuple[float, str]]
) -> Bools:
    """The rows to keep. `extremes` has each block's earliest and latest time, with its place."""
    wrong, suspect = far_times(time)
    if source.keep_stray_times:
        wrong, suspect = np.zeros_like(wrong), suspect | wrong
    if wrong.any():
        strays = set(time[wrong].tolist())
        place = next((place for seconds, place in extremes if seconds in strays), source.file)
        why = "rows whose time is far from all the rest (keep_stray_times keeps them)"
        context.leave_out(source.file, why, int(wrong.sum()), place)
    if suspect.any():
        context.warnings.append(
            f"{source.file}: a few times are far from the rest, which leaves empty slots: "
            f"{suspect.sum():,}, the first {show_time(time[suspect.argmax()])}."
        )
    return ~wrong
