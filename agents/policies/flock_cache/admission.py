"""The kernels that decide what a site keeps: at a slot's start, and at each request.

The heap has each held item's worth as it was last worked out. That is at each request for the
item, whenever its age doubles, and for all items in a `review`. An item comes in if it is worth
more than those that must make room. See `PlainSite.open_slot` and `PlainSite.request`.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    FETCH_MARGIN,
    FILLS_A_HIT,
    FLOOR_DEPTH,
    LARGE_CACHE,
    LARGE_TABLE,
    RECENT_REQUESTS,
    REFIT_REQUESTS,
    THRESHOLD_DEPTH,
)
from edgeflock.agents.policies.flock_cache.costs import PER_BYTE, PER_REQUEST
from edgeflock.agents.policies.flock_cache.guards import (
    admission_margin,
    reset_for_slot,
    watch_for_new_demand,
)
from edgeflock.agents.policies.flock_cache.heap import Heap, push, put_back, remove, sift
from edgeflock.agents.policies.flock_cache.messages import MOST_REQUESTS
from edgeflock.agents.policies.flock_cache.own_rate import fit, fit_is_due, record
from edgeflock.agents.policies.flock_cache.table import NO_ROW, NOT_HELD, find_or_add
from edgeflock.agents.policies.flock_cache.turns import has_turn
from edgeflock.agents.policies.flock_cache.valuation import (
    Knowledge,
    chance_of_being_first,
    fetch_charge,
    group_rate,
    is_first_in_turn,
    own_share,
    savings,
    update_savings,
    value_new_copy,
    worth,
    worth_at_most,
)
from edgeflock.model.arrays import Bools, Floats, Ints
from edgeflock.model.events import Changes
from edgeflock.model.kernel import inner_kernel, kernel, leaf_kernel
from edgeflock.model.sorted_arrays import stable_order


class ChangeLog(NamedTuple):
    """Room for the columns of `Changes`. Kernels pass on how many they have `made`."""

    request: Ints
    item: Ints
    fill: Bools

    @classmethod
    def with_room(cls, fills: int, heap: Heap) -> "ChangeLog":
        most = 2 * fills + heap.length.item()
        return cls(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, bool))

    def first(self, made: int) -> Changes:
        return Changes(self.request[:made], self.item[:made], self.fill[:made])


@leaf_kernel
def serve_requests(
    known: Knowledge,
    heap: Heap,
    recent: Ints,
    requests: tuple[Ints, Floats, Ints, Floats, Floats],
    begin: int,
    log: ChangeLog,
    made: int,
) -> tuple[int, int]:
    """Plays requests from `begin`, until they end, the table is full or a `review` is due.

    Their times and lifetimes may be empty. `recent` has the rows of the last requests, in a ring.
    Returns the first request that it has not played, and the number of changes in `log`.
    """
    item, size, count, time, lifetime = requests
    table, site, own, guards = known.table, known.site[0], known.own[0], known.guards[0]
    for request in range(begin, len(item)):
        number = find_or_add(table, item[request], size[request])
        if number == NO_ROW:
            return request, made
        row, doubted = table.rows[number], guards["doubting"]
        if len(time):
            site["now"], row["lifetime"] = time[request], lifetime[request]
        site["slot_requests"] += 1
        if not row["unreported"]:
            watch_for_new_demand(guards, row["popularity_class"] > 0)
        rate, share = group_rate(known, row), own_share(known)
        record(own, known.popularity[0], row, count[request], rate, share)
        row["unreported"] = min(row["unreported"] + count[request], MOST_REQUESTS)
        table.to_report[number] = True

        held = row["heap_index"] != NOT_HELD
        if held:
            guards["unused_fills"] -= FILLS_A_HIT * row["size"]
        if not held or row["expires"] <= site["now"]:
            value_new_copy(known, number, chance_of_being_first(known, number))
        _revalue_aged(known, heap, recent, number)
        if not held and count[request] == 1:
            value, margin = worth(known, row), admission_margin(guards, site["capacity"])
            made = _admit(known, heap, number, value, value / margin, request, log, made)
            if row["heap_index"] != NOT_HELD:
                guards["unused_fills"] += row["size"]

        waited = min(site["slot_requests"], own["clock"] - own["fitted_at"])
        may_fit = waited > REFIT_REQUESTS and len(table.rows) <= LARGE_TABLE
        site["fit_due"] = may_fit and fit_is_due(own, table)
        if site["fit_due"] or guards["doubting"] != doubted:
            site["review_due"] = True
            return request + 1, made
    return len(item), made


@inner_kernel
def _revalue_aged(known: Knowledge, heap: Heap, recent: Ints, newest: int) -> None:
    """Values anew the item just asked for, and those whose age has reached a power of two."""
    rows, clock, age = known.table.rows, known.own[0]["clock"], 0
    recent[clock % RECENT_REQUESTS] = newest
    while age < min(clock, RECENT_REQUESTS):
        number = recent[(clock - age) % RECENT_REQUESTS]
        row = rows[number]
        if row["heap_index"] != NOT_HELD and row["last_request"] == clock - age:
            sift(heap, rows, row["heap_index"], number, worth(known, row))
        age = max(2 * age, 1)


@inner_kernel
def _admit(
    known: Knowledge,
    heap: Heap,
    number: int,
    value: float,
    bid: float,
    request: int,
    log: ChangeLog,
    made: int,
) -> int:
    """Keeps an item of worth `value` if `bid` beats each victim's, and all theirs together."""
    rows, length = known.table.rows, heap.length[0]
    size = rows[number]["size"]
    if size > known.site[0]["capacity"]:
        return made
    gain = bid * size
    while heap.free[0] < size and heap.length[0] and gain > 0 and heap.worth[0] < bid:
        gain -= heap.worth[0] * rows[heap.row[0]]["size"]
        remove(heap, rows, 0)
    if heap.free[0] < size or (gain <= 0 and heap.length[0] < length):
        put_back(heap, rows, length)
        return made
    for index in range(length - 1, heap.length[0] - 1, -1):
        known.table.to_report[heap.row[index]] = True
        log.request[made], log.item[made] = request, rows[heap.row[index]]["item"]
        log.fill[made], made = False, made + 1
    known.table.to_report[number] = True
    log.request[made], log.item[made], log.fill[made] = request, rows[number]["item"], True
    push(heap, rows, number, value)
    return made + 1


@leaf_kernel
def review(known: Knowledge, heap: Heap, opens_slot: bool) -> None:
    """Fits the site's own rates if that is due, and values every held item anew."""
    site, rows, held = known.site[0], known.table.rows, heap.length[0]
    if opens_slot:
        reset_for_slot(known.guards[0], held <= LARGE_CACHE)
        site["slot_requests"], site["fit_due"] = 0, fit_is_due(known.own[0], known.table)
    if site["fit_due"]:
        fit(known.own[0], known.popularity[0], rows, held, own_share(known))
    site["fit_due"] = site["review_due"] = False
    heap.length[0], heap.free[0] = 0, site["capacity"]
    for index in range(held):
        number = heap.row[index]
        update_savings(known, number, 1.0)
        push(heap, rows, number, worth(known, rows[number]))


@kernel
def fetch_ahead(known: Knowledge, heap: Heap, news: Ints, slot: int, log: ChangeLog) -> int:
    """Sets the site's profile, and admits what pays among the rows in `news` that are its turn."""
    rows, floor = known.table.rows, _update_profile(known, heap)
    found, bids, count = np.empty(len(news), np.int64), np.empty(len(news)), 0
    for number in news:
        found[count], bids[count] = number, _bid(known, number, slot, floor)
        count += int(bids[count] > floor)
    made, budget = 0, known.costs.fetch_budget
    # Floats that are not negative sort as their bits do.
    for best in stable_order(bids.view(np.int64)[:count])[::-1]:
        number = found[best]
        if rows[number]["size"] <= budget:
            made = _admit(known, heap, number, worth(known, rows[number]), bids[best], 0, log, made)
            budget -= rows[number]["size"] if rows[number]["heap_index"] != NOT_HELD else 0.0
    return made


@inner_kernel
def _update_profile(known: Knowledge, heap: Heap) -> float:
    """Notes what the next report is to say of this site. Returns the least worth to fetch ahead."""
    site, rows, held = known.site[0], known.table.rows, heap.length[0]
    for part in range(2):
        own, peers = savings(known, part, NO_ROW)
        if part == PER_BYTE:
            site["sole_per_byte"] = own + peers
        elif part == PER_REQUEST:
            site["sole_per_request"] = own + peers
    floor = site["threshold"] = 0.0
    while heap.length[0] and heap.free[0] < THRESHOLD_DEPTH * site["capacity"]:
        site["threshold"] = heap.worth[0]
        floor = heap.worth[0] if heap.free[0] < FLOOR_DEPTH * site["capacity"] else floor
        remove(heap, rows, 0)
    put_back(heap, rows, held)
    return floor


@inner_kernel
def _bid(known: Knowledge, number: int, slot: int, floor: float) -> float:
    """An item's worth less the charge for fetching it, or 0 if that cannot be above `floor`."""
    row = known.table.rows[number]
    if not has_turn(row["item"], slot, known.site[0]["position"], len(known.members)):
        return 0.0
    if row["heap_index"] != NOT_HELD or not row["popularity_class"]:
        return 0.0
    if worth_at_most(known, row) <= floor or not is_first_in_turn(known, number, slot):
        return 0.0
    value_new_copy(known, number, 1.0)
    value = worth(known, row)
    if value <= floor or row["expires"] <= known.site[0]["now"]:
        return 0.0
    return (value - fetch_charge(known, number)) / FETCH_MARGIN
