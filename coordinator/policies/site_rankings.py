"""The rankings of sites that the greedy baselines of the EDC and TEDC papers go by."""

import numpy as np

from edgeflock.model.arrays import Floats, floats
from edgeflock.model.demand import Demand
from edgeflock.model.pairs import first_of, pair
from edgeflock.model.world import World


def neighbours(world: World) -> Floats:
    """How many other sites each site is linked to."""
    adjacent = world.network.adjacent
    site = adjacent.row_of_entries()
    linked = np.unique(pair(site, adjacent.column)[site != adjacent.column])
    return floats(np.bincount(first_of(linked), minlength=world.sites))


def requests_covered(world: World, demand: Demand) -> Floats:
    """The requests of the users whom each site covers."""
    cover = world.cover.take(demand.zone)
    return floats(np.bincount(cover.column, demand.count[cover.row_of_entries()], world.sites))
