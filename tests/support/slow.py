"""The revenue objective, the slow and obvious way. Placements are sets of pairs."""

from functools import cache
from itertools import combinations, product
from math import inf

import networkx as nx


def pairs(placement):
    return set(zip(placement.site.tolist(), placement.item.tolist(), strict=True))


@cache
def paths(world, weight):
    network = world.network
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(world.sites))
    graph.add_weighted_edges_from(
        zip(network.source, network.target, getattr(network, weight), strict=True)
    )
    return dict(nx.all_pairs_dijkstra_path_length(graph))


def distance(world, zone, item, held):
    latency = paths(world, "latency")
    holders = [site for site, copy in held if copy == item]
    covering = world.cover.columns(zone)
    return min((latency[a].get(b, inf) for a in covering for b in holders), default=inf)


def benefit(world, demand, held):
    return sum(
        count * max(world.items.latency_limit[item] - distance(world, zone, item, held), 0)
        for zone, item, count in zip(demand.zone, demand.item, demand.count, strict=True)
    )


def cost(world, before, after):
    prices, total = world.objective, 0
    for site, item in after - before:
        near = paths(world, "cost")[site]
        offers = [prices.link_cost * near[s] for s, copy in before if copy == item and s in near]
        total += world.items.size[item] * min([prices.cloud_cost, *offers]) / prices.size_unit
    return total


def revenue(world, demand, before, after):
    return world.objective.gamma * benefit(world, demand, after) - cost(world, before, after)


def every_placement(world):
    items = range(len(world.items))
    subsets = [chosen for k in range(len(items) + 1) for chosen in combinations(items, k)]
    fitting = [
        [chosen for chosen in subsets if sum(world.items.size[i] for i in chosen) <= capacity]
        for capacity in world.network.capacity
    ]
    for choice in product(*fitting):
        yield {(site, item) for site, chosen in enumerate(choice) for item in chosen}
