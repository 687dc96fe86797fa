"""What a log says of its items: their whole names, and one size and one lifetime for each."""

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats
from edgeflock.scenario.context import Context
from edgeflock.scenario.reading.table import positions_in
from edgeflock.scenario.workload.names import NameColumn
from edgeflock.scenario.workload.request_rows import HOST_END


def with_hosts(context: Context, name: str, items: NameColumn, has_users: bool) -> NameColumn:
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


def item_lifetimes(logged: NameColumn, items: NameColumn, found: pl.DataFrame) -> Floats:
    """The longest `ttl` of each item, since a log may give what is left of one.

    `found` names the items as `logged` does, and `items` is the same column with its final names.
    """
    renumbered, ttl = np.zeros(len(logged.names), np.int64), np.full(len(items.names), np.nan)
    renumbered[logged.code] = items.code
    at = positions_in(found["item"], logged.names)
    np.fmax.at(ttl, renumbered[at[at >= 0]], found["ttl"].to_numpy()[at >= 0])
    return ttl


def item_sizes(items: NameColumn, size: Floats, rule: str) -> tuple[Floats, int]:
    """One size for each item, and how many items had several."""
    chosen, largest_part = np.full(len(items.names), np.nan), np.full(len(items.names), np.nan)
    np.fmax.at(largest_part, items.code[size < 0], -size[size < 0])
    item = items.code
    if not (whole := size > 0).all():
        item, size = item[whole], size[whole]
    if rule != "largest":
        step = 1 if rule == "first" else -1
        found, row = np.unique(item[::step], return_index=True)
        chosen[found] = size[::step][row]
    least, most = np.full((2, len(chosen)), np.nan)
    np.fmin.at(least, item, size)
    np.fmax.at(most, item, size)
    varying = int(np.count_nonzero(least < most))
    chosen = most if rule == "largest" else chosen
    return np.where(np.isnan(chosen), largest_part, chosen), varying
