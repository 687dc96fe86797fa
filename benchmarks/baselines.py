"""The best ordinary cache in each of fifteen cells of real traffic, chosen with hindsight.

Every rule for keeping items runs with every route. `lru` must equal the figures of an independent
implementation, and the best is set beside that one's best. Name traces to run only those.
"""

import csv
import sys
from collections import deque
from dataclasses import replace
from functools import cache

import numpy as np
from harness import QUICK, SCENARIOS, data, figure

import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.runtime.inline import InlineEngine
from edgeflock.study.planning import plan_for

TRACES = ("worldcup", "iqiyi", "cran")
WIDER = ("bu-web", "foursquare")
AIMS = {
    "bill": [],
    "latency": ["objective.cloud_cost=0", "objective.link_cost=0", "objective.latency_price=1"],
}
RULES = [
    *[(name, "") for name in ("lru", "lfu", "gdsf", "lfuda", "s3-fifo", "arc", "w-tinylfu", "lhd")],
    *[("lru", f"admit={admission}") for admission in ("second-hit", "tinylfu", "size")],
]
ROUTES = [
    "cooperate=true",
    "no_copy=1",
    "no_copy=2",
    "route=hash",
    *[f"route=hash,front={share},cooperate=true" for share in (0.2, 0.5, 0.8)],
]
LRU = {"lru": "lru", "cooperative_lru": "lru:cooperate=true"}
GRID = [
    "lru",
    "lru:route=shield",
    *[f"{name}:{route},{option}".rstrip(",") for name, option in RULES for route in ROUTES],
]
BEST = {
    "worldcup": {
        "bill": ["w-tinylfu:no_copy=2", "lfu:no_copy=2", "w-tinylfu:no_copy=1"],
        "latency": [
            "lru:route=hash,front=0.2,cooperate=true,admit=size",
            "gdsf:route=hash,front=0.5,cooperate=true",
            "lru:route=hash,front=0.8,cooperate=true,admit=size",
        ],
    },
    "iqiyi": {
        "bill": ["arc:no_copy=1", "lhd:cooperate=true", "lhd:cooperate=true"],
        "latency": [
            "arc:no_copy=1",
            "s3-fifo:route=hash,front=0.2,cooperate=true",
            "gdsf:route=hash,front=0.2,cooperate=true",
        ],
    },
    "cran": {
        "bill": ["w-tinylfu:no_copy=2", "lru:no_copy=2,admit=tinylfu", "lfuda:no_copy=1"],
        "latency": [
            "lru:no_copy=2,admit=size",
            "gdsf:route=hash,front=0.2,cooperate=true",
            "gdsf:route=hash,front=0.2,cooperate=true",
        ],
    },
    "bu-web": {
        "bill": ["lru:cooperate=true", "lru:cooperate=true", "lfuda:cooperate=true"],
        "latency": ["lhd:cooperate=true", "gdsf:cooperate=true", "gdsf:cooperate=true"],
    },
    "foursquare": {
        aim: ["w-tinylfu:cooperate=true", "s3-fifo:cooperate=true", "s3-fifo:cooperate=true"]
        for aim in AIMS
    },
}
"""The best for each capacity. These caches take no notice of prices."""


@cache
def cells(trace, aim="bill"):
    """The trace's scenario, and the independent figures for each of its capacities."""
    rows = csv.DictReader((SCENARIOS / "independent.csv").read_text().splitlines())
    scenario = edgeflock.load(SCENARIOS / f"{trace}.toml", AIMS[aim], data("."))
    return scenario, [row for row in rows if row["trace"] == trace]


def play_slots(plan, workload, slots=None):
    """The loop, after each slot, with what each policy scored in it."""
    loop = SlotLoop(plan, workload, InlineEngine())
    loop.start()
    for _ in range(slots or workload.slots):
        played = loop.play()
        for policy, state in zip(plan.policies, loop.policy_states, strict=True):
            if state.failure:
                sys.exit(f"{policy} failed in slot {state.failure[0]}: {state.failure[1]}")
        yield loop, played


def plan_at(scenario, capacity, policies):
    plan = plan_for(scenario, policies)
    return replace(plan, world=plan.world.with_capacity(np.full(plan.world.sites, capacity)))


def play(scenario, capacity, policies):
    """Each policy's sums, with `latency` as a mean."""
    [(loop, _)] = deque(play_slots(plan_at(scenario, capacity, policies), scenario.workload), 1)
    return {
        policy: state.sums | {"latency": state.sums["latency"] / state.sums["requests"]}
        for policy, state in zip(policies, loop.policy_states, strict=True)
    }


def main():
    named = [trace for trace in TRACES + WIDER if trace in sys.argv]
    for trace in named or (TRACES + WIDER)[: 1 if QUICK else None]:
        scenario, rows = cells(trace)
        for n, cell in enumerate(rows[: 1 if QUICK else None]):
            sums = play(scenario, float(cell["capacity"]), list(LRU.values()) if QUICK else GRID)
            print(f"{trace} at {float(cell['percent']):g}%")
            for aim in ("bill", "latency"):
                for name, policy in LRU.items():
                    ratio = sums[policy][aim] / float(cell[f"{name}_{aim}"])
                    figure(f"  {aim} of {policy}, over the independent figure", ratio)
                least, best = min((measured[aim], policy) for policy, measured in sums.items())
                ratio = least / float(cell[f"best_{aim}"])
                figure(f"  {aim} of {best}, over the independent best", ratio, at_most=1.05)
                if not QUICK and best != BEST[trace][aim][n]:
                    print("  That is not the policy in BEST, which needs correcting.")


if __name__ == "__main__":
    main()
