"""Two guards that act within a slot, before any report can tell that the estimates are wrong.

**New demand.** The site knows what share of the items that it is asked for are usually unknown to
the group. After a run of them that is too long for chance, it doubts what it has learnt: whatever
has not been asked for in this slot loses nearly all its worth, so the cache goes by recency. The
first known item ends the doubt. Each change values all items anew, so it happens once a slot.

**A scan.** When a slot's fills have turned the whole cache over and few have been hit, replacing
more would only drop items before their next use. A newcomer must then be worth much more.
"""

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    NOVELTY_KEPT,
    NOVELTY_PRIOR,
    SCAN_MARGIN,
    SURPRISE,
)
from edgeflock.agents.policies.flock_cache.table import Record, Records
from edgeflock.model.kernel import inner_kernel

GUARDS = np.dtype(
    [
        ("active", "?"),
        ("doubting", "?"),
        ("may_doubt", "?"),
        ("known_items", "f8"),  # these two count items once a slot, and decay
        ("unknown_items", "f8"),
        ("usually_unknown", "f8"),  # the share of the second, as the slot began
        ("chance_of_run", "f8"),  # of the present run of unknown items
        ("unused_fills", "f8"),  # this slot's bytes, less `FILLS_A_HIT` for each that hit
    ],
    align=True,
)


def new_guards(active: bool) -> Records:
    guards = np.zeros(1, GUARDS)
    guards["active"] = active
    guards["known_items"] = guards["unknown_items"] = 1
    return guards


@inner_kernel
def reset_for_slot(guards: Record, may_doubt: bool) -> None:
    known, unknown = guards["known_items"] + NOVELTY_PRIOR, guards["unknown_items"] + NOVELTY_PRIOR
    guards["usually_unknown"] = unknown / (known + unknown)
    guards["known_items"], guards["unknown_items"] = known * NOVELTY_KEPT, unknown * NOVELTY_KEPT
    guards["doubting"], guards["may_doubt"] = False, may_doubt and guards["active"]
    guards["chance_of_run"], guards["unused_fills"] = 1.0, 0.0


@inner_kernel
def watch_for_new_demand(guards: Record, known: bool) -> None:
    """Notes an item's first request here in this slot."""
    if known:
        guards["known_items"] += 1
        guards["chance_of_run"], guards["doubting"] = 1.0, False
        return
    guards["unknown_items"] += 1
    guards["chance_of_run"] *= guards["usually_unknown"]
    if guards["may_doubt"] and guards["chance_of_run"] < 1 / SURPRISE:
        guards["doubting"], guards["may_doubt"] = True, False


@inner_kernel
def admission_margin(guards: Record, capacity: float) -> float:
    return SCAN_MARGIN if guards["active"] and guards["unused_fills"] > capacity else 1.0
