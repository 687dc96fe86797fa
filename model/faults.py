"""Faults that a scenario injects, and the damage that they do in a slot.

A fault is data: a kind and a span of slots. `active_faults` turns those in force into a smaller
`World`, without the links that are down or cut and without the cover of sites that are down, and
into masks of the sites that are down, emptied or cut off from the coordinator. Building a world
finds its paths again, so it is done only when a fault begins or ends. Lost and late messages change
no world: the runtime's router applies them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgeflock.model.arrays import Bools
from edgeflock.model.world import World

Kind = Literal[
    "site-down", "link-down", "partition", "coordinator-down", "message-loss", "message-delay"
]


@dataclass(frozen=True)
class Fault:
    """Lasts from slot `start` up to, and not including, slot `end`."""

    kind: Kind
    start: int
    end: int
    sites: tuple[int, ...] = ()
    """The sites that go down, or that a partition parts from the others and the coordinator."""
    links: tuple[int, ...] = ()
    """The links that go down."""
    keep_cache: bool = False
    """Whether a site that was down comes back with its cache."""
    rate: float = 1.0
    """The share of messages that are lost, or delayed."""
    rounds: int = 1
    """How late a delayed message is."""


@dataclass(frozen=True, eq=False)
class ActiveFaults:
    """The state of the network while some faults are in force."""

    faults: tuple[Fault, ...]
    world: World
    """Without the links that are down or cut, and with no zone covered by a site that is down."""
    down: Bools
    emptied: Bools
    """Sites that are down and lose their cache."""
    coordinated: Bools
    """Sites that the coordinator can exchange messages with."""
    coordinator_down: bool
    working: Bools
    """Which of the whole network's links `world` still has."""

    def at(self, slot: int, faults: Sequence[Fault], whole: World) -> "ActiveFaults":
        """The damage in `slot`: this same object while no fault begins or ends."""
        active = tuple(fault for fault in faults if fault.start <= slot < fault.end)
        return self if active == self.faults else active_faults(whole, active)


def active_faults(world: World, faults: tuple[Fault, ...] = ()) -> ActiveFaults:
    network = world.network
    down, emptied, parted = np.zeros((3, world.sites), bool)
    working = np.ones(len(network.source), bool)
    for fault in faults:
        named = np.isin(np.arange(world.sites), fault.sites)
        if fault.kind == "site-down":
            down |= named
            emptied |= named & (not fault.keep_cache)
        elif fault.kind == "partition":
            parted |= named
            working &= named[network.source] == named[network.target]
        elif fault.kind == "link-down":
            working[list(fault.links)] = False
    working &= ~down[network.source] & ~down[network.target]
    if down.any() or not working.all():
        cover = world.cover.where(~down[world.cover.column])
        linked = network.with_links(working)
        world = World.of(linked, cover, world.items, world.objective, world.timing)
    coordinator_down = any(fault.kind == "coordinator-down" for fault in faults)
    coordinated = ~down & ~parted & (not coordinator_down)
    return ActiveFaults(faults, world, down, emptied, coordinated, coordinator_down, working)
