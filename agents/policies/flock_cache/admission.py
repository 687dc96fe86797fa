"""The kernels that decide what a site keeps: at each request, and ahead of requests."""

import numpy as np

from edgeflock.agents.policies.flock_cache.heap import Heap, push, put_back, remove, sift
from edgeflock.agents.policies.flock_cache.own_rate import NOW, record
from edgeflock.agents.policies.flock_cache.table import find, find_or_add
from edgeflock.agents.policies.flock_cache.valuation import (
    ValueInputs,
    current_rate,
    fetch_charge,
    update_savings,
    worth,
    worth_at_most,
)
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.kernel import inner_kernel, kernel, leaf_kernel

MARGIN = 1.1
"""A bid must be worth this many times what it would evict."""
_OWN_HALF_LIVES = 32
"""The half-life of a site's own counts, in the shortest half-lives of the pooled ones."""


@leaf_kernel
def serve_requests(
    inputs: ValueInputs,
    heap: Heap,
    recent: Ints,
    item: Ints,
    size: Floats,
    count: Ints,
    begin: int,
    capacity: float,
    changes: Ints,
) -> tuple[int, int]:
    """Plays requests from `begin`, until they end or the table or the heap is full.

    `recent` has the rows of the last requests, in a ring. Each column of `changes` gets a request,
    an item, and 1 for a fill. Returns the request that it stopped at, and the number of changes.
    """
    table, rows, made = inputs.table, inputs.table.rows, 0
    share = max(inputs.costs.share[inputs.costs.me], 0.01)
    half_life = _OWN_HALF_LIVES * inputs.rates.half_life * share
    for request in range(begin, len(item)):
        number = find_or_add(table, item[request], size[request])
        if number < 0 or heap.length[0] == len(heap.row):
            return request, made
        row = rows[number]
        rate = current_rate(inputs, number)
        record(inputs.own, row, count[request], rate, inputs.rates, half_life)
        table.asked[number] = min(table.asked[number] + count[request], 1 << 30)

        # An item's worth changes when its age reaches a power of two.
        now, age = inputs.own.clock[NOW], 0
        recent[now & (len(recent) - 1)] = number
        while age < len(recent):
            aged = recent[(now - age) & (len(recent) - 1)]
            if rows[aged]["place"] >= 0 and rows[aged]["last"] == now - age:
                sift(heap, rows, rows[aged]["place"], aged, worth(inputs, aged))
            age = max(2 * age, 1)

        if row["place"] < 0 and count[request] == 1 and row["size"] <= capacity:
            update_savings(inputs, number, 0)
            made = _admit(inputs, heap, number, 0.0, request, changes, made)
    return len(item), made


@leaf_kernel
def fetch_ahead(inputs: ValueInputs, heap: Heap, item: Ints, rivals: Ints, changes: Ints) -> int:
    """Admits the bids that still pay, now that `rivals` bid more. Returns the number of changes."""
    made = 0
    for bid in range(len(item)):
        number = find(inputs.table, item[bid])
        if number >= 0 and inputs.table.rows[number]["place"] < 0:
            update_savings(inputs, number, rivals[bid])
            made = _admit(inputs, heap, number, fetch_charge(inputs, number), 0, changes, made)
    return made


@inner_kernel
def _admit(
    inputs: ValueInputs,
    heap: Heap,
    number: int,
    charge: float,
    request: int,
    changes: Ints,
    made: int,
) -> int:
    """Keeps an item if, less `charge`, it is worth more than the items that must make room."""
    rows, length = inputs.table.rows, heap.length[0]
    size, value = rows[number]["size"], worth(inputs, number)
    gain = (value - charge) * size
    while heap.free[0] < size and heap.length[0] and gain > 0 and heap.worth[0] < value:
        gain -= heap.worth[0] * rows[heap.row[0]]["size"]
        remove(heap, rows, 0)
    if heap.free[0] < size or (gain <= 0 and (charge > 0 or heap.length[0] < length)):
        put_back(heap, rows, length)
        return made
    for place in range(length - 1, heap.length[0] - 1, -1):
        changes[0, made], changes[1, made] = request, rows[heap.row[place]]["item"]
        changes[2, made] = 0
        made += 1
    changes[0, made], changes[1, made], changes[2, made] = request, rows[number]["item"], 1
    push(heap, rows, number, value)
    return made + 1


@leaf_kernel
def revalue(inputs: ValueInputs, heap: Heap, capacity: float) -> None:
    """Values every held item anew, after a slot's reports."""
    held, heap.length[0], heap.free[0] = heap.length[0], 0, capacity
    for place in range(held):
        number = heap.row[place]
        update_savings(inputs, number, 0)
        push(heap, inputs.table.rows, number, worth(inputs, number))


@kernel
def choose_bids(
    inputs: ValueInputs, heap: Heap, candidates: Ints, capacity: float
) -> tuple[Ints, Floats, float]:
    """The items worth fetching ahead, best first; each one's gain; and the site's threshold.

    The threshold is the worth of a byte a tenth of the way up the cache, empty room included.
    """
    rows, held, free = inputs.table.rows, heap.length[0], heap.free[0]
    victims = min(held, 64 + held // 8)
    victim_size, victim_worth = np.empty(victims), np.empty(victims)
    floor = threshold = 0.0
    for victim in range(victims):
        victim_size[victim], victim_worth[victim] = rows[heap.row[0]]["size"], heap.worth[0]
        floor = heap.worth[0] if heap.free[0] < 0.02 * capacity else floor
        threshold = heap.worth[0] if heap.free[0] < 0.1 * capacity else threshold
        remove(heap, rows, 0)
    put_back(heap, rows, held)

    found, net, count = np.empty(len(candidates), np.int64), np.empty(len(candidates)), 0
    for number in candidates:
        row = rows[number]
        if row["place"] < 0 and row["group"] and row["size"] <= capacity:
            net[count] = _net_worth(inputs, number, floor * MARGIN)
            found[count] = number
            count += net[count] > floor * MARGIN

    item, gain, bids, victim = np.empty(count, np.int64), np.empty(count), 0, 0
    for best in np.argsort(-net[:count], kind="mergesort"):
        size, room, last = rows[found[best]]["size"], free, victim
        while room < size and last < victims and victim_worth[last] * MARGIN < net[best]:
            room += victim_size[last]
            last += 1
        if room >= size:
            free, victim = room - size, last
            item[bids], gain[bids] = rows[found[best]]["item"], net[best] - threshold
            bids += 1
    return item[:bids], gain[:bids], threshold


@inner_kernel
def _net_worth(inputs: ValueInputs, number: int, floor: float) -> float:
    """An item's worth less the charge for fetching it, or 0 if that cannot be above `floor`."""
    if worth_at_most(inputs, number) <= floor:
        return 0.0
    update_savings(inputs, number, 0)
    value = worth(inputs, number)
    return value - fetch_charge(inputs, number) if value > floor else 0.0
