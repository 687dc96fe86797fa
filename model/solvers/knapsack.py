"""The 0/1 knapsack, for sizes that may be bytes or fractions."""

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, floats
from edgeflock.model.kernel import kernel
from edgeflock.model.sorted_arrays import stable_order


def knapsack(value: Floats, size: Floats, capacity: float, nodes: int = 200_000) -> Bools:
    """Marks the most valuable set of items that fits. An item without positive value stays out.

    The answer is exact unless the search needs more than `nodes` partial solutions, and is never
    worse than filling by value per size. Of two items that are alike, the earlier is taken.
    """
    value, size, room = floats(value), floats(size), float(capacity + SLACK)
    chosen, open_, density = _densities(value, size, room)
    order = open_[stable_order(density, descending=True)]
    chosen[order] = _search(value[order], size[order], room, nodes)
    return chosen


@kernel
def _densities(value: Floats, size: Floats, room: float) -> tuple[Bools, Ints, Floats]:
    """Marks the items of value that fit alone. Lists those that take space, with value per size."""
    useful = np.empty(len(value), np.bool_)
    open_, density, listed = np.empty(len(value), np.int64), np.empty(len(value)), 0
    for item in range(len(value)):
        useful[item] = (value[item] > 0) & (size[item] <= room)
        open_[listed], density[listed] = item, value[item] / (size[item] or 1.0)
        listed += useful[item] & (size[item] > 0)
    return useful, open_[:listed], density[:listed]


@kernel
def _search(value: Floats, size: Floats, capacity: float, nodes: int) -> Bools:
    """Items come densest first. The search works outwards from the first that does not fit.

    A state is the dense prefix with some items flipped, in or out. It survives while no lighter
    state is worth as much, and its fractional bound beats the best set found.
    """
    count = len(value)
    chosen = np.zeros(count, np.bool_)
    split, used, best = count, 0.0, 0.0
    states = [(0.0, 0.0, 0)]
    for item in range(count):
        if used + size[item] <= capacity:
            chosen[item] = True
            used += size[item]
            best += value[item]
        elif split == count:
            split = item
            states[0] = (used, best, 0)
    if split == count:
        return chosen

    rate = value[split] / size[split]
    ceiling = states[0][1] + (capacity - states[0][0]) * rate
    margin = 1e-12 * ceiling
    flips = [(0, 0)]  # A tree: each node is its parent and the item that it flips.
    best_node = 0
    left, right = split - 1, split
    while states and nodes > 0 and (left >= 0 or right < count):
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
        nodes -= 2 * len(states)
        merged = states[:0]
        plain, flipped, most = 0, 0, -np.inf
        while plain < len(states) or flipped < len(states):
            flip = plain == len(states) or (
                flipped < len(states) and states[flipped][0] + sign * size[item] < states[plain][0]
            )
            used, worth, node = states[flipped if flip else plain]
            if flip:
                used += sign * size[item]
                worth += sign * value[item]
                flipped += 1
            else:
                plain += 1
            if worth <= most + margin:
                continue
            most = worth
            better = used <= capacity and worth > best + margin
            bound = worth + (capacity - used) * (gain if used <= capacity else loss)
            if bound <= best + margin and not better:
                continue
            if flip:
                flips.append((node, item))
                node = len(flips) - 1
            if better:
                best, best_node = worth, node
            merged.append((used, worth, node))
        states = merged

    if best_node:
        for item in range(count):
            chosen[item] = item < split
        while best_node:
            best_node, item = flips[best_node]
            chosen[item] = not chosen[item]
    return chosen
