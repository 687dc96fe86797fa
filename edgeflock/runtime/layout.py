"""Spreads sites over machines and packs them into actors, keeping neighbours together.

Sites are put in reverse Cuthill-McKee order, in which linked sites lie close together, so that most
messages stay within one actor. A site with a `host` label goes to a machine of that name. The rest
are cut into consecutive runs, one for each machine, in proportion to its cores. A machine with few
sites gives each its own actor, and one with many cuts its sites into one actor for each core.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from edgeflock.model.arrays import Ints, ints
from edgeflock.model.errors import InputError, suggest
from edgeflock.model.network import Network

# An actor is a process, with tens of megabytes and a second or so of start-up.
MOST_LONE_SITES = 16


class Machine(NamedTuple):
    node: str
    cores: int
    label: str


class ActorAssignment(NamedTuple):
    """The sites of one actor, and its machine."""

    node: str
    sites: Ints


def machines() -> list[Machine]:
    """The cluster's living machines, in a fixed order."""
    nodes = sorted(ray.nodes(), key=lambda node: (node["NodeManagerAddress"], node["NodeID"]))
    return [
        Machine(n["NodeID"], int(n["Resources"].get("CPU", 0)), n["Labels"].get("host", ""))
        for n in nodes
        if n["Alive"]
    ]


def lay_out(
    network: Network, cluster: Sequence[Machine], actors: int | None = None
) -> list[ActorAssignment]:
    """Every machine that gets a site gets an actor, even if that makes more than `actors`."""
    order = _neighbours_together(network)
    machine_of = _pinned(network, cluster)
    free = order[machine_of[order] < 0]
    cores = [machine.cores for machine in cluster]
    counts = _divide(len(free), cores if any(cores) else [1] * len(cluster))
    machine_of[free] = np.repeat(np.arange(len(cluster)), counts)

    used = np.unique(machine_of)
    sites = [order[machine_of[order] == number] for number in used]
    if actors is None:
        split = [
            len(hosted)
            if len(hosted) <= MOST_LONE_SITES
            else min(max(cores[number], 1), len(hosted))
            for number, hosted in zip(used, sites, strict=True)
        ]
    else:
        spare = max(min(actors, network.sites) - len(used), 0)
        split = (1 + _divide(spare, [len(hosted) - 1 for hosted in sites])).tolist()
    return [
        ActorAssignment(cluster[number].node, np.sort(part))
        for number, hosted, parts in zip(used, sites, split, strict=True)
        for part in np.array_split(hosted, parts)
    ]


def _pinned(network: Network, cluster: Sequence[Machine]) -> Ints:
    """The machine that each site's `host` names, or -1. Sites take turns where several match."""
    machine_of = np.full(network.sites, -1)
    labels = sorted({machine.label for machine in cluster} - {""})
    for site, label in enumerate(network.host or ()):
        matching = [number for number, machine in enumerate(cluster) if machine.label == label]
        if label and not matching:
            cure = suggest(label, labels) if labels else "No machine has a host label."
            raise InputError(
                f"network.sites: site {network.names[site]!r} has host {label!r}, which is no "
                f"machine of the cluster. {cure} Label a machine with `edgeflock-node --name`."
            )
        if label:
            machine_of[site] = matching[site % len(matching)]
    return machine_of


def _neighbours_together(network: Network) -> Ints:
    adjacent = network.adjacent
    pairs = (adjacent.row_of_entries(), adjacent.column)
    links = coo_array((np.ones(len(adjacent.column)), pairs), (network.sites, network.sites))
    return ints(reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True))


def _divide(total: int, weights: Sequence[int]) -> Ints:
    """Whole shares of `total`, each within one of its proportion."""
    return ints(np.diff(np.cumsum([0, *weights]) * total // max(sum(weights), 1)))
