"""LGEDC (Algorithm 1) and the two baselines of section 4.1. They differ in the order of sites."""

from dataclasses import dataclass

from edgeflock.coordinator.policies.edc.item_by_item import each_item, until_covered
from edgeflock.coordinator.policies.site_rankings import neighbours, requests_covered
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.placement import Placement


@dataclass
class Lgedc(CentralPolicy):
    """Takes the sites with most links until every user is strictly within the limit."""

    source = "Xia et al. 2019"

    def place(self, view: View) -> Placement:
        links = neighbours(view.world)
        return each_item(
            view.world, view.demand, lambda world, wanted: until_covered(world, wanted, links)
        )


@dataclass
class Gu(CentralPolicy):
    """Takes the sites that cover most users until every user is strictly within the limit."""

    source = "Xia et al. 2019"

    def place(self, view: View) -> Placement:
        return each_item(
            view.world,
            view.demand,
            lambda world, wanted: until_covered(world, wanted, requests_covered(world, wanted)),
        )


@dataclass
class Random(CentralPolicy):
    """Takes sites at random until every user is strictly within the limit."""

    source = "Xia et al. 2019"

    def place(self, view: View) -> Placement:
        return each_item(
            view.world,
            view.demand,
            lambda world, wanted: until_covered(world, wanted, view.random.random(world.sites)),
        )
