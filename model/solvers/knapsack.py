"""The 0/1 knapsack, for sizes that may be bytes or fractions.

Items are sorted by value per size, and taken in that order up to the first that does not fit. The
best set nearly always differs from this prefix only in items near that break. So the search takes
items outwards from the break, and keeps a list of partial solutions by size, with and without each
item's flip: dynamic programming over an expanding core. Dominated solutions, and those whose
fractional bound cannot beat the best, are dropped. No table is indexed by size, so sizes need not
be small or whole.
"""

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, floats
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.sorted_arrays import stable_order

NODES = 200_000


def knapsack(value: Floats, size: Floats, capacity: float, nodes: int = NODES) -> Bools:
    """Marks the most valuable set of items that fits. An item without positive value stays out.

    The answer is exact unless the search needs more than `nodes` partial solutions, and is never
    worse than filling by value per size. Of two items that are alike, the earlier is taken.
    """
    return best_set(floats(value), floats(size), float(capacity), nodes, 0.0)


@kernel
def best_set(value: Floats, size: Floats, capacity: float, nodes: int, needed: float) -> Bools:
    """`knapsack` for kernels. If no set can be worth `needed`, it gives any set that fits."""
    room, chosen = capacity + SLACK, np.empty(len(value), np.bool_)
    open_, density, listed = np.empty(len(value), np.int64), np.empty(len(value)), 0
    for item in range(len(value)):
        chosen[item] = (value[item] > 0) & (size[item] <= room)
        open_[listed], density[listed] = item, value[item] / (size[item] or 1.0)
        listed += chosen[item] & (size[item] > 0)
        needed -= value[item] if chosen[item] and not size[item] else 0.0
    key = density.view(np.int64)[:listed]
    for at in range(listed):
        key[at] = ~key[at]
    order, values, sizes = stable_order(key), np.empty(listed), np.empty(listed)
    for at in range(listed):
        order[at] = open_[order[at]]
        values[at], sizes[at] = value[order[at]], size[order[at]]
    for at, taken in enumerate(_search(values, sizes, room, nodes, needed)):
        chosen[order[at]] = taken
    return chosen


@kernel
def _search(value: Floats, size: Floats, capacity: float, nodes: int, needed: float) -> Bools:
    """Items come densest first. The search works outwards from the first that does not fit.

    A state is the dense prefix with some items flipped, in or out. It survives while no lighter
    state is worth as much, and its fractional bound beats the best set found.
    """
    count = len(value)
    chosen = np.zeros(count, np.bool_)
    split, used, best = count, 0.0, 0.0
    # Each row is a state's size, its value, and its node in `flips`.
    states, merged, alive = np.empty((64, 3)), np.empty((64, 3)), 1
    for item in range(count):
        if used + size[item] <= capacity:
            chosen[item] = True
            used += size[item]
            best += value[item]
        elif split == count:
            split = item
            states[0, 0], states[0, 1], states[0, 2] = used, best, 0
    if split == count:
        return chosen

    rate = value[split] / size[split]
    ceiling = states[0, 1] + (capacity - states[0, 0]) * rate
    if ceiling < needed:
        return chosen
    margin = 1e-12 * ceiling
    # A tree: each node is the pair of its parent and the item that it flips.
    flips, grown, best_node = np.empty(1024, np.int64), 1, 0
    left, right = split - 1, split
    while alive and nodes > 0 and (left >= 0 or right < count):
        if left < 0 or (right < count and right - split <= split - 1 - left):
            item, sign = right, 1.0
            right += 1
        else:
            item, sign = left, -1.0
            left -= 1
        if ceiling - abs(value[item] - rate * size[item]) <= best + margin:
            continue
        gain = value[right] / size[right] if right < count else 0.0
        loss = value[left] / size[left] if left >= 0 else np.inf
        nodes -= 2 * alive
        if len(merged) < 2 * alive:
            merged = np.empty((4 * alive, 3))
        if len(flips) < grown + alive:
            earlier, flips = flips, np.empty(2 * (grown + alive), np.int64)
            for node in range(grown):
                flips[node] = earlier[node]
        more_size, more_value = sign * size[item], sign * value[item]
        plain, flipped, kept, most = 0, 0, 0, -np.inf
        while plain < alive or flipped < alive:
            flip = plain == alive or (
                flipped < alive and states[flipped, 0] + more_size < states[plain, 0]
            )
            state = np.uint64(flipped if flip else plain)
            used = states[state, 0] + (more_size if flip else 0.0)
            worth = states[state, 1] + (more_value if flip else 0.0)
            flipped, plain = flipped + flip, plain + 1 - flip
            if worth <= most + margin:
                continue
            most = worth
            better = (used <= capacity) & (worth > best + margin)
            bound = worth + (capacity - used) * (gain if used <= capacity else loss)
            if (bound <= best + margin) & (not better):
                continue
            node = int(states[state, 2])
            if flip:
                flips[grown] = pair(node, item)
                node, grown = grown, grown + 1
            if better:
                best, best_node = worth, node
            merged[kept, 0], merged[kept, 1], merged[kept, 2] = used, worth, node
            kept += 1
        states, merged, alive = merged, states, kept

    if best_node:
        for item in range(count):
            chosen[item] = item < split
        while best_node:
            best_node, item = first_of(flips[best_node]), second_of(flips[best_node])
            chosen[item] = not chosen[item]
    return chosen
