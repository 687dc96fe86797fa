"""`flock-cache` on real traffic, beside the best ordinary cache of each case.

Name `cells`, `wider`, `others`, `timed`, `variations`, `faults`, `ingredients`, `twins`, `messages`
or `rate` to run those parts alone. Only `rate` depends on the machine. The best caches of the cells
are those that baselines.py found, played again here. `timed` tries the few that `--grid` finds best
among all 79.
"""

import os
import runpy
import subprocess
import sys
from collections import deque
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import geometric_mean
from typing import get_args

import numpy as np
from baselines import AIMS, BEST, GRID, TRACES, WIDER, cells, plan_at, play, play_slots
from harness import QUICK, SCENARIOS, data, figure

import edgeflock
from edgeflock.agents.policies.flock_cache.site import NEIGHBOURS, Ablation
from edgeflock.coordinator.bound.bill import least_bill
from edgeflock.model.faults import Fault
from edgeflock.model.nearby import nearby
from edgeflock.model.network import Catalogue
from edgeflock.model.world import World
from edgeflock.study.planning import plan_for

OURS, LRU = "flock-cache", "lru:cooperate=true"
CELLS = [(trace, n) for trace in TRACES for n in range(3)][: 1 if QUICK else None]
MIDDLE = [(trace, 1) for trace in TRACES][: 1 if QUICK else None]
WINDOWS = (1, 3, 24)
NO_LOSS = 1.005
COOPERATING = [f"{rule}:cooperate=true" for rule in ("lru", "arc", "gdsf", "lhd")]
TIMED_RIVALS = [*COOPERATING, "lfuda:cooperate=true", "lru:no_copy=2"]
VARIATIONS = {
    "worldcup": [
        "timing.link_bandwidth=80kb/s",
        "timing.link_bandwidth=10Mb/s timing.origin_bandwidth=10Mb/s",
        "network.capacity=2700000",
        "timing.link_bandwidth=2.5kb/s",
    ],
    "iqiyi": [
        "timing.link_bandwidth=49Mb/s",
        "timing.link_bandwidth=1Gb/s timing.origin_bandwidth=1Gb/s",
        "network.capacity=1210MB timing.origin_bandwidth=7Mb/s",
        "timing.link_bandwidth=0.8Mb/s",
    ],
    "cran": [
        "timing.link_bandwidth=44Mb/s",
        "timing.link_bandwidth=1Gb/s timing.origin_bandwidth=1Gb/s",
        "network.capacity=200MB timing.link_bandwidth=3Mb/s workload.slots=120 run.warmup=70",
        "timing.link_bandwidth=0.95Mb/s",
    ],
}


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


def over_the_best(where, targets=None):
    for aim in AIMS:
        print(f"{aim} over the best cache's")
        found = []
        for cell in where:
            found += ratios(aim, OURS, [cell])
            figure(f"  {name_of(*cell)}", found[-1], at_most=NO_LOSS)
        figure("  geometric mean", geometric_mean(found), at_most=targets and targets[aim])


def nine_cells():
    over_the_best(CELLS, {"bill": 0.9, "latency": 0.75})
    print("aiming at latency: bytes, as a share of those requested")
    for trace, n in CELLS:
        theirs = sums(trace, n, "bill", BEST[trace]["latency"][n])
        for who, its in (OURS, sums(trace, n, "latency", OURS)), ("the best cache", theirs):
            for source in "origin_bytes", "peer_bytes":
                figure(f"  {name_of(trace, n)}, {who}, {source}", its[source] / its["bytes"])


def wider():
    over_the_best([(trace, n) for trace in WIDER[::-1] for n in range(3)][: 1 if QUICK else None])


def twins():
    """The centralized twin, the policy that decides once a slot, and the bound."""
    for aim in AIMS:
        for policy in ("central-cache", "flock")[: 1 if QUICK else None]:
            print(f"{aim} of {policy}, over the best cache's")
            for cell, ratio in zip(CELLS, ratios(aim, policy, CELLS), strict=True):
                figure(f"  {name_of(*cell)}", ratio)
    print("the bound on the bill, over the best cache's")
    for cell in CELLS:
        figure(f"  {name_of(*cell)}", bound(*cell) / best(*cell, "bill"))


def ingredients():
    """The bill at each trace's middle capacity."""
    for ingredient in get_args(Ablation)[-1 if QUICK else 1 :]:
        for cell in MIDDLE:
            [ratio] = ratios("bill", f"{OURS}:without={ingredient}", [cell])
            figure(f"without={ingredient}, {name_of(*cell)}: bill over the best cache's", ratio)


def timed_totals(scenario, policy):
    slots = scenario.settings.run.warmup + 1 if QUICK else None
    [(loop, _)] = deque(play_slots(plan_for(scenario, [policy]), scenario.workload, slots), 1)
    [state] = loop.policy_states
    busiest = state.clock_totals.link_busy_seconds.max() / state.clock_totals.seconds
    return state.totals(scenario.world) | {"policy": policy, "busiest": busiest}


def timed():
    """Aiming at response time. The best cache is the one with the least mean."""
    means = []
    for trace in TRACES[: 1 if QUICK else None]:
        scenario, rivals = edgeflock.load(SCENARIOS / f"{trace}-timed.toml", [], data(".")), []
        for policy in (GRID if "--grid" in sys.argv else TIMED_RIVALS)[: 1 if QUICK else None]:
            try:
                rivals.append(timed_totals(scenario, policy))
            except (edgeflock.InputError, SystemExit) as error:
                print(f"{trace}: {policy} overloads the network: {error}")
        ours = timed_totals(scenario, OURS)
        theirs = min(rivals, key=lambda its: its["mean_response_seconds"])
        figure(f"{trace}: busiest link's busy share under {theirs['policy']}", theirs["busiest"])
        for measure in "mean_response_seconds", "p99_response_seconds":
            figure(f"  its {measure}", theirs[measure])
            figure(f"    {OURS}'s over that", ours[measure] / theirs[measure], at_most=1)
        means.append(ours["mean_response_seconds"] / theirs["mean_response_seconds"])
    figure("geometric mean of the means' ratios", geometric_mean(means), at_most=0.8)


def variations():
    """The timed cases with other bandwidths and capacities."""
    for trace, cases in list(VARIATIONS.items())[: 1 if QUICK else None]:
        for changes in cases[: 1 if QUICK else None]:
            scenario = edgeflock.load(SCENARIOS / f"{trace}-timed.toml", changes.split(), data("."))
            ours, *theirs = (
                timed_totals(scenario, policy)["mean_response_seconds"]
                for policy in (OURS, *COOPERATING, "gdsf")
            )
            figure(f"{trace}, {changes}: mean over the best cache's", ours / min(theirs))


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
            figure(f"{name}: {aim} over that of {policy}", ratio, at_most=NO_LOSS)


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
                limit = 1.05 if slots == 1 else None
                figure(f"    {slots} slots: bill over cooperative lru's", ratio, at_most=limit)
                for policy in OURS, LRU:
                    extra = upset_bills[policy][after].sum() / usual[policy][after].sum()
                    figure(f"      {policy}: over its own bill with no upset", extra)


REPLAY = """
import sys, time
from collections import deque
import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.runtime.inline import InlineEngine
from edgeflock.study.planning import plan_for

file, data, policy, slots = sys.argv[1:]
scenario = edgeflock.load(file, [], data)
# The first slots are played twice, so that no kernel compiles while the clock runs.
for slots in 8, int(slots) or scenario.workload.slots:
    began = time.process_time()
    loop = SlotLoop(plan_for(scenario, [policy]), scenario.workload, InlineEngine())
    loop.start()
    deque((loop.play() for _ in range(slots)), 0)
print(time.process_time() - began)
"""


def rate():
    """Processor time through the inline engine and the referee, beside release 32c4034's."""

    def seconds(trace, policy, **variables):
        arguments = SCENARIOS / f"{trace}.toml", data("."), policy, "8" if QUICK else "0"
        command = [sys.executable, "-P", "-c", REPLAY, *arguments]
        return float(subprocess.check_output(command, env=os.environ | variables))

    releases = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "release.py"))
    for trace in ("worldcup", "cran", "bu-web")[: 1 if QUICK else None]:
        figure(f"{trace}: seconds", now := seconds(trace, OURS))
        figure("  rate, as a share of cooperative lru's", seconds(trace, LRU) / now)
        if not QUICK:
            before = seconds(trace, OURS, PYTHONPATH=str(releases["release_tree"]("32c4034")))
            figure("  rate, over that of 32c4034", before / now, at_least=3)


if __name__ == "__main__":
    parts = {"cells": nine_cells, "wider": wider, "others": other_traces}
    named = timed, variations, faults, ingredients, twins, messages, rate
    parts |= {part.__name__: part for part in named}
    for name in [name for name in sys.argv if name in parts] or parts:
        parts[name]()
