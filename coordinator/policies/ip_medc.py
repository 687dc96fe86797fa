"""IP-MEDC: the optimum of one slot, given the slot before."""

from dataclasses import dataclass

import numpy as np

from edgeflock.coordinator.exact.policy import SlotOptimum
from edgeflock.coordinator.exact.program import Options, Program
from edgeflock.coordinator.policy import View
from edgeflock.model.arrays import Floats
from edgeflock.model.pairs import first_of, pair, second_of
from edgeflock.model.scoring.service import fill


@dataclass
class IpMedc(SlotOptimum):
    """The most revenue in each slot, given the slot before, by integer programming.

    Among equal optima it keeps what is held, even items that nobody asks for now.
    """

    source = "Xia et al. 2021"

    def aims(self, view: View, program: Program) -> list[Floats]:
        cost = program.transfer_cost(view.world, view.held)
        return [cost - view.world.objective.gamma * program.benefit]

    def options(self, view: View) -> Options:
        """Leaves out each replica that would not pay for its transfer even as the only one."""
        world = view.world
        options = Options(world, view.demand).keep_gainful()
        pairs, of_option = np.unique(pair(options.site, options.item), return_inverse=True)
        alone = np.bincount(
            of_option, options.count * (options.limit - options.distance), len(pairs)
        )
        site, item = first_of(pairs), second_of(pairs)
        pays = world.objective.gamma * alone > fill(world, site, item, view.held).cost
        return options.keep((pays | view.held.has(site, item))[of_option])
