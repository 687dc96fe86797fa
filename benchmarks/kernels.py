"""One slot of the 125 EUA sites: `st-medc` against plain NumPy, and `planner` against HiGHS.

HiGHS takes about two minutes over the LP. `--quick` takes a tenth of the items and requests, and
sets no targets.
"""

import sys
import time

import numpy as np
from harness import QUICK, data, figure, seconds

from edgeflock.coordinator.bound.linear import linear_program
from edgeflock.coordinator.policies.planner import Planner
from edgeflock.coordinator.policies.st_medc import StMedc
from edgeflock.coordinator.policy import View
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.scoring.service import benefit, revenue
from edgeflock.scenario import load


def one_slot():
    scale = 10 if QUICK else 1
    settings = [
        "network.site_sample=125",
        "network.user_sample=816",
        "network.radius=[100, 200]",
        f"network.capacity=[{35 // scale}, {45 // scale}]",
        "network.density=1.5",
        f"workload.items={1000 // scale}",
        "workload.size=[1, 8]",
        "workload.slots=1",
        f"workload.requests={20_000 // scale}",
        "workload.popularity='zipf'",
        "objective.cloud_cost=0",
        "objective.link_cost=0",
    ]
    scenario = load("paper-medc", settings, data("eua"), seed=0)
    asked = scenario.workload.requests(0)
    return View(scenario.world, Demand.of(asked.zone, asked.item, asked.count), Placement.of())


def numpy_st_medc(view):
    """Algorithm 1 on a table of scores by site and item. A step works out one item's anew."""
    world, demand, size = view.world, view.demand, view.world.items.size
    worth = np.zeros((world.zones, world.sites))
    saving = world.objective.latency_limit - world.reach.value
    worth[world.reach.row_of_entries(), world.reach.column] = saving
    ends = np.searchsorted(demand.item, np.arange(1, len(size)))
    zones, counts = np.split(demand.zone, ends), np.split(demand.count, ends)
    alone = np.column_stack([c @ worth[z] for z, c in zip(zones, counts, strict=True)])

    def one_pass(weight):
        room = world.network.capacity.copy()
        saved = [np.zeros(len(z)) for z in zones]
        score = alone / weight * (size <= room[:, None])
        chosen, total = [], 0.0
        while True:
            site, item = divmod(score.argmax(), len(size))
            if score[site, item] <= 0:
                return total, chosen
            chosen.append((site, item))
            room[site] -= size[item]
            offered = worth[zones[item]]
            total += counts[item] @ np.maximum(offered[:, site] - saved[item], 0)
            saved[item] = np.maximum(saved[item], offered[:, site])
            gain = counts[item] @ np.maximum(offered - saved[item][:, None], 0)
            score[:, item] = gain / weight[item] * (size[item] <= room)
            score[site, size > room[site]] = 0

    _, chosen = max(one_pass(size), one_pass(np.ones(len(size))), key=lambda found: found[0])
    return Placement.of(*zip(*chosen, strict=True))


def greedy_against_numpy(view):
    if StMedc().place(view) != numpy_st_medc(view):
        sys.exit("st-medc and the NumPy greedy disagree")
    # In turns, so that both meet the machine in the same moods.
    turns = [
        (seconds(lambda: StMedc().place(view)), seconds(lambda: numpy_st_medc(view), 1))
        for _ in range(10)
    ]
    ours, plain = np.min(turns, axis=0)
    figure("st-medc, milliseconds", ours * 1e3)
    figure("NumPy greedy, milliseconds", plain * 1e3)
    figure("NumPy greedy's time over st-medc's", plain / ours, at_least=30)


def planner_against_highs(view):
    world, demand = view.world, view.demand
    earned = revenue(world, demand, view.held, Planner().place(view))
    ours = seconds(lambda: Planner().place(view))
    began = time.perf_counter()
    bound = linear_program(world, [(world, demand)], any_size=True)
    highs = time.perf_counter() - began
    greedy = world.objective.gamma * benefit(world, demand, StMedc().place(view))
    figure("LP bound", bound)
    figure("st-medc's share of the LP bound", greedy / bound)
    figure("planner's share of the LP bound", earned / bound, at_least=0.97)
    figure("planner, seconds", ours)
    figure("HiGHS on the LP, seconds", highs)
    figure("HiGHS's time over planner's", highs / ours, at_least=50)


if __name__ == "__main__":
    slot = one_slot()
    greedy_against_numpy(slot)
    planner_against_highs(slot)
