"""Shortest paths that stop early, so that their cost follows the neighbourhood's size."""

import heapq

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows
from edgeflock.model.kernel import kernel


def within(graph: Rows, origins: Rows, cutoff: float) -> Rows:
    """For each row of `origins`, the sites within `cutoff` of any site in it, nearest first.

    Ties go to the earlier site. Distances are rounded to nine decimals, so that a path of 0.1 and
    0.2 is within 0.3.
    """
    start, site, distance = _dijkstra(graph, origins, float(cutoff))
    order = np.lexsort((site, distance, np.repeat(np.arange(origins.height), np.diff(start))))
    return Rows(start, site[order], distance[order])


def each_alone(sites: int) -> Rows:
    """Origins for `within`: every site by itself."""
    return Rows(np.arange(sites + 1), np.arange(sites), np.zeros(sites))


@kernel
def _dijkstra(graph: Rows, origins: Rows, cutoff: float) -> tuple[Ints, Ints, Floats]:
    rows = len(origins.start) - 1
    start = np.zeros(rows + 1, np.int64)
    settled_for = np.full(len(graph.start) - 1, -1)
    sites = [0 for _ in range(0)]
    distances = [0.0 for _ in range(0)]
    for row in range(rows):
        heap = [(0.0, origins.column[e]) for e in range(origins.start[row], origins.start[row + 1])]
        heapq.heapify(heap)
        while heap:
            distance, site = heapq.heappop(heap)
            if settled_for[site] == row:
                continue
            settled_for[site] = row
            sites.append(site)
            distances.append(np.rint(distance * 1e9) / 1e9)
            for link in range(graph.start[site], graph.start[site + 1]):
                further = distance + graph.value[link]
                if further <= cutoff + 4e-10 and settled_for[graph.column[link]] != row:
                    heapq.heappush(heap, (further, graph.column[link]))
        start[row + 1] = len(sites)
    return start, np.array(sites), np.array(distances)


@kernel
def hops(graph: Rows, origin: int, targets: Ints) -> Ints:
    """The fewest links from `origin` to each of `targets`; -1 where no path leads."""
    sites = len(graph.start) - 1
    depth = np.full(sites, -1)
    queue = np.empty(sites, np.int64)
    depth[origin], queue[0] = 0, origin
    head, tail = 0, 1
    found = np.empty(len(targets), np.int64)
    for k in range(len(targets)):
        while depth[targets[k]] < 0 and head < tail:
            site = queue[head]
            head += 1
            for link in range(graph.start[site], graph.start[site + 1]):
                if depth[graph.column[link]] < 0:
                    depth[graph.column[link]] = depth[site] + 1
                    queue[tail] = graph.column[link]
                    tail += 1
        found[k] = depth[targets[k]]
    return found
