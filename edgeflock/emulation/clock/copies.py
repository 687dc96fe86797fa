"""What the clock knows of each copy: whether it is held, ready and fresh.

A site has an entry for an item while it holds it, and also while a transfer of it is on its way
there, kept or not. A copy is *ready* once its transfer has ended, and *fresh* until it expires.
One that has its place in the cache but no bytes yet expires at minus infinity.

Entries are only added during a slot, and are found through an open-addressing table. Entry 0 stands
for every copy that has none, so that a failed search needs no special case.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeflock.emulation.clock.flow_records import Flows, record_type
from edgeflock.emulation.clock.queues import NONE, Records
from edgeflock.emulation.holders import first_bucket, site_bit, table_size
from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.kernel import inner_kernel, leaf_kernel

COPY = record_type(expires="f8", site="i8", item="i8", transfer="i8", held="?")
NO_BYTES = -np.inf
"""The expiry of a copy whose bytes have not been asked for."""
_ABSENT = 0


class Copies(NamedTuple):
    entries: Records
    used: Ints
    """One number: how many of `entries` exist."""
    table: NDArray[np.int32]
    bits: Ints
    """For each item, the `site_bit` of every site that has an entry for it."""

    @classmethod
    def of(cls, known: Records, items: int, more: int) -> "Copies":
        """Goes on with the entries `known`, and has room for `more`."""
        entries = np.empty(1 + len(known) + more, COPY)
        entries[_ABSENT], entries[1 : 1 + len(known)] = (NO_BYTES, -1, -1, NONE, False), known
        table = np.zeros(table_size(len(entries)), np.int32)
        copies = cls(entries, np.array([1 + len(known)]), table, np.zeros(items, np.int64))
        _index_all(copies)
        return copies

    def added(self) -> Records:
        return self.entries[1 : self.used[0]]


@inner_kernel
def find(copies: Copies, site: int, item: int) -> int:
    """The entry of a copy. For one that has none, an entry that is neither held nor on its way."""
    if not copies.bits[item] & site_bit(site):
        return _ABSENT
    return int(copies.table[_bucket(copies, site, item)])


@inner_kernel
def find_or_add(copies: Copies, site: int, item: int) -> int:
    bucket = _bucket(copies, site, item)
    if copies.table[bucket] == _ABSENT:
        copy = copies.entries[copies.used[0]]
        copy["site"], copy["item"], copy["held"] = site, item, False
        copy["expires"], copy["transfer"] = NO_BYTES, NONE
        copies.table[bucket] = copies.used[0]
        copies.bits[item] |= site_bit(site)
        copies.used[0] += 1
    return int(copies.table[bucket])


@inner_kernel
def on_its_way(copies: Copies, flows: Flows, entry: int) -> bool:
    transfer = copies.entries[entry]["transfer"]
    return bool(transfer != NONE and flows.transfers[transfer]["end"] == np.inf)


@inner_kernel
def is_fresh(copies: Copies, flows: Flows, entry: int) -> bool:
    """Whether the copy is held and has not expired. It need not be ready."""
    copy = copies.entries[entry]
    return bool(copy["held"] and flows.state[0]["now"] < copy["expires"])


@inner_kernel
def can_serve(copies: Copies, flows: Flows, entry: int) -> bool:
    return is_fresh(copies, flows, entry) and not on_its_way(copies, flows, entry)


@inner_kernel
def first_that_can_serve(
    copies: Copies, flows: Flows, sites: Rows, row: int, end: int, item: int
) -> int:
    """The first entry of a row of `sites`, before `end`, that can serve `item`; -1 for none."""
    if copies.bits[item]:
        for at in range(sites.start[row], end):
            if can_serve(copies, flows, find(copies, sites.column[at], item)):
                return at
    return -1


@inner_kernel
def _bucket(copies: Copies, site: int, item: int) -> int:
    """The bucket that has this copy, or else the empty one that it would take."""
    bucket = first_bucket(site, item, len(copies.table))
    while copies.table[bucket] != _ABSENT:
        copy = copies.entries[copies.table[bucket]]
        if copy["site"] == site and copy["item"] == item:
            break
        bucket = bucket + 1 & len(copies.table) - 1
    return bucket


@leaf_kernel
def _index_all(copies: Copies) -> None:
    for entry in range(1, copies.used[0]):
        site, item = int(copies.entries[entry]["site"]), int(copies.entries[entry]["item"])
        copies.table[_bucket(copies, site, item)] = entry
        copies.bits[item] |= site_bit(site)
