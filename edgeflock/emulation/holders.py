"""Which sites hold each item at the moment, in a form that a kernel can ask and change."""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.kernel import leaf_kernel
from edgeflock.model.pairs import pair


class Holders(NamedTuple):
    bits: Ints
    """A bit for each holder of each item. Past 64 sites, sites share bits, which are then never
    cleared, and only save searches of `table` that would fail."""
    table: Ints
    """Past 64 sites, an open-addressing set of sites and items. The sign says: held now."""


def no_holders(sites: int, items: int, most_copies: int) -> Holders:
    places = 0 if sites <= 64 else 1 << (2 * most_copies + 1).bit_length()
    return Holders(np.zeros(items, np.int64), np.zeros(places, np.int64))


@leaf_kernel
def _place(table: Ints, key: int) -> int:
    place = (key * 0x2545F4914F6CDD1D >> 32) + (key * 0x1E3779B97F4A7C15 >> 45) & len(table) - 1
    while table[place] and abs(table[place]) != key:
        place = place + 1 & len(table) - 1
    return place


@leaf_kernel
def holds(holders: Holders, site: int, item: int) -> bool:
    if not holders.bits[item] >> (site & 63) & 1:
        return False
    return not len(holders.table) or holders.table[_place(holders.table, pair(site, item) + 1)] > 0


@leaf_kernel
def set_held(holders: Holders, site: int, item: int, held: bool) -> None:
    if held:
        holders.bits[item] |= 1 << (site & 63)
    if len(holders.table):
        key = pair(site, item) + 1
        holders.table[_place(holders.table, key)] = key if held else -key
    elif not held:
        holders.bits[item] &= ~(1 << site)


@leaf_kernel
def first_holder(holders: Holders, candidates: Rows, row: int, item: int) -> int:
    """The first entry in a row of `candidates` whose site holds `item`; -1 for none."""
    if holders.bits[item]:
        for entry in range(candidates.start[row], candidates.start[row + 1]):
            if holds(holders, candidates.column[entry], item):
                return entry
    return -1
