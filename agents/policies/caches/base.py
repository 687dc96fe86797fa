"""What the per-request caches share: everything but the choice of what to evict."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from edgeflock.agents.numbering import places, renumber
from edgeflock.agents.policy import Exchange, RequestPolicy, Site, Wait
from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, floats, ints
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import Replay, nearest
from edgeflock.protocol.message import Items, Message


class Stock(Message):
    """Site to the sites that may send it their misses: what it holds as `slot` begins."""

    slot: int
    items: Items


class Trace(NamedTuple):
    """One slot's work for a kernel, in local item numbers. Every item in it fits the cache."""

    queue: Ints
    """The items remembered from the slot before, in the order that the kernel left them."""
    item: Ints
    count: Ints  # type: ignore[assignment]
    size: Ints
    capacity: int
    filled: Bools
    """For the kernel to mark: the rows whose first request missed. Their others then hit."""


@dataclass
class EvictingCache(RequestPolicy):
    """Takes in every item that it misses, unless the item is larger than the whole cache."""

    notes_per_item: ClassVar[int] = 0

    cooperate: bool = False
    """Whether a miss goes to the nearest site that held the item when the slot began."""

    _queue: Ints = field(default_factory=ints, init=False, repr=False)
    _notes: Floats = field(default_factory=floats, init=False, repr=False)
    _stocks: dict[int, Ints] = field(default_factory=dict, init=False, repr=False)

    def replay(self, trace: Trace, notes: Floats) -> tuple[Ints, Ints]:
        """Runs `trace`. Gives the items to remember, in order, and those of them that are held.

        `notes` has a row for each item, zero at first, which lasts while the item is remembered.
        """
        raise NotImplementedError

    def decide(self, site: Site) -> Exchange | None:
        self._stocks = {}
        return self._exchange_stocks(site) if self.cooperate else None

    def serve(self, site: Site, zone: Ints, item: Ints, count: Ints) -> Replay:
        items, number = renumber(np.concatenate((self._queue, item)))
        queue, asked = number[: len(self._queue)], number[len(self._queue) :]
        size, capacity = _whole(site.neighbourhood.items.size[items], site.neighbourhood.capacity)
        notes = np.zeros((len(items), self.notes_per_item))
        if self._notes.size:
            notes[queue] = self._notes

        fits = (size <= capacity)[asked] & (count > 0)
        rows = slice(None) if fits.all() else fits
        filled = np.zeros(np.count_nonzero(fits), np.bool_)
        trace = Trace(queue, asked[rows], ints(count[rows]), size, capacity, filled)
        queue, held = self.replay(trace, notes)
        self._queue, self._notes = items[queue], notes.take(queue, axis=0)
        site.hold(items[held])

        fills = np.zeros(len(item), np.int64)
        fills[rows] = filled
        local = count * fits - fills
        peer = np.full(len(item), -1)
        if self._stocks:
            missed = (local < count).nonzero()[0]
            peer[missed] = self._nearest_holders(site, zone[missed], item[missed])
            self._stocks = {}
        return Replay(local, peer, fills)

    def _exchange_stocks(self, site: Site) -> Exchange:
        if len(site.held):
            # Requests arrive only at sites that cover their zone.
            reach = site.neighbourhood.reach(site.neighbourhood.zones)
            covering = reach.column[(reach.value == 0) & (reach.column != site.number)]
            site.send(np.unique(covering), Stock(site.slot, site.held))
        while True:
            for sender, message in (yield Wait.MESSAGE):
                if isinstance(message, Stock) and message.slot == site.slot:
                    self._stocks[sender] = message.items

    def _nearest_holders(self, site: Site, zone: Ints, item: Ints) -> Ints:
        (zones, row), (items, wanted) = renumber(zone), renumber(item)
        reach = site.neighbourhood.reach(zones)
        holders = sorted(self._stocks)
        stocks = [self._stocks[holder] for holder in holders]
        stocked = places(items, np.concatenate(stocks))
        held = Placement(np.repeat(holders, [len(stock) for stock in stocks]), stocked)
        entry = nearest(reach, row, wanted, held.where(stocked >= 0), len(items))
        near = np.append(reach.value, np.inf)[entry] <= site.neighbourhood.items.latency_limit[item]
        return np.where(near, np.append(reach.column, -1)[entry], -1)


def _whole(size: Floats, capacity: float) -> tuple[Ints, int]:
    """Sizes in a unit so fine that they are whole, and millions of evictions add up exactly."""
    room = min(capacity + SLACK, 1e100)
    units = 2.0 ** (60 - math.frexp(room)[1])
    return ints(np.ceil(np.minimum(size, 2 * room) * units)), int(room * units)
