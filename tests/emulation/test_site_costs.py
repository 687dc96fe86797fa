"""What each site is told of its own costs."""

import networkx as nx
import numpy as np
import polars as pl
import pytest

import edgeflock
from edgeflock.agents.policies.caches.lru import Lru
from edgeflock.agents.policies.dynamic import Mfu
from edgeflock.model.scoring.scores import SCORINGS

pytestmark = pytest.mark.medium


def told(scenario, base, **options):
    """The run's slots, and the `Costs` that each site read at the start of each later one."""

    class Reading(base):
        def decide(self, site):
            self.read = [*getattr(self, "read", []), site.costs]
            return super().decide(site)

    result = edgeflock.run(scenario, [Reading(**options)], engine="inline", keep_policies=True)
    return result.slots, np.array([each.read[1:] for each in result.policies["Reading"]])


def test_each_site_pays_for_what_it_fetched():
    rows = [(0, "west", "a"), (0, "east", "a"), (0, "east", "a"), (1, "east", "a")]
    scenario = edgeflock.build(
        network={"sites": nx.path_graph(["west", "east"]), "capacity": 5},
        workload={
            "requests": pl.DataFrame(rows, ["slot", "site", "item"], orient="row"),
            "size": 3,
        },
        objective={"name": "traffic", "cloud_cost": 10, "link_cost": 1},
    )
    _, (west, east) = told(scenario, Lru, cooperate=True)
    assert west.tolist() == [[30, 30, 30, 3, 0]]
    assert east.tolist() == [[3, 3, 3, 0, 3]]


@pytest.mark.parametrize("objective", SCORINGS)
@pytest.mark.parametrize(("base", "options"), [(Mfu, {}), (Lru, {"route": "hash", "front": 0.5})])
def test_the_sites_costs_add_up_to_the_slots(objective, base, options):
    small = ["workload.slots=4", "workload.requests=400", "run.authenticate=false"]
    small += ["run.forecaster=last", f"objective.name={objective}", "objective.latency_price=0.1"]
    slots, costs = told(edgeflock.load("city", small), base, **options)
    expected = slots.select(edgeflock.Costs._fields).to_numpy()[:-1]
    assert costs.sum(axis=0) == pytest.approx(expected)
