"""What serving a request from a site saves, in the one form that `flock` and `planner` maximise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from edgeflock.model.arrays import Floats, Ints, Rows
from edgeflock.model.world import World


@dataclass(frozen=True, eq=False)
class Savings:
    """The saving of a request that entry `e` of `reach` serves, if that is nearer than `limit`.

    It is `weight` × (`miss` − `per_distance` × distance[e] − `billed_size` × `per_size`[e]). That
    is γ × benefit for revenue, and the fall in bill + latency_price × latency for `traffic`.
    """

    world: World
    traffic: bool

    @classmethod
    def of(cls, world: World) -> Self:
        """For the `traffic` score if that is the objective, and for revenue under any other."""
        return cls(world, world.objective.name == "traffic")

    @property
    def reach(self) -> Rows:
        return self.world.reach

    @property
    def weight(self) -> float:
        return 1.0 if self.traffic else float(self.world.objective.gamma)

    @property
    def per_distance(self) -> float:
        return float(self.world.objective.latency_price) if self.traffic else 1.0

    @property
    def per_size(self) -> Floats:
        # Revenue bills no size, so any finite array will do, and paths need not be priced.
        return self.world.reach_prices if self.traffic else self.reach.value

    @property
    def widest_limit(self) -> float:
        """No item's `limit` is larger."""
        widest = self.world.items.widest_limit
        return float(np.nextafter(widest, np.inf)) if self.traffic else widest

    def limit(self, items: Ints) -> Floats:
        """A copy exactly at the latency limit earns no revenue, but does save traffic."""
        limit: Floats = self.world.items.latency_limit[items]
        return np.nextafter(limit, np.inf) if self.traffic else limit

    def billed_size(self, items: Ints) -> Floats:
        return self.world.items.size[items] if self.traffic else np.zeros(len(items))

    def miss(self, items: Ints) -> Floats:
        """What a request for each item costs when no site serves it."""
        world = self.world
        if not self.traffic:
            return world.items.latency_limit[items]
        waiting = world.objective.latency_price * world.objective.cloud_latency
        return world.origin_price * world.items.size[items] + waiting
