"""What faults do to the transfers that are under way when a slot begins."""

import numpy as np

from edgeflock.emulation.clock.links import NO_LINK, Links
from edgeflock.emulation.clock.queues import NONE, Records
from edgeflock.emulation.clock.timed_replay import NO_ITEM
from edgeflock.model.arrays import Bools
from edgeflock.model.events import ORIGIN


def broken_transfers(transfers: Records, down: Bools, links: Links) -> tuple[Bools, bool]:
    """Points transfers between sites along today's paths.

    Returns those that cannot go on, and whether any now leaves its source by another link.
    """
    site, source, link = transfers["site"], transfers["source"], transfers["link"]
    from_peer, way_on = source != ORIGIN, links.toward[site, source]
    # A transfer with no link goes from the origin straight to its users.
    broken = (link != NO_LINK) & (down[site] | from_peer & (way_on == NO_LINK))
    broken |= (transfers["item"] == NO_ITEM) & np.isinf(links.seconds[link])
    while (waits_in_vain := np.append(broken, False)[transfers["after"]] & ~broken).any():
        broken |= waits_in_vain
    rerouted = from_peer & (way_on != link)
    link[rerouted] = way_on[rerouted]
    return broken, bool(rerouted.any())


def restart_from_origin(
    transfers: Records, broken: Bools, again: Bools, site_down: Bools, links: Links, now: float
) -> None:
    """Has the origin send `again` whole. The rest of the `broken` end at once, and move nothing."""
    changed = transfers[broken]
    again, on_a_link = again[broken], again[broken] & ~site_down[broken]
    changed["source"], changed["after"] = ORIGIN, NONE
    changed["link"] = np.where(on_a_link, links.from_origin + changed["site"], NO_LINK)
    changed["unsent"] = changed["size"]
    unshared = np.where(on_a_link, 0, changed["size"] / links.origin_bandwidth)
    changed["start"] = now + again * (2 * links.origin_seconds + unshared)
    changed["item"][~again] = NO_ITEM
    transfers[broken] = changed
