"""The tables of docs/forecasting.md: each forecaster's top-5% share. Nothing here is timed."""

import sys
from pathlib import Path

import numpy as np
from harness import QUICK, data

from edgeflock.study.forecasts import compare
from edgeflock.study.registry import forecaster_from

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.tastes import SCORED, drifting, movielens, worldcup98

SEEDS = range(300, 301 if QUICK else 305)
GENERATED = {
    "one taste for all sites": {"tastes": 1},
    "four tastes": {"tastes": 4},
    "a taste for each site": {"tastes": 10},
    "a taste for each site, no drift": {"tastes": 10, "drift": 0},
    "a taste for each site, 20 requests a slot": {"tastes": 10, "requests": 20},
    "three tastes among each site's users": {"tastes": 3, "by": "user"},
}
VARIANTS = ("nmf:pool=false", "nmf:blend=false", "nmf:empty=0,decay=1,blend=false")


def show(name, cases, labels):
    chosen = {label: forecaster_from(label) for label in labels}
    runs = [compare(*case, chosen, scored=SCORED) for case in cases]
    print(name)
    for label in runs[0]:
        top_share, error, scale = np.mean([run[label][:3] for run in runs], axis=0)
        print(f"  {label:<34} top 5% {top_share:.4f}   error {error:.3f}   scale {scale:.2f}")


if __name__ == "__main__":
    for name, demand in list(GENERATED.items())[: 1 if QUICK else None]:
        show(name, (drifting(seed, **demand) for seed in SEEDS), ("nmf", "ewma", "last"))
    for name, read in () if QUICK else (("worldcup98", worldcup98), ("movielens-small", movielens)):
        show(name, [read(data(name).parent)], ("nmf", "ewma", "last", *VARIANTS))
