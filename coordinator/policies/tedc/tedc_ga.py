"""TEDC-GA, the genetic baseline, of which the paper names only the three operators."""

from dataclasses import dataclass
from typing import NamedTuple

from edgeflock.coordinator.policies.tedc.fill import SiteFiller
from edgeflock.coordinator.policy import CentralPolicy, View
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import serve
from edgeflock.model.solvers.first_fit import first_fit

_TOURNAMENT = 3


class _Individual(NamedTuple):
    """A placement of the population, with its fitness."""

    placement: Placement
    fitness: tuple[float, float, float]


@dataclass
class TedcGa(CentralPolicy):
    """Breeds placements for most hits, then least latency, then least storage.

    It starts from sites filled at random. Each parent wins a tournament of three, and a child
    takes each site whole from either parent, so it always fits. A mutation refills one site as
    `gu-fill` would. The fittest member lives on.
    """

    source = "Zou et al. (a reading)"

    population: int = 20
    generations: int = 25
    mutation: float = 0.5
    """The share of children that mutate."""

    def __post_init__(self) -> None:
        if not 2 <= self.population <= 10_000:
            raise ValueError(f"population is {self.population}. Give a number from 2 to 10000.")
        if self.generations < 0:
            raise ValueError(f"generations is {self.generations}. Give a number from 0 up.")
        if not 0 <= self.mutation <= 1:
            raise ValueError(f"mutation is {self.mutation}. Give a share from 0 to 1.")

    def place(self, view: View) -> Placement:
        filler = SiteFiller(view.world, view.demand)
        members = [_evaluated(view, _at_random(view, filler)) for _ in range(self.population)]
        for _ in range(self.generations):
            members.sort(key=lambda member: member.fitness, reverse=True)
            children = [self._child(view, filler, members) for _ in range(self.population - 1)]
            members[1:] = [_evaluated(view, child) for child in children]
        return max(members, key=lambda member: member.fitness).placement

    def _child(self, view: View, filler: SiteFiller, fittest_first: list[_Individual]) -> Placement:
        world, random = view.world, view.random
        winners = random.integers(len(fittest_first), size=(2, _TOURNAMENT)).min(axis=1)
        mother, father = (fittest_first[int(winner)].placement for winner in winners)
        maternal = random.random(world.sites) < 0.5
        child = mother.where(maternal[mother.site]) | father.where(~maternal[father.site])
        if random.random() >= self.mutation:
            return child
        site = int(random.integers(world.sites))
        others = child.where(child.site != site)
        refilled = filler.fill(site, serve(world, view.demand, others).hit)
        return others | Placement.from_sites({site: refilled})


def _at_random(view: View, filler: SiteFiller) -> Placement:
    size, capacities = view.world.items.size, view.world.network.capacity
    return Placement.from_sites(
        {
            site: first_fit(view.random.permutation(filler.popular), size, capacity)
            for site, capacity in enumerate(capacities)
        }
    )


def _evaluated(view: View, placement: Placement) -> _Individual:
    service = serve(view.world, view.demand, placement)
    storage = view.world.items.size[placement.item].sum()
    return _Individual(placement, (service.hits, -service.hit_distance, -storage))
