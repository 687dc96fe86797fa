"""Deals a slot's requests to the hosts of the sites at which they arrive."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edgeflock.model.arrays import Ints, ints
from edgeflock.model.demand import Requests
from edgeflock.model.kernel import kernel
from edgeflock.runtime.host import Arrivals
from edgeflock.runtime.requests import RequestFeed

SINGLE_REQUESTS = 32
"""Of a row that stands for more requests than this, caches get the rest in one row."""


def one_by_one(requests: Requests) -> Requests:
    """The same requests with a row for each, since a cache may change after any of them."""
    if (requests.count == 1).all():
        return requests
    row, count = _split(ints(requests.count))
    return replace(requests.take(row), count=count)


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

    def feeds(self, requests: Requests, site: Ints) -> dict[int, RequestFeed]:
        """The same for per-request caches, which need no users but each request's place."""
        return {
            host: RequestFeed(start, row, requests.item[row], requests.count[row])
            for host, start, row in self._deal(site)
        }

    def _deal(self, site: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        start, row = _by_site(self._rank, ints(site))
        first = 0
        for host, sites in enumerate(self._sites):
            its = start[first : first + len(sites) + 1]
            yield host, its - its[0], row[its[0] : its[-1]]
            first += len(sites)


@kernel
def _by_site(rank: Ints, site: Ints) -> tuple[Ints, Ints]:
    """A stable counting sort: where each rank begins, and the rows in order."""
    start, row = np.zeros(len(rank) + 2, np.int64), np.empty(len(site), np.int64)
    for its in site:
        start[rank[its] + 2] += 1
    for k in range(2, len(start)):
        start[k] += start[k - 1]
    for k, its in enumerate(site):
        row[start[rank[its] + 1]] = k
        start[rank[its] + 1] += 1
    return start, row


@kernel
def _split(count: Ints) -> tuple[Ints, Ints]:
    rows = 0
    for each in count:
        rows += min(each, SINGLE_REQUESTS + 1)
    row, split, at = np.empty(rows, np.int64), np.ones(rows, np.int64), 0
    for k, each in enumerate(count):
        for _ in range(min(each, SINGLE_REQUESTS + 1)):
            row[at] = k
            at += 1
        if each > SINGLE_REQUESTS:
            split[at - 1] = each - SINGLE_REQUESTS
    return row, split
