"""Which sites hold each item at the moment, in a form that a kernel can ask and change.

Each item has one 64-bit word, with a bit for each site that holds it. Up to 64 sites that is the
whole answer. In a larger network sites share bits, so a set bit only says "perhaps", and a hash
table of sites and items settles it. Most look-ups fail, and those end at the word.
"""

from typing import NamedTuple

import numpy as np

from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.counting_sort import counting_sort
from edgeflock.model.kernel import kernel, leaf_kernel, trailing_zeros
from edgeflock.model.pairs import pair
from edgeflock.model.placement import Placement

_WORD_BITS = 64
# Odd multipliers that spread consecutive numbers evenly over 32 bits.
_SITE_MULTIPLIER, _ITEM_MULTIPLIER = 0x85EBCA6B, 0x9E3779B1


class Holders(NamedTuple):
    bits: Ints
    """Each item's word. Bits that several sites share are never cleared."""
    table: Ints
    """Empty up to 64 sites. Else an open-addressing set of `pair(site, item) + 1`, in which a
    copy that has been evicted is negative."""


def holders_of(held: Placement, sites: int, items: int, most_fills: int) -> Holders:
    """`held`, with room for `most_fills` more copies."""
    buckets = 0 if sites <= _WORD_BITS else table_size(len(held) + most_fills)
    holders = Holders(np.zeros(items, np.int64), np.zeros(buckets, np.int64))
    _hold_all(holders, held.site, held.item)
    return holders


def as_placement(holders: Holders) -> Placement:
    if len(holders.table):
        return Placement.of_pairs(holders.table[holders.table > 0] - 1)
    items = np.flatnonzero(holders.bits != 0)
    site, item = _copies_by_item(items, holders.bits[items])
    start, order = counting_sort(site, _WORD_BITS)
    return Placement(np.arange(_WORD_BITS).repeat(np.diff(start)), item.take(order))


def table_size(most_entries: int) -> int:
    """A power of two that keeps an open-addressing table under half full."""
    return 1 << (2 * most_entries + 1).bit_length()


@leaf_kernel
def first_bucket(site: int, item: int, buckets: int) -> int:
    """Where the search for a copy begins in an open-addressing table."""
    mixed = (int(site) * _SITE_MULTIPLIER + int(item) * _ITEM_MULTIPLIER) & 0xFFFFFFFF
    return mixed * buckets >> 32


@leaf_kernel
def site_bit(site: int) -> int:
    return int(np.int64(1) << (site & _WORD_BITS - 1))


@leaf_kernel
def holds(holders: Holders, site: int, item: int) -> bool:
    if not holders.bits[item] & site_bit(site):
        return False
    return bool(not len(holders.table) or holders.table[_bucket(holders.table, site, item)] > 0)


@leaf_kernel
def set_held(holders: Holders, site: int, item: int, held: bool) -> None:
    if len(holders.table):
        key = pair(site, item) + 1
        holders.table[_bucket(holders.table, site, item)] = key if held else -key
        holders.bits[item] |= site_bit(site) * held
    else:
        holders.bits[item] = holders.bits[item] & ~site_bit(site) | site_bit(site) * held


@leaf_kernel
def first_holder(holders: Holders, candidates: Rows, row: int, item: int) -> int:
    """The first entry in a row of `candidates` whose site holds `item`; -1 for none."""
    if holders.bits[item]:
        for entry in range(candidates.start[row], candidates.start[row + 1]):
            if holds(holders, candidates.column[entry], item):
                return entry
    return -1


@kernel
def site_bits(candidates: Rows) -> Ints:
    """For each row, the bits of its sites. An item with none of them has no holder there."""
    bits = np.zeros(len(candidates.start) - 1, np.int64)
    for row in range(len(bits)):
        for entry in range(candidates.start[row], candidates.start[row + 1]):
            bits[row] |= site_bit(candidates.column[entry])
    return bits


@leaf_kernel
def _bucket(table: Ints, site: int, item: int) -> int:
    """The bucket that has this copy, or else the empty one that it would take."""
    bucket, key = first_bucket(site, item, len(table)), pair(site, item) + 1
    while table[bucket] and abs(table[bucket]) != key:
        bucket = bucket + 1 & len(table) - 1
    return bucket


@leaf_kernel
def _hold_all(holders: Holders, site: Ints, item: Ints) -> None:
    for copy in range(len(site)):
        set_held(holders, site[copy], item[copy], True)


@kernel
def _copies_by_item(items: Ints, words: Ints) -> tuple[Ints, Ints]:
    """A site and an item for each bit that is set in the `words` of `items`."""
    copies = 0
    for word in words:
        while word:
            word &= word - 1
            copies += 1
    site, item, copy = np.empty(copies, np.int64), np.empty(copies, np.int64), 0
    for entry, word in enumerate(words):
        while word:
            site[copy], item[copy] = trailing_zeros(word), items[entry]
            word &= word - 1
            copy += 1
    return site, item
