"""Deals a slot's requests to the hosts of the sites at which they arrive.

One stable sort by site serves all hosts: sites are ranked host after host, so each host's share is
one stretch of the sorted rows, and each site's requests keep their order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edgeflock.model.arrays import Ints, ints
from edgeflock.model.counting_sort import counting_sort
from edgeflock.model.demand import Requests
from edgeflock.model.errors import InputError
from edgeflock.model.kernel import kernel
from edgeflock.runtime.host import Arrivals
from edgeflock.runtime.requests import RequestFeed

SINGLE_REQUESTS = 32
"""Of a row that stands for more requests than this, caches get the rest in one row."""
MOST_TIMED_REQUESTS = 20_000_000
"""In one slot, where each takes a few hundred bytes of memory."""


def one_by_one(requests: Requests, most: int = SINGLE_REQUESTS) -> Requests:
    """The same requests with a row for each, since a cache may change after any of them.

    What a row has beyond its first `most` requests stays together.
    """
    if (requests.count == 1).all():
        return requests
    row, count = _split(ints(requests.count), most)
    return replace(requests.take(row), count=count)


def timed_one_by_one(requests: Requests) -> Requests:
    """The same for the clock, on which every request has a response time of its own."""
    if (total := int(requests.count.sum())) > max(MOST_TIMED_REQUESTS, len(requests)):
        raise InputError(
            f"A slot has {total:,} requests, and the clock takes at most {MOST_TIMED_REQUESTS:,} "
            "from rows with counts. Shorten workload.slot_length."
        )
    return one_by_one(requests, total)


class Dispatcher:
    """`sites` lists the sites of each host."""

    def __init__(self, sites: Sequence[Ints]) -> None:
        self._sites = sites
        listed = np.concatenate(sites)
        # Site -1 stands for none, and so goes last.
        self._rank = np.full(len(listed) + 1, len(listed))
        self._rank[listed] = np.arange(len(listed))

    def arrivals(self, requests: Requests, site: Ints) -> dict[int, Arrivals]:
        """For each host, the requests whose `site` is one of its own."""
        return {host: Arrivals(start, requests.take(row)) for host, start, row in self._deal(site)}

    def for_caches(self, requests: Requests, site: Ints) -> dict[int, RequestFeed]:
        """The same for per-request caches, which need no users but each request's row."""
        return {
            host: RequestFeed(
                start,
                row,
                requests.item[row],
                requests.count[row],
                None if requests.time is None else requests.time[row],
            )
            for host, start, row in self._deal(site)
        }

    def _deal(self, site: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        """Each host, where each of its sites' rows begin, and the rows."""
        start, row = counting_sort(self._rank.take(site), len(self._rank))
        first = 0
        for host, sites in enumerate(self._sites):
            bounds = start[first : first + len(sites) + 1]
            yield host, bounds - bounds[0], row[bounds[0] : bounds[-1]]
            first += len(sites)


@kernel
def _split(count: Ints, most: int) -> tuple[Ints, Ints]:
    """The old row of each new one, and the requests that it stands for."""
    rows = 0
    for each in count:
        rows += min(each, most + 1)
    row, split, at = np.empty(rows, np.int64), np.ones(rows, np.int64), 0
    for k, each in enumerate(count):
        for _ in range(min(each, most + 1)):
            row[at] = k
            at += 1
        if each > most:
            split[at - 1] = each - most
    return row, split
