"""Shortest paths that stop early, so that their cost follows the neighbourhood's size.

`within` runs Dijkstra's algorithm once for each set of origins, and follows no link past the
cutoff. `HopCounter` searches breadth first until it has met its targets. Neither clears an array of
all sites between searches: the first marks a site with the number of the search that reached it,
and the second resets only the sites that it visited.
"""

import heapq

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows, ints
from edgeflock.model.kernel import kernel
from edgeflock.model.sorted_arrays import sort_rows


def within(graph: Rows, origins: Rows, cutoff: float) -> Rows:
    """For each row of `origins`, the sites within `cutoff` of any site in it, nearest first.

    Ties go to the earlier site. Distances are rounded to nine decimals, so that a path of 0.1 and
    0.2 is within 0.3.
    """
    found = Rows(*_dijkstra(graph, origins, float(cutoff)))
    sort_rows(*found)
    return found


def each_alone(sites: int) -> Rows:
    """Origins for `within`: every site by itself."""
    return Rows(np.arange(sites + 1), np.arange(sites), np.zeros(sites))


@kernel
def _dijkstra(graph: Rows, origins: Rows, cutoff: float) -> tuple[Ints, Ints, Floats]:
    rows, count = len(origins.start) - 1, len(graph.start) - 1
    start = np.zeros(rows + 1, np.int64)
    reached_for, shortest = np.full(count, -1), np.zeros(count)
    sites = [0 for _ in range(0)]
    distances = [0.0 for _ in range(0)]
    heap = [(0.0, 0) for _ in range(0)]
    for row in range(rows):
        # Origins need no place in the heap, which matters where hundreds of sites cover a zone.
        for entry in range(origins.start[row], origins.start[row + 1]):
            site = origins.column[entry]
            if reached_for[site] != row:
                reached_for[site], shortest[site] = row, 0.0
                sites.append(site)
                distances.append(0.0)
        expanded = start[row]
        while expanded < len(sites) or heap:
            if expanded == len(sites):
                distance, site = heapq.heappop(heap)
                if distance > shortest[site]:
                    continue
                sites.append(site)
                distances.append(np.rint(distance * 1e9) / 1e9)
            site = sites[expanded]
            expanded += 1
            for link in range(graph.start[site], graph.start[site + 1]):
                other, further = graph.column[link], shortest[site] + graph.value[link]
                if further <= cutoff + 4e-10 and (
                    reached_for[other] != row or further < shortest[other]
                ):
                    reached_for[other], shortest[other] = row, further
                    heapq.heappush(heap, (further, other))
        start[row + 1] = len(sites)
    return start, np.array(sites, np.int64), np.array(distances, np.float64)


class HopCounter:
    """Counts links by breadth-first searches that take no longer in a larger network."""

    def __init__(self, graph: Rows) -> None:
        unvisited, queue = np.full(graph.height, -1), np.empty(graph.height, np.int64)
        self._arrays = graph.start, graph.column, unvisited, queue

    def hops(self, origin: int, targets: Ints) -> Ints:
        """The fewest links from `origin` to each of `targets`; -1 where no path leads."""
        return _hops(*self._arrays, origin, ints(targets))


@kernel
def _hops(start: Ints, column: Ints, depth: Ints, queue: Ints, origin: int, targets: Ints) -> Ints:
    """`depth` is all -1, and is left so."""
    depth[origin], queue[0] = 0, origin
    head, tail = 0, 1
    found = np.empty(len(targets), np.int64)
    for k in range(len(targets)):
        while depth[targets[k]] < 0 and head < tail:
            site = queue[head]
            head += 1
            for link in range(start[site], start[site + 1]):
                if depth[column[link]] < 0:
                    depth[column[link]] = depth[site] + 1
                    queue[tail] = column[link]
                    tail += 1
        found[k] = depth[targets[k]]
    for visited in range(tail):
        depth[queue[visited]] = -1
    return found
