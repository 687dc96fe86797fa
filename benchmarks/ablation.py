"""Where `flock`'s lead over OL-MEDC comes from, on examples/drift.toml. Nothing is timed.

OL-MEDC's k is tuned on the very seeds that it is scored on, 0 to 19, which favours it. A figure is
the mean of each seed's ratio. `--quick` takes two seeds and a few slots.
"""

import sys
from pathlib import Path

import numpy as np
from harness import QUICK, figure
from scipy import stats

from edgeflock.scenario import load
from edgeflock.study.run import run

DRIFT = Path(__file__).parents[1] / "examples" / "drift.toml"
EVERY_K = (8, 10) if QUICK else (1, *range(4, 13), 14, 16, 24)
OWN = ["flock", "central-flock", "planner", "flock:horizon=1", "planner:horizon=1"]
WITHOUT = {
    "flock with the last slot for a forecast": "run.forecaster=last",
    "flock with every message lost": 'faults=[{ kind = "message-loss" }]',
}


def one_seed(seed):
    def revenues(policies, *changes):
        settings = ["run.authenticate=false", "run.fault_cost=false", *changes]
        scenario = load(DRIFT, settings + ["workload.slots=3"] * QUICK, seed=seed)
        totals = run(scenario, policies, engine="inline").summary["policies"]
        return {policy: totals[policy]["revenue"] for policy in policies}

    print(f"seed {seed}", file=sys.stderr)
    earned = revenues([*OWN, *(f"ol-medc:k={k}" for k in EVERY_K)])
    return earned | {name: revenues(["flock"], change)["flock"] for name, change in WITHOUT.items()}


def show(rows):
    earned = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    rival = max((name for name in earned if "ol-medc" in name), key=lambda k: earned[k].mean())
    pairs = [(name, rival) for name in earned if name != rival]
    for name, other in [*pairs, ("flock", "central-flock")]:
        ratio = earned[name] / earned[other]
        margin = stats.t.ppf(0.975, len(ratio) - 1) * stats.sem(ratio)
        figure(f"{name} over {other} (±{margin:.3f})", ratio.mean())


if __name__ == "__main__":
    show([one_seed(seed) for seed in range(2 if QUICK else 20)])
