"""The best ordinary cache in each of nine cells of real traffic, chosen with hindsight.

Every rule for keeping items runs with every route. `lru` must equal the figures of an independent
implementation, and the best is set beside that one's best. Name traces to run only those.
"""

import csv
import sys
from dataclasses import replace

import numpy as np
from harness import QUICK, data, figure

import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.runtime.inline import InlineEngine
from edgeflock.study.planning import plan_for

TRACES = ("worldcup", "iqiyi", "cran")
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


def cells(trace):
    """The trace's scenario, and the independent figures for each of its capacities."""
    folder = data("../cases/traffic")
    rows = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    return edgeflock.load(folder / f"{trace}.toml"), [row for row in rows if row["trace"] == trace]


def play(scenario, capacity, policies):
    """Each policy's sums, with `latency` as a mean. These caches take no notice of prices."""
    plan = plan_for(scenario, policies)
    world = plan.world.with_capacity(np.full(plan.world.sites, capacity))
    loop = SlotLoop(replace(plan, world=world), scenario.workload, InlineEngine())
    loop.start()
    while loop.slot < scenario.workload.slots:
        loop.play()
    for policy, state in zip(policies, loop.policy_states, strict=True):
        if state.failure:
            sys.exit(f"{policy} failed in slot {state.failure[0]}: {state.failure[1]}")
    return {
        policy: state.sums | {"latency": state.sums["latency"] / state.sums["requests"]}
        for policy, state in zip(policies, loop.policy_states, strict=True)
    }


def main():
    named = [trace for trace in TRACES if trace in sys.argv]
    for trace in named or TRACES[: 1 if QUICK else None]:
        scenario, rows = cells(trace)
        for cell in rows[: 1 if QUICK else None]:
            sums = play(scenario, float(cell["capacity"]), list(LRU.values()) if QUICK else GRID)
            print(f"{trace} at {float(cell['percent']):g}%")
            for aim in ("bill", "latency"):
                for name, policy in LRU.items():
                    ratio = sums[policy][aim] / float(cell[f"{name}_{aim}"])
                    figure(f"  {aim} of {policy}, over the independent figure", ratio)
                least, best = min((its[aim], policy) for policy, its in sums.items())
                ratio = least / float(cell[f"best_{aim}"])
                figure(f"  {aim} of {best}, over the independent best", ratio, at_most=1.05)


if __name__ == "__main__":
    main()
