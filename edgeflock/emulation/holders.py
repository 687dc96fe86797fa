"""Which sites hold each item at the moment, in a form that a kernel can ask and change."""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.kernel import kernel, leaf_kernel, trailing_zeros
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement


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
    bit = holders.bits[item] >> (site & 63) & 1 != 0
    if not len(holders.table):
        return bool(bit)
    return bool(bit and holders.table[_place(holders.table, pair(site, item) + 1)] > 0)


@leaf_kernel
def set_held(holders: Holders, site: int, item: int, held: bool) -> None:
    if len(holders.table):
        key = pair(site, item) + 1
        holders.table[_place(holders.table, key)] = key if held else -key
        holders.bits[item] |= int(held) << (site & 63)
    else:
        holders.bits[item] = holders.bits[item] & ~(1 << site) | int(held) << site


@kernel
def site_bits(candidates: Rows) -> Ints:
    """For each row, the bits of its sites. An item with none of them has no holder there."""
    bits = np.zeros(len(candidates.start) - 1, np.int64)
    for row in range(len(bits)):
        for entry in range(candidates.start[row], candidates.start[row + 1]):
            bits[row] |= 1 << (candidates.column[entry] & 63)
    return bits


@leaf_kernel
def first_holder(holders: Holders, candidates: Rows, row: int, item: int) -> int:
    """The first entry in a row of `candidates` whose site holds `item`; -1 for none."""
    if holders.bits[item]:
        for entry in range(candidates.start[row], candidates.start[row + 1]):
            if holds(holders, candidates.column[entry], item):
                return entry
    return -1


def as_placement(holders: Holders) -> Placement:
    if len(holders.table):
        return Placement.of_pairs(holders.table[holders.table > 0] - 1)
    held = np.flatnonzero(holders.bits != 0)
    return Placement(*_by_site(held, holders.bits[held]))


@kernel
def _by_site(held: Ints, bits: Ints) -> tuple[Ints, Ints]:
    """A site and an item for each of the `bits` of the items `held`, by a counting sort."""
    place = np.zeros(66, np.int64)
    for left in bits:
        while left:
            place[trailing_zeros(left) + 2] += 1
            left &= left - 1
    for site in range(2, 66):
        place[site] += place[site - 1]
    sites, items = np.empty(place[65], np.int64), np.empty(place[65], np.int64)
    for entry, left in enumerate(bits):
        while left:
            site = trailing_zeros(left)
            items[place[site + 1]] = held[entry]
            place[site + 1] += 1
            left &= left - 1
    for site in range(64):
        sites[place[site] : place[site + 1]] = site
    return sites, items
