"""The share of its revenue that `flock` keeps on `city` under faults that last the whole run.

Nothing is timed. A figure is the mean of each seed's ratio, over seeds 0 to 19.
`--quick` takes one seed and a few slots, and sets no targets.
"""

import numpy as np
from harness import QUICK, figure

from edgeflock.scenario import load
from edgeflock.study.run import run

FAULTS = [
    ("10% of messages lost", 'kind = "message-loss", rate = 0.1', 0.95),
    ("30% of messages 3 rounds late", 'kind = "message-delay", rate = 0.3, rounds = 3', None),
    ("every message lost", 'kind = "message-loss"', None),
]


def revenues(*settings):
    earned = []
    for seed in range(1 if QUICK else 20):
        given = [
            "run.authenticate=false",
            "run.fault_cost=false",
            *settings,
            *["workload.slots=5"] * QUICK,
        ]
        result = run(load("city", given, seed=seed), ["flock"], engine="inline")
        earned.append(result.summary["policies"]["flock"]["revenue"])
    return np.array(earned)


if __name__ == "__main__":
    calm = revenues()
    for name, fault, target in FAULTS:
        kept = revenues(f"faults=[{{ {fault} }}]") / calm
        figure(f"{name} (lowest {kept.min():.3f})", kept.mean(), at_least=target)
