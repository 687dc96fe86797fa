"""A workload whose users move, and the zones that their positions fall in.

A world's zones are fixed before a run, so movement goes between *spots*: positions whose covering
sites are worked out in advance. A `Movement` says at which spot a user is at a time, and `Moving`
gives each request of another workload the zone of that spot. Who asks for what is left as it was,
so a user keeps its identity and its taste. Nothing is stored by user and slot.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from edgeflock.model.arrays import Bools, Floats, Ints, Rows, ints
from edgeflock.model.demand import Requests, Workload
from edgeflock.scenario.context import Context
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.network.users import covering, zones

# Covers are found for this many positions at a time, and only the distinct ones are kept.
_POSITIONS_AT_ONCE = 500_000


class Movement(Protocol):
    @property
    def users(self) -> Ints:
        """The users who move, in order."""

    @property
    def spots(self) -> Floats:
        """Rows of latitude and longitude."""

    def spot(self, user: Ints, when: Floats) -> Ints:
        """Where each of these users, who are among `users`, is. Time is counted in slots."""


@dataclass(frozen=True, eq=False)
class Moving:
    """`base`, with each request made from where its user then is."""

    base: Workload
    movement: Movement
    zone_of_spot: Ints
    moves: Bools
    """By user, with one more entry that stands for all higher numbers."""

    @classmethod
    def of(cls, base: Workload, movement: Movement, zone_of_spot: Ints) -> "Moving":
        moves = np.zeros(movement.users.max(initial=0) + 2, bool)
        moves[movement.users] = True
        return cls(base, movement, zone_of_spot, moves)

    @property
    def slots(self) -> int:
        return self.base.slots

    def requests(self, slot: int) -> Requests:
        requests = self.base.requests(slot)
        rows = np.flatnonzero(self.moves.take(requests.user, mode="clip"))
        # Requests are taken as evenly spaced, also where they have times: a clock then changes
        # nobody's site.
        when = slot + (rows + 0.5) / len(requests)
        zone = requests.zone.copy()
        zone[rows] = self.zone_of_spot[self.movement.spot(requests.user[rows], when)]
        return replace(requests, zone=zone)


def zones_at(context: Context, sites: Sites, position: Floats, cover: Rows) -> tuple[Ints, Rows]:
    """The zone of each position, and `cover` with the zones that this adds after its own."""
    zone = np.zeros(len(position), np.int64)
    for first in range(0, len(position), _POSITIONS_AT_ONCE):
        these = slice(first, first + _POSITIONS_AT_ONCE)
        found, known = covering(context, sites, position[these]), cover.height
        start = np.append(cover.start, cover.start[-1] + found.start[1:])
        column = np.append(cover.column, found.column)
        # Zones go in order of their first row, so the known ones keep their numbers.
        numbers, cover = zones(Rows(ints(start), ints(column), np.zeros(len(column))))
        zone[these] = numbers[known:]
    return zone, cover
