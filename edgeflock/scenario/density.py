"""Warns of a network so dense that a run on it will be very slow or very large."""

from collections.abc import Iterator

import numpy as np

from edgeflock.model.world import World

# A run is slow if sites have this many neighbours each, and this many between them.
MANY_NEIGHBOURS, MANY_PAIRS = 60, 100_000
MANY_BYTES = 10**9
# With this many sites to a zone, it is the cover that makes a network dense.
_WIDE_COVER = 8


def density_warnings(world: World) -> Iterator[str]:
    """Each warning names the key that helps most."""
    # A site's neighbours are at least its suppliers, and the sites in reach of its widest zone.
    reach, supplying = np.diff(world.reach.start), np.diff(world.suppliers.start)
    sharing, serving = np.zeros(world.sites, np.int64), np.diff(world.audience.start) > 0
    first = world.audience.start[:-1][serving]
    sharing[serving] = np.maximum.reduceat(reach[world.audience.column], first) - 1
    pairs = int(np.maximum(sharing, supplying).sum())
    tables = (world.cover, world.reach, world.audience, world.suppliers)
    size = sum(array.nbytes for table in tables for array in table)

    covering = len(world.cover.column) / max(int((np.diff(world.cover.start) > 0).sum()), 1)
    if supplying.sum() > sharing.sum():
        cure = "Most are sites that undercut the origin. Raise objective.link_cost."
    elif covering >= _WIDE_COVER:
        cure = f"About {covering:,.0f} sites cover each user. Set network.nearest_sites, say to 3."
    else:
        cure = "Lower objective.latency_limit, or any larger limit of an item."
    if pairs >= max(MANY_PAIRS, MANY_NEIGHBOURS * world.sites):
        yield (
            f"This run will be slow: a site has {pairs // world.sites:,} neighbours or more on "
            f"average, and policies such as flock exchange messages with them all. {cure}"
        )
    if size >= MANY_BYTES:
        yield (
            f"This run will be large: the distances between sites and users alone take "
            f"{size / 1e9:.1f} GB. {cure}"
        )
