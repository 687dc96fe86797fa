"""A Lagrangian relaxation of the program over all slots, in bounded time and memory.

Two kinds of Lagrange multiplier, or price, stand in for all that ties sites and slots together:

- An entry of demand is granted `assured` benefit outright, and every copy in reach earns only what
  it would save beyond that, whatever other sites hold.
- A site pays a `holding` price for each item, which goes back to it if it held the item in the
  slot before, and to every supplier that did, less the price of the transfer.

Each site and slot is then a fractional knapsack, and at any prices their sum is an upper bound.
Subgradient steps lower it.
"""

import heapq
from collections.abc import Iterable, Iterator

import numpy as np

from edgeflock.model.arrays import SLACK, Floats, Ints, Rows, floats
from edgeflock.model.demand import Demand
from edgeflock.model.kernel import kernel
from edgeflock.model.world import World

# A window of slots has at most this many prices, unless it is one slot.
MOST_PRICES = 4_000_000
# The memory that a slot takes beside its prices, counted in prices.
_SLOT = 50
# Inner-loop steps for the whole run, and what a call from Python counts as.
_WORK, _CALL = 2e10, 30_000
_FEWEST_STEPS, _MOST_STEPS = 12, 400
_FIRST_STEP, _LAST_STEP = 0.2, 0.005
_MOMENTUM = 0.7

Slot = tuple[World, Demand]


def relaxation(
    world: World, slots: Iterable[Slot], count: int, *, preloaded: bool = False
) -> float:
    """The bound for `count` slots. Each window after the first opens with free transfers.

    So does the first, if the caches are `preloaded`.
    """
    initial_price = 0.0 if preloaded else world.origin_price
    return float(
        sum(
            _window_bound(world, window, initial_price * (k == 0), _WORK * len(window) / count)
            for k, window in enumerate(_windows(world, slots))
        )
    )


def _windows(world: World, slots: Iterable[Slot]) -> Iterator[list[Slot]]:
    window: list[Slot] = []
    wanted, entries = np.zeros(len(world.items), bool), 0
    for slot in slots:
        wanted[slot[1].item] = True
        own = len(slot[1]) + world.zones + _SLOT
        entries += own
        if window and entries + len(window) * world.sites * wanted.sum() > MOST_PRICES:
            yield window
            window, entries = [], own
            wanted = np.bincount(slot[1].item, minlength=len(wanted)) > 0
        window.append(slot)
    if window:
        yield window


class _SlotMultipliers:
    """One slot's demand by zone, with what each entry is assured of."""

    def __init__(self, serving: World, demand: Demand, items: Ints) -> None:
        self.audience = serving.audience
        worth = demand.count * serving.objective.gamma
        self.wanted = Rows.of(
            serving.zones, demand.zone, np.searchsorted(items, demand.item), worth
        )
        zone = self.wanted.row_of_entries()
        in_reach = np.diff(serving.reach.start)[zone]
        self.limit = serving.items.latency_limit[items]
        self.most = self.wanted.value * self.limit[self.wanted.column] * (in_reach > 0)
        self.assured = self.most * 0.3
        self.momentum = np.zeros(len(demand))
        self.work = 2 * int(in_reach.sum())


def _window_bound(world: World, window: list[Slot], initial_price: float, work: float) -> float:
    """`initial_price` is what a unit of size costs in the first slot, whatever was held."""
    items = np.unique(np.concatenate([demand.item for _, demand in window]))
    size, room = world.items.size[items], world.network.capacity + SLACK
    slots = [_SlotMultipliers(serving, demand, items) for serving, demand in window]
    holding = np.full((len(slots) - 1, world.sites, len(items)), world.origin_price * 0.1)
    momentum, excess = np.zeros_like(holding), np.zeros_like(holding)
    none = np.zeros((0, len(items)))
    holdings, excesses = [none, *holding, none], [none, *excess, none]

    a_step = sum(slot.work + world.sites * len(items) + _CALL for slot in slots)
    a_step += (len(slots) - 1) * len(items) * (len(world.suppliers.column) + 4 * world.sites)
    steps = int(np.clip(work / a_step, _FEWEST_STEPS, _MOST_STEPS))
    least = float(sum(slot.most.sum() for slot in slots))
    for step_size in np.geomspace(_FIRST_STEP, _LAST_STEP, steps):
        total = 0.0
        for t, slot in enumerate(slots):
            served = np.zeros(len(slot.assured))
            total += slot.assured.sum() + _knapsacks(
                slot.audience,
                slot.wanted,
                world.suppliers,
                slot.limit,
                size,
                room,
                floats(slot.assured),
                initial_price if t == 0 else 0.0,
                holdings[t],
                holdings[t + 1],
                served,
                excesses[t],
                excesses[t + 1],
            )
            _subgradient_step(slot.assured, slot.momentum, served - 1, step_size, slot.most)
        _subgradient_step(holding, momentum, excess, step_size, world.origin_price)
        excess[:] = 0
        least = min(least, total)
    return least


def _subgradient_step(
    price: Floats, momentum: Floats, excess: Floats, step_size: float, most: Floats | float
) -> None:
    momentum *= _MOMENTUM
    momentum += (1 - _MOMENTUM) * excess
    price += momentum * (step_size * most)
    np.clip(price, 0, most, out=price)


@kernel
def _knapsacks(
    audience: Rows,
    wanted: Rows,
    suppliers: Rows,
    limit: Floats,
    size: Floats,
    room: Floats,
    assured: Floats,
    initial_price: float,
    holding: Floats,
    next_holding: Floats,
    served: Floats,
    excess: Floats,
    next_excess: Floats,
) -> float:
    """What all sites earn in one slot. Adds what they hold to the prices' subgradients."""
    value, share = np.empty(len(size)), np.zeros(len(size))
    total = 0.0
    for site in range(len(room)):
        for item in range(len(size)):
            value[item] = -holding[site, item] if len(holding) else -initial_price
        # Links run both ways, so a site's suppliers are also those that it supplies.
        peers = range(suppliers.start[site], suppliers.start[site + 1])
        if len(next_holding):
            for item in range(len(size)):
                value[item] += next_holding[site, item]
            for peer in peers:
                other, price = suppliers.column[peer], suppliers.value[peer]
                for item in range(len(size)):
                    value[item] += max(next_holding[other, item] - price, 0.0)
        for item in range(len(size)):
            value[item] *= size[item]
        for near in range(audience.start[site], audience.start[site + 1]):
            zone, distance = audience.column[near], audience.value[near]
            for entry in range(wanted.start[zone], wanted.start[zone + 1]):
                item = wanted.column[entry]
                worth = wanted.value[entry] * (limit[item] - distance)
                value[item] += max(worth - assured[entry], 0.0)

        chosen = _fill(value, size, room[site], share)
        for near in range(audience.start[site], audience.start[site + 1]):
            zone, distance = audience.column[near], audience.value[near]
            for entry in range(wanted.start[zone], wanted.start[zone + 1]):
                item = wanted.column[entry]
                if share[item] and wanted.value[entry] * (limit[item] - distance) > assured[entry]:
                    served[entry] += share[item]
        for _, item in chosen:
            total += value[item] * share[item]
            if len(holding):
                excess[site, item] += share[item]
            if len(next_holding):
                next_excess[site, item] -= share[item]
                for peer in peers:
                    if next_holding[suppliers.column[peer], item] > suppliers.value[peer]:
                        next_excess[suppliers.column[peer], item] -= share[item]
            share[item] = 0.0
    return total


@kernel
def _fill(value: Floats, size: Floats, room: float, share: Floats) -> list[tuple[float, int]]:
    """The fractional knapsack over the items that fit whole. Sets `share` for those it lists."""
    chosen = [(0.0, 0) for _ in range(0)]
    used = floor = 0.0
    for item in range(len(size)):
        if value[item] > floor * size[item] and size[item] <= room:
            heapq.heappush(chosen, (value[item] / size[item] if size[item] else np.inf, item))
            used += size[item]
            while used - size[chosen[0][1]] >= room:
                used -= size[heapq.heappop(chosen)[1]]
            if used >= room:
                floor = chosen[0][0]
    for _, item in chosen:
        share[item] = 1.0
    if used > room:
        share[chosen[0][1]] -= (used - room) / size[chosen[0][1]]
    return chosen
