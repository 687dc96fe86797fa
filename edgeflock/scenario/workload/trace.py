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
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.reading.formats import read_blocks
from edgeflock.scenario.reading.layouts import REQUESTS
from edgeflock.scenario.reading.table import InputTable, positions_in
from edgeflock.scenario.reading.text import estimated_lines
from edgeflock.scenario.reading.times import TimeParser
from edgeflock.scenario.workload.growing_array import GrowingArray
from edgeflock.scenario.workload.misreads import far_times, misread_warnings, show_time
from edgeflock.scenario.workload.names import Codes, NameColumn, NameEncoder
from edgeflock.scenario.workload.request_rows import HOST_END, countable_rows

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

    def take(self, rows: Ints) -> "Trace":
        """These rows, with all the names."""
        users, sites, items = (
            replace(each, code=each.code[rows]) for each in (self.users, self.sites, self.items)
        )
        slot = None if self.slot is None else self.slot[rows]
        time = None if self.time is None else self.time[rows]
        taken = replace(self, slot=slot, time=time, count=self.count[rows], hit=self.hit[rows])
        return replace(taken, users=users, sites=sites, items=items)


def read_trace(context: Context, source: File) -> Trace:
    given = context.settings.workload
    key = ("trace", repr(source), repr(given.statuses), given.size_rule, context.names_sites)
    return context.remembered((*key, context.needs_times), lambda own: _read(own, source))


def _tables(context: Context, source: File) -> Iterator[InputTable]:
    """The rows that count, up to `max_rows`."""
    rows, name = 0, source.file
    for block in read_blocks(context, source, REQUESTS):
        if not len(table := countable_rows(context, name, block)):
            continue
        if not rows and source.max_rows is None and table.unit == "line":
            # The first block shows what share of the lines count.
            lines = estimated_lines(context.files.found[name]) * len(table) / block.lines[-1]
            limits.at_most(limits.REQUEST_ROWS, lines / 1.5, "rows", name, _TOO_MANY)
        if source.max_rows is not None and rows + len(table) > source.max_rows:
            context.notes.append(f"{name}: the rows after max_rows were not read")
            if rows < source.max_rows:
                yield table.where(np.arange(len(table)) < source.max_rows - rows)
            return
        limits.at_most(limits.REQUEST_ROWS, rows := rows + len(table), "rows", name, _TOO_MANY)
        yield table


def _read(context: Context, source: File) -> Trace:
    rule, name = context.settings.workload.size_rule, source.file
    encoders = [NameEncoder(role) for role in ("user", "site", "item")]
    times = TimeParser(source.time_format)
    slots, counts, sizes, hits = map(GrowingArray, (np.int64, np.int32, np.float64, np.int8))
    lifetimes: list[pl.DataFrame] = []
    extremes: list[tuple[float, str]] = []
    in_bytes = from_server = False
    for table in _tables(context, source):
        table.require("item")
        for encoder in encoders:
            encoder.add(table)
        if "ttl" in table:
            each = pl.DataFrame({"item": table.text("item"), "ttl": table.durations("ttl")})
            lifetimes.append(each.fill_nan(None).group_by("item").max())
        if context.needs_times and "slot" in table and ("time" in table or "date" in table):
            context.notes.append(f"{name}: its times give the slots, and its slots are not used")
            table = replace(table, frame=table.frame.drop("slot"))
        if "slot" in table:
            slots.add(table.whole_numbers("slot", limits.SLOTS - 1))
        elif "time" in table or "date" in table:
            seconds = times.add(table)
            ends = (int(seconds.argmin()), int(seconds.argmax()))
            extremes += [(seconds[row], f"{table.place} {table.lines[row]}") for row in ends]
        count = table.whole_numbers("count", limits.COUNT) if "count" in table else 1
        counts.add(np.full(len(table), count, np.int32))
        hits.add(np.nan_to_num(table.frame["hit"].to_numpy(), nan=-1))
        size, has_unit = table.sizes("size")
        # A 304 has no body, and a 206 only part of one, which is marked by its sign.
        status = table.frame["status"].to_numpy()
        sizes.add(np.select([status == 304, status == 206], [np.nan, -size], size))
        in_bytes |= has_unit or ("size" in table and "slot" not in table)
        from_server |= not np.isnan(status).all()
    count_of, hit, size = counts.take(), hits.take(), sizes.take()
    if not len(count_of):
        raise InputError(
            " ".join([f"{name}: it holds no requests. Add some.", *context.omissions()])
        )
    slot, time = slot_of if len(slot_of := slots.take()) else None, times.seconds()
    if any(column is not None and len(column) != len(hit) for column in (slot, time)):
        raise InputError(f"{name}: only some rows have a slot or a time. Give one to all.")
    users, sites, items = (encoder.column() for encoder in encoders)
    if (
        time is not None
        and not (keep := _rows_without_stray_times(context, source, time, extremes)).all()
    ):
        time, count_of, hit, size = time[keep], count_of[keep], hit[keep], size[keep]
        users, sites, items = users.where(keep), sites.where(keep), items.where(keep)
    logged = items
    items = _with_hosts(context, name, items, has_users=len(users.names) > 0)
    ttl = _item_lifetimes(logged, items, pl.concat(lifetimes)) if lifetimes else None
    if ttl is not None and not from_server and not (ttl > 0).any():
        # The traces of key-value stores give a lifetime only where a value is set.
        context.warnings.append(f"{name}: no request has a ttl above 0, so it is not used.")
        ttl = None
    size, varying = _item_sizes(items, size, rule)
    ways = "".join(f", times {way}" for way in sorted(times.ways))
    context.notes.append(f"{name}: {len(hit):,} rows{ways}")
    context.warnings += misread_warnings(
        name, len(hit), int(count_of.sum()), len(users.names), items.names
    )
    if varying:
        context.notes.append(f"{name}: {varying:,} items vary in size, and each has its {rule}")
    return Trace(
        name, slot, time, users, sites, items, count_of, hit, size, in_bytes, from_server, ttl
    )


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


def _with_hosts(context: Context, name: str, items: NameColumn, has_users: bool) -> NameColumn:
    """Items are named by host and path, or by the path alone where the log has only one host."""
    if not items.names.str.contains(HOST_END, literal=True).any():
        return items
    hosts = items.names.str.extract(f"^([^{HOST_END}]*){HOST_END}").drop_nulls().n_unique()
    if hosts == 1:
        return items.renamed(items.names.str.replace(f"^[^{HOST_END}]*{HOST_END}", ""))
    context.notes.append(f"{name}: {hosts:,} hosts, each with items of its own")
    if not has_users and (field := context.fields[name, "host"][0]).lower() == "host":
        context.warnings.append(
            f"{name}: {field!r} was taken for the host that was asked for, and there are no users. "
            f'If it is the client, set workload.requests.columns.user to "{field}".'
        )
    return items.renamed(items.names.str.replace(f"{HOST_END}/?", "/"))


def _item_lifetimes(logged: NameColumn, items: NameColumn, found: pl.DataFrame) -> Floats:
    """The longest `ttl` of each item, since a log may give what is left of one.

    `found` names the items as `logged` does, and `items` is the same column with its final names.
    """
    renumbered, ttl = np.zeros(len(logged.names), np.int64), np.full(len(items.names), np.nan)
    renumbered[logged.code] = items.code
    at = positions_in(found["item"], logged.names)
    np.fmax.at(ttl, renumbered[at[at >= 0]], found["ttl"].to_numpy()[at >= 0])
    return ttl


def _item_sizes(items: NameColumn, size: Floats, rule: str) -> tuple[Floats, int]:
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
    varying = int(np.count_nonzero(np.bincount(item[size != chosen[item]])))
    return np.where(np.isnan(chosen), largest_part, chosen), varying
