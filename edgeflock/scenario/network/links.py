"""The links of a scenario: from a table or a graph, at random, or between near neighbours.

Listed links are taken as they are, less repeats and those to sites that were not chosen. Random
links start with a spanning tree and add random pairs up to the count. Near links join each site to
its nearest few, and then each separate part to its nearest, until one part is left. So a generated
network is connected, unless it is given too few links for a tree. A latency or cost that is not
given is drawn from the scenario's spread.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.pairs import pair
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys import spread
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.network.geometry import points
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.reading.formats import read_links
from edgeflock.scenario.reading.table import InputTable


class Links(NamedTuple):
    source: Ints
    target: Ints
    latency: Floats
    cost: Floats
    bandwidth: Floats | None
    """None in a scenario without `[timing]`."""


def make_links(context: Context, sites: Sites) -> Links:
    given = context.settings.network
    table = sites.links if given.links is None else None
    if isinstance(given.links, File):
        table = read_links(context, given.links)
    if table is not None:
        context.unused("network", "density neighbours", "the links come from a file")
        source, target, latency, cost, bandwidth = _listed(context, table, sites)
    else:
        source, target = ints(_generated(context, sites).T)
        latency = cost = np.full(len(source), np.nan)
        bandwidth = latency if context.timed else None
    return Links(
        source,
        target,
        spread.fill(latency, given.latency, context.random("latency")),
        spread.fill(cost, given.cost, context.random("cost")),
        None if bandwidth is None else _with_default_bandwidth(context, bandwidth),
    )


def _with_default_bandwidth(context: Context, bandwidth: Floats) -> Floats:
    missing, given = np.isnan(bandwidth), context.settings.timing.link_bandwidth
    if not missing.any():
        why = "every link has its own" if len(bandwidth) else "there are no links"
        context.unused("timing", "link_bandwidth", why)
    elif given is None and not missing.all():
        context.warnings.append(
            f"{missing.sum():,} of {len(bandwidth):,} links have no bandwidth, and are unlimited. "
            "Set timing.link_bandwidth to choose."
        )
    return spread.fill_limits(bandwidth, given, units.bandwidth, context.random("bandwidth"))


def components(sites: int, source: Ints, target: Ints) -> Ints:
    """For each site, the number of the connected part that it is in."""
    graph = coo_array((np.ones(len(source)), (source, target)), shape=(sites, sites))
    return ints(connected_components(graph, directed=False)[1])


def _listed(context: Context, table: InputTable, sites: Sites) -> Links:
    limits.at_most(limits.LINKS, len(table), "links", table.name)
    table.require("source", "target")
    source, target = sites.numbers(table, "source"), sites.numbers(table, "target")
    if "latency" in table and table.frame["latency"].dtype == pl.String:
        # As in a heading, a millisecond is one unit of latency.
        plain = pl.col("latency").str.replace(r"\s*ms$", "")
        table = replace(table, frame=table.frame.with_columns(plain))
    latency, cost = table.numbers("latency"), table.numbers("cost")
    context.warnings += table.blanks(latency="take network.latency", cost="take network.cost")
    inside = np.minimum(source, target) >= 0
    ends = np.sort((source, target), axis=0)
    rows = np.nan_to_num(np.column_stack((*ends, latency, cost)), nan=-1)
    _, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    keep = np.isin(np.arange(len(table)), first)
    keep &= inside & (source != target)
    for count, what in (
        ((~inside).sum(), "lead to a site that was not chosen"),
        ((inside & ~keep).sum(), "repeat another, or join a site to itself"),
    ):
        if count:
            context.notes.append(f"{table.name}: left out {count:,} links that {what}")
    bandwidth = None
    if context.timed:
        # A transfer takes one path, so of links that are otherwise alike it takes the fastest.
        bandwidth = np.full(len(table), np.nan)
        np.fmax.at(bandwidth, first[same.ravel()], table.bandwidths("bandwidth"))
        bandwidth = bandwidth[keep]
        context.warnings += table.all_blank("bandwidth")
    elif "bandwidth" in table:
        # Published maps come with speeds, whether or not their user wants them.
        headed = table.unit != "edge" and (table.name, "source") in context.fields
        told = context.warnings if headed else context.notes
        told.append(f"{table.name}: its bandwidths have no effect without timing.latency_time.")
    return Links(source[keep], target[keep], latency[keep], cost[keep], bandwidth)


def _generated(context: Context, sites: Sites) -> Ints:
    given, place = context.settings.network, context.at("network.links")
    how = given.links
    if how is None:
        at_random = "density" in given.model_fields_set or not sites.located
        how = context.resolved["network.links"] = "random" if at_random else "near"
    if how == "near":
        context.unused("network", "density", 'network.links is "near"')
        if not sites.located:
            raise context.error("network.links", 'some sites have no position. Use "random".')
        neighbours = min(given.neighbours, len(sites) - 1)
        limits.at_most(limits.LINKS, neighbours * len(sites), "links", place)
        return _near(points(sites.position), neighbours)
    context.unused("network", "neighbours", "the links are random")
    most = len(sites) * (len(sites) - 1) // 2
    if isinstance(how, int):
        context.unused("network", "density", "network.links is a count")
        if how > most:
            raise context.error("network.links", f"{len(sites)} sites have {most} links at most.")
        count = how
    else:
        count = min(max(round(given.density * len(sites)), len(sites) - 1), most)
    limits.at_most(limits.LINKS, count, "links", place)
    return _random(len(sites), count, context.random("links"))


def _random(sites: int, count: int, random: np.random.Generator) -> Ints:
    """A random spanning tree, in which each site joins an earlier one, and then random pairs."""
    order = random.permutation(sites)
    pairs = _distinct(np.column_stack((order[1:], order[random.integers(np.arange(1, sites))])))
    while len(pairs) < count:
        pairs = _distinct(np.vstack((pairs, random.integers(sites, size=(2 * count, 2)))))
    return pairs[:count]


def _near(point: Floats, neighbours: int) -> Ints:
    """Each site with its nearest ones; then each separate part with its nearest, until one."""
    site = np.arange(len(point))
    nearest = KDTree(point).query(point, range(1, neighbours + 2))[1]
    pairs = _distinct(np.column_stack((np.repeat(site, neighbours + 1), nearest.ravel())))
    while (part := components(len(point), *pairs.T)).any():
        gap, other = np.full(len(point), np.inf), site.copy()
        # Any two parts differ in some bit of their numbers, so these searches meet every pair.
        for bit in range(int(part.max()).bit_length()):
            for side in (0, 1):
                here, there = (site[part >> bit & 1 == each] for each in (side, 1 - side))
                distance, found = KDTree(point[there]).query(point[here])
                better = distance < gap[here]
                gap[here[better]], other[here[better]] = distance[better], there[found[better]]
        order = np.argsort(gap, kind="stable")
        best = order[np.unique(part[order], return_index=True)[1]]
        pairs = _distinct(np.vstack((pairs, np.column_stack((best, other[best])))))
    return pairs


def _distinct(pairs: Ints) -> Ints:
    """Each link once, in order of first mention, and none from a site to itself."""
    pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1)
    return pairs[np.sort(np.unique(pair(pairs[:, 0], pairs[:, 1]), return_index=True)[1])]
