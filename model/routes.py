"""The latency and the cost of the best path between any two sites."""

import heapq
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows, ints
from edgeflock.model.kernel import kernel
from edgeflock.model.network import Network

# Up to this many sites, all pairs are kept in a table.
_TABLE_SITES = 400
# The most central site is the one nearest to this many others, evenly spread.
_CENTRE_SAMPLE = 256


class Distances:
    """Shortest paths under one weight of the links. They are infinite where no path leads."""

    def __init__(self, graph: Rows) -> None:
        self._graph = graph

    def between(self, first: Ints, second: Ints) -> Floats:
        if self._graph.height <= _TABLE_SITES:
            return self._table.take(first * self._graph.height + second)
        return self._search(first, second)

    def from_site(self, site: int) -> Floats:
        sites = self._graph.height
        return self.between(np.full(sites, site), np.arange(sites))

    @cached_property
    def _table(self) -> Floats:
        first, second = np.divmod(np.arange(self._graph.height**2), self._graph.height)
        return self._search(first, second)

    def _search(self, first: Ints, second: Ints) -> Floats:
        by_origin = Rows.of(self._graph.height, first, np.arange(len(first)))
        return _between(self._graph, by_origin, ints(second))


class Routes:
    """What follows from one network's links. Get it from `routes_of`, which makes it once."""

    def __init__(self, network: Network) -> None:
        self._adjacent = network.adjacent
        self.latency = Distances(network.adjacent)
        self.cost = Distances(network.graph(network.cost))

    @cached_property
    def component(self) -> Ints:
        """A number that is the same for sites which a path joins."""
        return _components(self._adjacent)

    @cached_property
    def centre(self) -> int:
        """The site that reaches most others, and among those the one with least latency to them."""
        sites = self._adjacent.height
        unreached, latency = np.zeros((2, sites))
        for site in np.unique(np.linspace(0, sites - 1, _CENTRE_SAMPLE).astype(int)).tolist():
            distance = self.latency.from_site(site)
            unreached += np.isinf(distance)
            latency += np.where(np.isinf(distance), 0, distance)
        return int(np.lexsort((latency, unreached))[0])


_made: WeakKeyDictionary[Network, Routes] = WeakKeyDictionary()


def routes_of(network: Network) -> Routes:
    if network not in _made:
        _made[network] = Routes(network)
    return _made[network]


@kernel
def _between(graph: Rows, by_origin: Rows, target: Ints) -> Floats:
    """Dijkstra's search from each origin, which goes only as far as its targets need."""
    found = np.full(len(target), np.inf)
    settled_for, distance = np.full(len(graph.start) - 1, -1), np.zeros(len(graph.start) - 1)
    for origin in range(len(graph.start) - 1):
        heap = [(0.0, np.int64(origin))]
        for entry in range(by_origin.start[origin], by_origin.start[origin + 1]):
            wanted = by_origin.column[entry]
            while heap and settled_for[target[wanted]] != origin:
                far, site = heapq.heappop(heap)
                if settled_for[site] != origin:
                    settled_for[site], distance[site] = origin, np.rint(far * 1e9) / 1e9
                    for link in range(graph.start[site], graph.start[site + 1]):
                        if settled_for[graph.column[link]] != origin:
                            heapq.heappush(heap, (far + graph.value[link], graph.column[link]))
            if settled_for[target[wanted]] == origin:
                found[wanted] = distance[target[wanted]]
    return found


@kernel
def _components(graph: Rows) -> Ints:
    component, queue = np.full(len(graph.start) - 1, -1), np.empty(len(graph.start), np.int64)
    for first in range(len(component)):
        if component[first] >= 0:
            continue
        component[first], queue[0], waiting = first, first, 1
        while waiting:
            waiting -= 1
            site = queue[waiting]
            for link in range(graph.start[site], graph.start[site + 1]):
                if component[graph.column[link]] < 0:
                    component[graph.column[link]], queue[waiting] = first, graph.column[link]
                    waiting += 1
    return component
