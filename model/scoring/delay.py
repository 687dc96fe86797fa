"""Download times in seconds: equation (1) of Hoang et al. 2018, in real units."""

from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.network import Catalogue
from edgeflock.model.scoring.objective import Objective


def megabyte(items: Catalogue) -> float:
    """The size of a megabyte. Plain sizes count as megabytes."""
    return 1e6 if items.in_bytes else 1.0


def miss_delay(items: Catalogue, objective: Objective, item: Ints) -> Floats:
    """How long a request for each `item` takes when the origin serves it."""
    seconds_a_megabit = 1 / objective.user_bandwidth + 1 / objective.cloud_bandwidth
    return _megabits(items, item) * seconds_a_megabit + items.cloud_time[item]


def delay_saved(items: Catalogue, objective: Objective, item: Ints) -> Floats:
    """How much sooner a hit is served. Negative where pre-processing at a site is too slow."""
    fetching = _megabits(items, item) / objective.cloud_bandwidth
    return fetching + items.cloud_time[item] - items.edge_time[item]


def _megabits(items: Catalogue, item: Ints) -> Floats:
    return 8 * items.size[item] / megabyte(items)
