"""Takes up the state that a live site of release 32c4034 saved for `flock-cache` or its twin.

What it had learnt stays: each item's counts, the fitted weights and tables, and what it holds. Who
holds what is dropped, since peers say so again in their first reports.
"""

from typing import Any

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import FOREVER, TIME_SCALES
from edgeflock.agents.policies.flock_cache.own_rate import new_own_rates
from edgeflock.agents.policies.flock_cache.popularity import add_up_classes
from edgeflock.agents.policies.flock_cache.site import ValueCache
from edgeflock.agents.policies.flock_cache.table import ItemTable, Records, index_rows
from edgeflock.protocol.state import unpack_as_data

RELEASED_ROW = np.dtype(
    [
        ("item", "i8"),
        ("size", "f8"),
        ("holders", "i8"),
        ("counts", "f4", (TIME_SCALES,)),
        ("popularity_class", "i1"),
        ("primary", "i1"),
        ("own_level", "i1"),
        ("heap_index", "i4"),
        ("last_request", "i8"),
        ("own_count", "f4"),
        ("own_saving", "f4"),
        ("peer_saving", "f4"),
        ("forecast", "f4"),
    ],
    align=True,
)
_DROPPED = {"holders", "primary", "forecast"}


def restore(policy: object, data: bytes) -> dict[int, Any] | None:
    """Gives a new `policy` the state in `data`, and returns the held items' names, by id.

    Returns None, and changes nothing, if `data` is not that release's state of such a policy.
    """
    saved, names = unpack_as_data(data)
    if not isinstance(policy, ValueCache) or "_pool" not in saved:
        return None
    table = _table(saved["_pool"]["table"], len(policy.pool.members))
    popularity = _popularity(saved["_pool"]["popularity"], policy.pool.popularity.copy())
    add_up_classes(popularity[0], table.rows)
    # Under `central-cache` a site had counts but not their total, which the coordinator kept.
    summed = popularity["class_counts"].sum(axis=1)
    popularity["all_counts"] = np.maximum(popularity["all_counts"], summed)
    own_rates = _own_rates(saved["_own"], learns=policy.without != "learning")
    row, worth, (held,), _ = saved["_heap"]
    policy.pool.table, policy.pool.popularity = table, popularity
    policy.pool.most_held = saved["_pool"]["most_held"]
    policy.adopt(own_rates, saved["_recent"], row[:held], worth[:held])
    return dict(names)


def _table(saved: dict[str, Any], sites: int) -> ItemTable:
    rows = saved["_records"].view(RELEASED_ROW)
    table = ItemTable.of(len(rows), sites)
    for name in set(RELEASED_ROW.names or ()) - _DROPPED:
        table.rows[name] = rows[name]
    table.rows["heard"], table.rows["unreported"] = saved["_columns"][:2]
    table.rows["expires"] = FOREVER
    table.in_news[:], table.to_report[:] = table.rows["heard"] > 0, table.rows["unreported"] > 0
    index_rows(table)
    return table


def _popularity(saved: dict[str, Any], popularity: Records) -> Records:
    for name, value in zip(
        ("terms", "inflation", "first_rate", "half_life"), saved["rates"], strict=True
    ):
        popularity[name] = value
    popularity["observed"], popularity["exposure"] = saved["_got"], saved["_expected"]
    popularity["slots"], popularity["slot_requests"] = saved["_slots"], saved["_slot_requests"]
    shifts = saved["_shifts"]
    popularity["root_sum"], popularity["root_requests"] = shifts["_sum"], shifts["_requests"]
    popularity["usual_root"], popularity["all_counts"] = shifts["_usual"], saved["_all_counts"]
    return popularity


def _own_rates(saved: list[Any], learns: bool) -> Records:
    own, (multiplier, repeat, _, clock) = new_own_rates(learns), saved
    own["clock"], own["fitted_at"] = clock
    own["multiplier"], own["multiplier_observed"], own["multiplier_exposure"] = multiplier
    own["repeat"], own["repeat_observed"], own["repeat_exposure"], own["repeats_ahead"] = repeat
    return own
