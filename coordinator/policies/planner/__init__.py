"""The planner: a centralized search for the most revenue over the horizon.

Each slot's demand is first extended over a horizon (`model/solvers/horizon.py`), so that a transfer
is weighed against the slots in which it will pay. The network is cut into regions, usually one
(`regions.py`). For each in turn, with all other sites fixed, the copies that could pay are listed
(`candidates.py`) and a search picks among them, starting from those that are held (`search.py`).
Last, copies that the search dropped stay wherever they still fit.
"""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from edgeflock.coordinator.policies.planner.candidates import candidates_in
from edgeflock.coordinator.policies.planner.regions import regions_of
from edgeflock.coordinator.policies.planner.search import choose
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.arrays import SLACK
from edgeflock.model.placement import Placement
from edgeflock.model.solvers.horizon import Horizon
from edgeflock.model.world import World


@dataclass
class Planner(CentralPolicy):
    """Most revenue over the coming slots, by a search of the whole network from what is held.

    Annealing visits every site `sweeps` times, or cools faster where that would take more than
    `work` million steps in a slot. `horizon` is the most slots that a transfer is weighed against.
    """

    source = "edgeflock"

    sweeps: int = 100
    work: float = 300
    horizon: float = 5
    lookahead: Horizon = field(init=False)

    def __post_init__(self) -> None:
        if not 0 <= self.sweeps <= 10**9:
            raise ValueError(f"sweeps is {self.sweeps}. Give a count from 0 to a billion.")
        if not 0 < self.work < inf:
            raise ValueError(f"work is {self.work}. Give millions of steps, such as work=300.")
        if not 1 <= self.horizon < inf:
            raise ValueError(f"horizon is {self.horizon}. Give a number of slots from 1 up.")
        self.lookahead = Horizon(self.horizon)

    def place(self, view: View) -> Placement:
        world, plan = view.world, view.held
        demand = self.lookahead.weigh(view.demand)
        for region, share in regions_of(world, demand, view.random):
            candidates = candidates_in(world, region, demand, view.held, plan)
            work = self.work * 1e6 * share
            taken = choose(candidates, world.network.capacity, self.sweeps, work, view.random)
            chosen = Placement.of(candidates.site[taken], candidates.item[taken])
            plan = plan.where(~region[plan.site]) | chosen
        return plan | _spares(world, plan, view.held - plan)


def _spares(world: World, plan: Placement, dropped: Placement) -> Placement:
    """The `dropped` copies that still fit. They cost nothing to keep, and may be wanted again."""
    room = world.network.capacity + SLACK - plan.used(world.items.size, world.sites)
    size = world.items.size[dropped.item]
    kept = np.zeros(len(dropped), bool)
    for copy in np.flatnonzero(size <= room[dropped.site]):
        if size[copy] <= room[dropped.site[copy]]:
            room[dropped.site[copy]] -= size[copy]
            kept[copy] = True
    return dropped.where(kept)
