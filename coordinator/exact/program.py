"""One slot's placements as 0/1 columns, with each measure of a placement as a linear form.

"The nearest holder serves" is not linear, so it is written as a sum. Take a zone with sites at
distances 0, 1 and 2, and a limit of 3. Its request earns 1 if any of the three holds the item, 1
more if one of the nearer two does, and 1 more if the nearest does. Each such set of sites is a
group, with a column that says whether any member holds the item. Hits, distance and benefit are
then weighted sums of columns, and `solver.py` ties each group's column to its members'.
"""

from typing import Self

import numpy as np

from edgeflock.model.arrays import SLACK, Bools, Floats, Ints, Rows, floats
from edgeflock.model.demand import Demand
from edgeflock.model.errors import InputError
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import fill
from edgeflock.model.world import World

# Past this the solver needs gigabytes, and finds nothing within any likely time limit.
MOST_OPTIONS = 2_000_000
# A program with no more pairs than this is usually solved in a fraction of a second.
_SMALL = 200


class Options:
    """Each way to serve each entry of `demand`: a site in reach with room, nearest first."""

    def __init__(self, world: World, demand: Demand) -> None:
        options = int(np.diff(world.reach.start)[demand.zone].sum())
        if options > MOST_OPTIONS:
            raise InputError(
                f"this slot has {options:,} ways to serve its requests, and an exact policy takes "
                f"at most {MOST_OPTIONS:,}. Use a smaller scenario, or a policy such as planner."
            )
        reach = world.reach.take(demand.zone)
        entry = reach.row_of_entries()
        self.entry: Ints = entry
        self.site: Ints = reach.column
        self.item: Ints = demand.item[entry]
        self.count: Floats = demand.count[entry]
        self.distance: Floats = reach.value
        self.limit: Floats = world.items.latency_limit[self.item]
        self.keep((self.distance <= self.limit) & _fits(world, self.site, self.item))

    def keep(self, wanted: Bools) -> Self:
        for name, column in vars(self).items():
            setattr(self, name, column[wanted])
        return self

    def keep_gainful(self) -> Self:
        """Drops the options at the limit itself, which save no latency."""
        return self.keep(self.distance < self.limit)


class Program:
    """The variables of one slot's integer program.

    The first columns say whether a site holds an item. The rest are `groups`.

    A group is the sites within some distance of a zone, and its column says whether any of them
    holds the item. Zones and distances with the same sites share a group, and a group of one site
    is that site's own column.
    """

    def __init__(self, world: World, options: Options, held: Placement) -> None:
        held = held.where(_fits(world, held.site, held.item))
        self.pairs = Placement.of(options.site, options.item) | held
        """What each of the first columns stands for."""
        self.size = world.items.size[self.pairs.item]
        self.capacity = world.network.capacity
        self.held = self.chosen(held)
        self._options = options

        # A ring is an entry's options at one distance, and stands for the group that ends with it.
        last_of_entry = np.diff(options.entry, append=-1) != 0
        self._ring = np.flatnonzero(last_of_entry | (np.diff(options.distance, append=-1) != 0))
        self._outermost = last_of_entry[self._ring]
        self._column_of_ring, self.groups = self._merge(self._columns(options.site, options.item))
        self.width = len(self.pairs) + self.groups.height
        self.small = len(self.pairs) <= _SMALL

    def chosen(self, placement: Placement) -> Bools:
        """Which of `pairs` are in `placement`."""
        chosen = np.zeros(len(self.pairs), bool)
        known = placement - (placement - self.pairs)
        chosen[self._columns(known.site, known.item)] = True
        return chosen

    def point(self, chosen: Bools) -> Floats:
        """The value of every column when the `chosen` pairs are held."""
        holders = np.concatenate(([0], np.cumsum(chosen[self.groups.column])))
        return floats(np.concatenate((chosen, np.diff(holders[self.groups.start]) > 0)))

    def placement(self, point: Floats) -> Placement:
        return self.pairs.where(point[: len(self.pairs)] > 0)

    @property
    def hits(self) -> Floats:
        return self._over_requests(np.ones(len(self._ring)))

    @property
    def distance(self) -> Floats:
        """Summed over the hits."""
        return self._over_requests(self._options.distance[self._ring])

    @property
    def benefit(self) -> Floats:
        return self._over_requests((self._options.limit - self._options.distance)[self._ring])

    @property
    def replicas(self) -> Floats:
        return self.over_pairs(np.ones(len(self.pairs)))

    @property
    def storage(self) -> Floats:
        """The space taken at all sites."""
        return self.over_pairs(self.size)

    def transfer_cost(self, world: World, before: Placement) -> Floats:
        return self.over_pairs(
            fill(world, self.pairs.site, self.pairs.item, before).cost * ~self.held
        )

    def over_pairs(self, worth: Floats) -> Floats:
        """The sum of `worth` over the pairs that are held."""
        return np.concatenate((worth, np.zeros(self.groups.height)))

    def _over_requests(self, worth: Floats) -> Floats:
        """The sum over hits of `worth` at the ring that serves them: each ring adds its step."""
        step = worth - np.where(self._outermost, 0, np.roll(worth, -1))
        weight = step * self._options.count[self._ring]
        return floats(np.bincount(self._column_of_ring, weight, self.width))

    def _columns(self, site: Ints, item: Ints) -> Ints:
        return np.searchsorted(pair(self.pairs.site, self.pairs.item), pair(site, item))

    def _merge(self, column: Ints) -> tuple[Ints, Rows]:
        entry = self._options.entry
        first, end = np.searchsorted(entry, entry[self._ring]), self._ring + 1
        # A sum of random 64-bit words names a set whatever its order, and wraps round harmlessly.
        word = np.random.PCG64(0).random_raw(len(self.pairs))
        total = np.concatenate((np.zeros(1, np.uint64), np.cumsum(word[column])))
        several = end - first > 1
        name = (total[end] - total[first])[several]
        _, example, group = np.unique(name, return_index=True, return_inverse=True)
        column_of_ring = column[self._ring]
        column_of_ring[several] = len(self.pairs) + group
        bounds = np.column_stack((first, end))[several][example].ravel()
        spans = Rows(bounds, column, np.zeros(len(column)))
        return column_of_ring, spans.take(np.arange(0, len(bounds), 2))


def _fits(world: World, site: Ints, item: Ints) -> Bools:
    return world.items.size[item] <= world.network.capacity[site] + SLACK
