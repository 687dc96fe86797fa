"""`flock-cache` on nine cells of real traffic, beside the best ordinary cache of each.

Name `cells`, `others`, `ingredients`, `messages`, `faults` or `rate` to run those parts alone. Only
`rate` is timed. The nine cells' best caches are those that baselines.py found, played again here.
"""

import sys
from dataclasses import replace
from functools import cache
from statistics import geometric_mean
from typing import get_args

import numpy as np
from baselines import AIMS, BEST, GRID, TRACES, cells, plan_at, play, play_slots
from harness import QUICK, data, figure, seconds

import edgeflock
from edgeflock.agents.policies.flock_cache.site import NEIGHBOURS, Ablation
from edgeflock.coordinator.bound.bill import least_bill
from edgeflock.model.faults import Fault
from edgeflock.model.nearby import nearby
from edgeflock.model.network import Catalogue
from edgeflock.model.world import World

OURS, LRU = "flock-cache", "lru:cooperate=true"
CELLS = [(trace, n) for trace in TRACES for n in range(3)][: 1 if QUICK else None]
MIDDLE = [(trace, 1) for trace in TRACES][: 1 if QUICK else None]
WINDOWS = (1, 3, 12, 24)


def name_of(trace, n):
    return f"{trace} at {float(cells(trace)[1][n]['percent']):g}%"


def capacity_of(trace, n):
    return float(cells(trace)[1][n]["capacity"])


@cache
def sums(trace, n, aim, policy):
    return play(cells(trace, aim)[0], capacity_of(trace, n), [policy])[policy]


def best(trace, n, aim):
    """The better of the independent implementation's best and edgeflock's own."""
    own = sums(trace, n, "bill", BEST[trace][aim][n])[aim]
    return min(own, float(cells(trace)[1][n][f"best_{aim}"]))


def ratios(aim, policy, where):
    return [sums(*cell, aim, policy)[aim] / best(*cell, aim) for cell in where]


def bound(trace, n):
    scenario = cells(trace)[0]
    world = scenario.world.with_capacity(np.full(scenario.world.sites, capacity_of(trace, n)))
    return least_bill(world, scenario.workload, warmup=scenario.settings.run.warmup)


def nine_cells():
    for aim, target in ("bill", 0.9), ("latency", 0.8):
        for policy in (OURS, "central-cache", "flock")[: 1 if QUICK else None]:
            by_cell, judged = ratios(aim, policy, CELLS), policy == OURS
            print(f"{aim} of {policy}, over the best cache's")
            for cell, ratio in zip(CELLS, by_cell, strict=True):
                figure(f"  {name_of(*cell)}", ratio, at_most=1 if judged else None)
            figure("  geometric mean", geometric_mean(by_cell), at_most=target if judged else None)
    print("the bound on the bill, over the best cache's")
    for cell in CELLS:
        figure(f"  {name_of(*cell)}", bound(*cell) / best(*cell, "bill"))
    print("aiming at latency: bytes, as a share of those requested")
    for trace, n in CELLS:
        theirs = sums(trace, n, "bill", BEST[trace]["latency"][n])
        for who, measured in (OURS, sums(trace, n, "latency", OURS)), ("the best cache", theirs):
            for source in "origin_bytes", "peer_bytes":
                figure(
                    f"  {name_of(trace, n)}, {who}, {source}", measured[source] / measured["bytes"]
                )


def ingredients():
    """At each trace's middle capacity."""
    variants = [f"without={ingredient}" for ingredient in get_args(Ablation)]
    for aim in AIMS:
        print(f"{aim} over the best cache's")
        for variant in variants[-2:] if QUICK else variants:
            for cell, ratio in zip(MIDDLE, ratios(aim, f"{OURS}:{variant}", MIDDLE), strict=True):
                figure(f"  {variant}, {name_of(*cell)}", ratio)


def other_traces():
    """Each as `edgeflock run` takes it with no scenario, against the whole grid of baselines."""
    sources = {
        "MovieLens": data("movielens-small") / "ratings.csv",
        "CloudPhysics": data("cloudphysics") / "cloudPhysicsIO.oracleGeneral.bin",
        "cdn": "cdn",
    }
    for name, source in list(sources.items())[: 1 if QUICK else None]:
        room = "network.capacity=1%"
        scenarios = {aim: edgeflock.load(source, [room, *keys]) for aim, keys in AIMS.items()}
        capacity = scenarios["bill"].world.network.capacity[0]
        usual = play(scenarios["bill"], capacity, GRID[:3] if QUICK else GRID)
        for aim, scenario in scenarios.items():
            least, policy = min((measured[aim], policy) for policy, measured in usual.items())
            ratio = play(scenario, capacity, [OURS])[OURS][aim] / least
            figure(f"{name}: {aim} over that of {policy}", ratio)


def messages():
    for n in range(0 if QUICK else 3):
        measured = sums("cran", n, "bill", OURS)
        share = 100 * measured["message_bytes"] / measured["bytes"]
        figure(f"{name_of('cran', n)}: message bytes, % of those served", share, at_most=1)
    each = []
    for sites in (8, 16) if QUICK else (40, 400):
        settings = [f"network.sites={sites}", f"network.users={30 * sites}", "workload.slots=8"]
        scenario = edgeflock.load("cdn", [*settings, f"workload.requests={500 * sites}"])
        measured = play(scenario, scenario.world.network.capacity[0], [OURS])[OURS]
        pairs = sum(
            len(nearby(scenario.world, site, NEIGHBOURS).sites) - 1 for site in range(sites)
        )
        slots = scenario.workload.slots - scenario.settings.run.warmup
        each.append(measured["message_bytes"] / pairs / slots)
        figure(f"cdn at {sites} sites: neighbours of a site", pairs / sites)
        sent = (measured["messages"] - measured["lookups"]) / pairs / slots
        figure("  messages for a site, neighbour and slot", sent)
        figure("  bytes for a site, neighbour and slot", each[-1])
    figure("growth of those bytes", each[1] / each[0], at_most=1)


class Renamed:
    """A workload whose items all give way to new ones of the same sizes, from `slot` on."""

    def __init__(self, workload, slot, items):
        self.slots, self._workload, self._slot, self._items = workload.slots, workload, slot, items

    def requests(self, slot):
        asked = self._workload.requests(slot)
        return replace(asked, item=asked.item + self._items * (slot >= self._slot))


def with_new_items(world):
    items = world.items
    names = items.names + tuple(f"new {name}" for name in items.names)
    columns = items.size, items.latency_limit, items.edge_time, items.cloud_time
    doubled = Catalogue(names, *(np.tile(column, 2) for column in columns), items.in_bytes)
    return World.of(world.network, world.cover, doubled, world.objective)


def bills(plan, workload, slots=None):
    """Each policy's bill in each slot."""
    played = [turns for _, turns in play_slots(plan, workload, slots)]
    return {p: np.array([slot[p].measures["bill"] for slot in played]) for p in plan.policies}


def faults():
    """At each trace's middle capacity. Each upset comes half way through the trace."""
    for trace, n in MIDDLE:
        scenario = cells(trace)[0]
        plan, workload = plan_at(scenario, capacity_of(trace, n), [OURS, LRU]), scenario.workload
        world, half = plan.world, workload.slots // 2
        usual = bills(plan, workload)
        loss = Fault("message-loss", 0, workload.slots, rate=0.1)
        lossy = bills(replace(plan, faults=(loss,)), workload)
        rise = lossy[OURS][plan.warmup :].sum() / usual[OURS][plan.warmup :].sum()
        figure(f"{name_of(trace, n)}: bill with 10% of messages lost", rise, at_most=1.02)

        busiest = np.bincount(world.homes()[workload.requests(half).zone]).argmax()
        emptied = replace(plan, faults=(Fault("site-down", half - 1, half, (int(busiest),)),))
        renamed = Renamed(workload, half, len(world.items))
        end = half + WINDOWS[-1]
        for upset, upset_bills in {
            "the busiest site comes back empty": bills(emptied, workload, end),
            "all items change": bills(replace(plan, world=with_new_items(world)), renamed, end),
        }.items():
            print(f"  after {upset}")
            for slots in WINDOWS:
                after = slice(half, half + slots)
                ratio = upset_bills[OURS][after].sum() / upset_bills[LRU][after].sum()
                figure(f"    {slots} slots: bill over cooperative lru's", ratio, at_most=1)
                for policy in OURS, LRU:
                    extra = upset_bills[policy][after].sum() / usual[policy][after].sum()
                    figure(f"      {policy}: over its own bill with no upset", extra)


def rate():
    """Through the inline engine and the referee, with the kernels compiled."""

    def timed(scenario, capacity, policy):
        took = seconds(
            lambda: last_run.update(play(scenario, capacity, [policy])), 1 if QUICK else 2
        )
        return took, last_run[policy]["bill"]

    last_run = {}
    cases = {name_of(*cell): (cells(cell[0])[0], capacity_of(*cell)) for cell in MIDDLE}
    for name, case in cases.items():
        lru_seconds, lru_bill = timed(*case, LRU)
        for policy in OURS, f"{OURS}:neighbours=8":
            took, bill = timed(*case, policy)
            figure(f"{name}, {policy}: seconds", took)
            figure("  rate, as a share of cooperative lru's", lru_seconds / took, at_least=0.2)
            figure("  bill, over cooperative lru's", bill / lru_bill)


if __name__ == "__main__":
    parts = {"cells": nine_cells, "others": other_traces}
    parts |= {part.__name__: part for part in (ingredients, messages, faults, rate)}
    for name in [name for name in parts if name in sys.argv] or parts:
        parts[name]()
