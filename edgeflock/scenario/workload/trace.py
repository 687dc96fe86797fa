"""A file of requests, boiled down to arrays a block at a time."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.reading.formats import read_requests
from edgeflock.scenario.reading.table import Table, positions_in
from edgeflock.scenario.reading.times import Clock
from edgeflock.scenario.settings import File

Codes = NDArray[np.int32]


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
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Gathering:
    """Gathers a column from blocks, keeping each block's names once."""

    def __init__(self, role: str) -> None:
        self.role = role
        self.codes: list[Codes] = []
        self.firsts: list[pl.DataFrame] = []

    def add(self, table: Table) -> None:
        name = table.text(self.role)
        if self.role != "item":
            name = name.replace("-", None)
        first = pl.DataFrame({"name": name, "line": table.lines}).drop_nulls()
        first = first.unique("name", keep="first", maintain_order=True)
        self.codes.append(positions_in(name, first["name"]).astype(np.int32))
        # Copied, because a slice of text keeps its whole block alive.
        copied = pl.col("name") + ""
        self.firsts.append(first.select(copied, pl.lit(table.place).alias("place"), "line"))

    def column(self) -> Column:
        every = pl.concat(self.firsts)
        first = every.unique("name", keep="first", maintain_order=True)
        number = positions_in(every["name"], first["name"]).astype(np.int32)
        ends = np.cumsum([len(block) for block in self.firsts])
        for code, local in zip(self.codes, np.split(number, ends[:-1]), strict=True):
            code[:] = np.append(local, -1)[code]
        return Column(np.concatenate(self.codes), first["name"], first.select("place", "line"))


def read_trace(context: Context, source: File) -> Trace:
    given = context.settings.workload
    key = ("trace", repr(source), repr(given.statuses), given.size_rule)
    trace = context.files.remembered(key, lambda: _read(context, source))
    context.notes += trace.notes
    context.warnings += trace.warnings
    return trace


def _read(context: Context, source: File) -> Trace:
    given, notes, left_out = context.settings.workload, list[str](), Counter[str]()
    users, sites, items = gatherings = [_Gathering(role) for role in ("user", "site", "item")]
    clock = Clock(source.time_format)
    slots, counts, sizes, rows, in_bytes = [], [], [], 0, False
    for table in read_requests(context, source, notes):
        left_out += table.left_out
        table = _served(table, given.statuses, left_out)
        if not len(table):
            continue
        limits.at_most(limits.ROWS, rows := rows + len(table), "requests", table.name)
        table.require("item")
        for gathering in gatherings:
            gathering.add(table)
        if "slot" in table:
            slots.append(table.whole_numbers("slot", limits.SLOTS - 1))
        elif "time" in table or "date" in table:
            clock.add(table)
        counts.append(table.whole_numbers("count", limits.COUNT, default=1).astype(np.int32))
        size, has_unit = table.sizes("size")
        # A 304 has no body: the bytes that it logs are its headers'.
        sizes.append(np.where(table.numbers("status") == 304, np.nan, size))
        in_bytes |= has_unit or ("size" in table and "slot" not in table)
    warnings = [f"{source.file}: left out {count:,} {why}" for why, count in left_out.items()]
    if not rows:
        raise InputError(" ".join([f"{source.file}: it holds no requests. Add some.", *warnings]))
    slot, time = np.concatenate(slots) if slots else None, clock.seconds(notes)
    if any(column is not None and len(column) != rows for column in (slot, time)):
        raise InputError(f"{source.file}: only some files have a slot or a time. Make them alike.")
    item = items.column()
    size, varying = _item_sizes(item, np.concatenate(sizes), given.size_rule)
    if varying:
        notes.append(
            f"{source.file}: {varying:,} items vary in size; each has its {given.size_rule}"
        )
    return Trace(
        source.file,
        slot,
        time,
        users.column(),
        sites.column(),
        item,
        np.concatenate(counts),
        size,
        in_bytes,
        tuple(notes),
        tuple(warnings),
    )


def _served(table: Table, statuses: list[int], left_out: Counter[str]) -> Table:
    """The rows that a cache could have answered."""
    if "method" in table:
        get = (table.text("method").str.to_uppercase() == "GET").fill_null(True).to_numpy()
        left_out += Counter({"rows whose method is not GET.": int((~get).sum())})
        table = table.where(get)
    if "status" in table and statuses:
        status = table.numbers("status")
        good = np.isin(status, statuses) | np.isnan(status)
        left_out += Counter({"rows whose status is not in workload.statuses.": int((~good).sum())})
        table = table.where(good)
    return table


def _item_sizes(items: Column, size: Floats, rule: str) -> tuple[Floats, int]:
    """One size for each item, and how many items had several."""
    known = size > 0
    item, size = items.code[known], size[known]
    chosen = np.full(len(items.names), np.nan)
    if rule == "largest":
        np.fmax.at(chosen, item, size)
    else:
        step = 1 if rule == "first" else -1
        found, row = np.unique(item[::step], return_index=True)
        chosen[found] = size[::step][row]
    return chosen, len(np.unique(ints(item[size != chosen[item]])))
