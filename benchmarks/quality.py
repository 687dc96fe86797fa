"""What `flock` and `planner` earn beside the papers' policies and the bound. Nothing is timed.

Seeds 0 to 19 were kept out of all tuning. A figure is the mean of each seed's ratio; the ratio of
the totals over all seeds follows it. `--quick` takes one seed and a few slots, and sets no targets.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from harness import QUICK, data, figure
from scipy import stats

from edgeflock.coordinator.bound import upper_bound
from edgeflock.coordinator.bound.linear import linear_program
from edgeflock.model.demand import Demand
from edgeflock.scenario import load
from edgeflock.study.run import run

SEEDS = range(1 if QUICK else 20)


def one_seed(source, folder, policies, with_bound, seed):
    settings = ["run.authenticate=false", *["workload.slots=5"] * QUICK]
    scenario = load(source, settings, folder, seed)
    totals = run(scenario, policies, engine="inline").summary["policies"]
    earned = {policy: totals[policy]["revenue"] for policy in policies}
    if with_bound:
        bound = upper_bound(scenario.world, scenario.workload)
        if not bound.method.startswith("LP"):
            raise RuntimeError(f"seed {seed} was too large for the LP")
        earned["the tightened bound"] = bound.revenue
        asked = map(scenario.workload.requests, range(scenario.workload.slots))
        slots = [
            (scenario.world, Demand.of(batch.zone, batch.item, batch.count)) for batch in asked
        ]
        earned["the plain LP"] = linear_program(scenario.world, slots)
    return earned


def revenues(source, folder, policies, with_bound=False):
    """Each policy's revenue at each seed."""
    with ProcessPoolExecutor(min(2, len(SEEDS)), get_context("spawn")) as pool:
        rows = list(pool.map(partial(one_seed, source, folder, policies, with_bound), SEEDS))
    return {policy: np.array([row[policy] for row in rows]) for policy in rows[0]}


def compare(earned, policy, other, at_least=None):
    ratio = earned[policy] / earned[other]
    name = f"  {policy} over {other}"
    if not QUICK:
        margin = stats.t.ppf(0.975, len(ratio) - 1) * stats.sem(ratio)
        name += f" (95%: ±{margin:.4f}; lowest {ratio.min():.4f})"
    figure(name, ratio.mean(), at_least=at_least)
    figure(
        "    as a ratio of totals", earned[policy].sum() / earned[other].sum(), at_least=at_least
    )


def the_papers_setting():
    print("paper-medc, observed demand")
    policies = ["flock", "planner", "ip-medc", "ol-medc"]
    earned = revenues("paper-medc", data("eua"), policies, with_bound=True)
    for policy in policies:
        compare(earned, policy, "the plain LP", 0.98 if policy in ("flock", "planner") else None)
        compare(earned, policy, "the tightened bound")
    compare(earned, "the tightened bound", "the plain LP")
    compare(earned, "flock", "ip-medc", 1)
    compare(earned, "planner", "ip-medc", 1)
    compare(earned, "ol-medc", "ip-medc")


if __name__ == "__main__":
    the_papers_setting()
