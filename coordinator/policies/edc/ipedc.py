"""IPEDC: the model of section 3.2, solved in either order of its two aims."""

from dataclasses import dataclass

import numpy as np

from edgeflock.coordinator.exact.policy import ExactPolicy, note_gap, solve
from edgeflock.coordinator.exact.program import Options, Program
from edgeflock.coordinator.exact.solver import AtMost
from edgeflock.coordinator.policies.edc.item_by_item import each_item, until_covered
from edgeflock.coordinator.policies.site_rankings import neighbours
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Ints
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.world import World


@dataclass
class Ipedc(ExactPolicy):
    """Fewest replicas that bring every user strictly within the limit, then most benefit."""

    source = "Xia et al. 2019"

    first: str = "replicas"
    """The aim that comes first: `replicas` (10) or `benefit` (11)."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.first not in ("replicas", "benefit"):
            raise ValueError(f"first is {self.first!r}. Give first=replicas or first=benefit.")

    def place(self, view: View) -> Placement:
        deadline, links = self.deadline(), neighbours(view.world)
        note_gap(view, 0)

        def spread(world: World, wanted: Demand) -> Ints:
            item = wanted.item[0]
            held = view.held.where(view.held.item == item)
            program = Program(world, Options(world, wanted).keep_gainful(), held)
            # LGEDC's answer stands if the time runs out.
            sites = until_covered(world, wanted, links)
            start = program.point(np.isin(program.pairs.site, sites))
            zones = np.sign(program.hits)
            everyone = AtMost(-zones, -zones.sum())  # (9)
            aims = [program.replicas, -program.benefit][:: 1 if self.first == "replicas" else -1]
            return solve(view, program, aims, [everyone], [start], deadline).site

        return each_item(view.world, view.demand, spread)
