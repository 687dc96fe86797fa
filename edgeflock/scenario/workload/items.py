"""The items of a scenario: from a table, from the requests, or generated."""

from typing import Any

import numpy as np

from edgeflock.model import units
from edgeflock.model.arrays import Floats
from edgeflock.model.network import Catalogue
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys import spread
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.reading.formats import read_table
from edgeflock.scenario.reading.layouts import ITEMS
from edgeflock.scenario.reading.table import InputTable
from edgeflock.scenario.workload.trace import Trace


def make_items(context: Context, sites: Sites, trace: Trace | None) -> Catalogue:
    given = context.settings.workload
    if isinstance(given.items, File):
        table = read_table(context, given.items, ITEMS)
        names = table.names("d")
    elif trace is None:
        count = context.resolved["workload.items"] = given.items or 100
        limits.at_most(limits.ITEMS, count, "items", context.at("workload.items"))
        table = InputTable.blank(count)
        names = table.names("d")
    else:
        context.unused("workload", "items", "the items are taken from the requests")
        table, names = InputTable.blank(len(trace.items.names)), trace.items.names
    size, in_bytes = table.sizes("size")
    context.warnings += table.all_blank("size")
    table.refuse(size == 0, "size", "is not above 0. Give the item a size.")
    ttl = table.durations("ttl")
    if trace is not None:
        number = trace.items.among(names, "item", "workload.items")
        if trace.ttl is not None:
            ttl[number] = np.where(np.isnan(ttl[number]), trace.ttl, ttl[number])
        if np.isnan(size[number]).any() and not np.isnan(trace.size).all():
            size[number] = np.where(np.isnan(size[number]), trace.size, size[number])
            in_bytes |= trace.in_bytes
    in_bytes |= sites.in_bytes or spread.has_unit(given.size)
    in_bytes |= isinstance(context.settings.objective.size_unit, str)
    in_bytes = in_bytes if given.in_bytes is None else given.in_bytes
    context.resolved["workload.in_bytes"] = in_bytes
    context.warnings += table.blanks(
        latency_limit="take the scenario's", edge_time="take 0", cloud_time="take 0"
    )
    limit = given.latency_limit
    limit = context.settings.objective.latency_limit if limit is None else limit
    return Catalogue(
        tuple(names),
        _completed(context, size, sites, in_bytes),
        spread.fill(table.numbers("latency_limit"), limit, context.random("limits"), whole=True),
        np.nan_to_num(table.numbers("edge_time")),
        np.nan_to_num(table.numbers("cloud_time")),
        in_bytes,
        _lifetimes(context, ttl),
    )


def _lifetimes(context: Context, ttl: Floats) -> Floats | None:
    """The items' own lifetimes, or else `workload.ttl`; None if no copy ever expires."""
    missing, given = np.isnan(ttl), context.settings.workload.ttl
    if not missing.any():
        context.unused("workload", "ttl", "every item has its own")
    elif given is None and not missing.all():
        context.warnings.append(
            f"{missing.sum():,} of {len(ttl):,} items have no ttl, and never expire. "
            "Set workload.ttl to choose."
        )
    ttl = spread.fill_limits(ttl, given, units.lifetime, context.random("ttl"))
    return ttl if np.isfinite(ttl).any() else None


def _completed(context: Context, size: Floats, sites: Sites, in_bytes: bool) -> Floats:
    """Sizes with none missing: `workload.size`, or else the median of the others, or else 1."""
    missing, given = np.isnan(size), context.settings.workload.size
    if not missing.all():
        # Of a table of items and a log, one may well leave the sizes to the other.
        for file, role in list(context.doubts):
            if role == "size" and (file, role) not in context.fields:
                del context.doubts[file, role]
    if not missing.any():
        context.unused("workload", "size", "every item has its own")
        return size
    if given is None and not missing.all():
        given = float(np.ceil(np.nanmedian(size)) if in_bytes else np.nanmedian(size))
        context.warnings.append(
            f"{missing.sum():,} of {len(size):,} items have no size, and get the median, "
            f"{units.show_size(given, in_bytes)}. Set workload.size to choose."
        )
    elif given is None:
        if in_bytes:
            context.guesses += context.doubts_of("size")
            raise context.error(
                "workload.size",
                "capacities or prices are in bytes, but the items have no sizes. Set it, as in "
                '"1MB", or give network.capacity as a number of items or a share such as "5%".',
            )
        given = context.resolved["workload.size"] = 1
    elif isinstance(given, list) and given[1] == "capacity":
        given = [given[0], max(units.amount(given[0]), _largest_capacity(context, sites))]
    return spread.fill(size, given, context.random("sizes"), whole=True)


def _largest_capacity(context: Context, sites: Sites) -> float:
    capacity: Any = context.settings.network.capacity
    if not np.isnan(sites.capacity).any():
        return float(sites.capacity.max())
    if capacity is None or units.share(capacity) is not None or np.isinf(spread.ends(capacity)[1]):
        raise context.error(
            "workload.size", 'it ends at "capacity", which has no top. Give network.capacity a max.'
        )
    return spread.ends(capacity)[1]
