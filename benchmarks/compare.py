"""The findings of docs/compare.md, and the checks that the trial behind them is fair.

    python benchmarks/compare.py [city] [worldcup] [iqiyi] [checks] [--inline] [--quick]

With no name it runs all four. For each scenario it plays the default comparison, and then plays
every case that had a winner again on a disjoint set of seeds, by the same rule. It ends by printing
the manual's table, in which a win is bold only if it held. The folders stay in
runs/compare-findings/, and finished ones are not played again: remove it after a policy changes.
"""

import resource
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from harness import QUICK, data, figure

import edgeflock
from edgeflock.cli.progress import watching
from edgeflock.report.twins import TwinFindings
from edgeflock.study.compare import compare_in, comparison
from edgeflock.study.run import Options
from edgeflock.study.sweep import Workers, sweep_in

EXAMPLES = Path(__file__).parents[1] / "examples"
SECOND_SEED = 1001
ENGINE = "inline" if QUICK or "--inline" in sys.argv else "ray"
SCENARIOS = {
    "city": lambda: edgeflock.load("city"),
    "worldcup": lambda: edgeflock.load(EXAMPLES / "worldcup-twins.toml", data=data("worldcup98")),
    "iqiyi": lambda: edgeflock.load(
        EXAMPLES / "iqiyi-twins.toml", ["workload.requests=iqiyi-2015-05.parquet"], data("iqiyi")
    ),
}
TINY = ["network.sites=2", "network.users=8", "workload.items=12", "workload.slots=2"]
TINY += ["workload.requests=60", "run.demand=observed"]


def won(lead):
    return lead.winner in ("decentralized", "centralized")


def played(name, out, workers):
    """The leads of the first set of seeds, and those of the second in the cases that were won."""
    scenario = SCENARIOS[name]()
    scenario, effort = (scenario.changed(TINY), {"repeats": 2}) if QUICK else (scenario, {})
    planned, began = comparison(scenario, **effort), time.perf_counter()
    with watching(name, planned.runs, "run") as watcher:
        how = Options(ENGINE, resume=True, watcher=watcher, kept=not QUICK)
        first = TwinFindings(compare_in(out / name, planned, workers, how))
    figure(f"{name}: minutes, unless it was resumed", (time.perf_counter() - began) / 60)
    unclear = np.mean([lead.winner == "unclear" for lead in first.leads])
    figure(f"{name}: share of cases unclear", unclear, at_most=0.25)
    print(*first.answer, *first.failures, sep="\n", flush=True)

    wins = {(lead.case, lead.decentralized) for lead in first.leads if won(lead)}
    if not wins:
        return first.leads, []
    planned = comparison(scenario.changed(seed=SECOND_SEED), **effort)
    local = {contest: planned.variants[contest.decentralized] for contest in planned.contests}
    again = [contest for contest, v in local.items() if (v.point["case"], v.label) in wins]
    again = list(dict.fromkeys([*map(planned.as_given, again), *again]))
    with watching(f"{name}, second seeds", planned.runs, "run") as watcher:
        how = Options(ENGINE, resume=True, watcher=watcher, kept=False)
        result = sweep_in(out / f"{name}-again", replace(planned, contests=again), workers, how)
    return first.leads, TwinFindings(result).leads


def print_table(name, first, second):
    again = {(lead.case, lead.pair): lead for lead in second}
    pairs = list(dict.fromkeys(lead.pair for lead in first))
    cells = {}
    for lead in first:
        text = f"{lead.lead:+z.1%}{lead.margin}".replace("%", "").replace("-", "−")
        if won(lead):
            other = again[lead.case, lead.pair]
            mark = "**" * (other.winner == lead.winner)
            text = f"{mark}{text}{mark} ({100 * other.lead:+z.1f})".replace("-", "−")
        cells.setdefault(lead.title, {})[lead.pair] = text + " ?" * (lead.winner == "unclear")
    print(f"\n| {name} | {' | '.join(f'`{local}`' for local, _ in pairs)} |")
    print("|---" * (len(pairs) + 1) + "|")
    for case, row in cells.items():
        print(f"| {case} | {' | '.join(row.get(pair, '') for pair in pairs)} |")
    held = [again[lead.case, lead.pair].winner == lead.winner for lead in first if won(lead)]
    print(f"\n{sum(held)} of {len(held)} wins held on the second seeds.\n", flush=True)


class Here(edgeflock.SitePolicy):
    """Holds one item, drawn at random."""

    twin = "There"

    def decide(self, site):
        site.hold([site.random.integers(len(site.neighbourhood.items))])


class There(edgeflock.CentralPolicy):
    """The same, from the coordinator's stream."""

    def place(self, view):
        items = view.random.integers(len(view.world.items), size=view.world.sites)
        return {site: [item] for site, item in enumerate(items)}


def false_wins(comparisons):
    """Of small comparisons of two copies of one policy, the share that name any winner."""
    named = 0
    for number in range(comparisons):
        scenario = edgeflock.load("city", TINY, seed=100 * number)
        twins = [f"{__file__}:Here", f"{__file__}:There"]
        planned = comparison(scenario, twins, ["drift"], budget=12)
        with TemporaryDirectory() as out:
            result = sweep_in(Path(out), planned, Workers(), Options("inline", kept=False))
            named += any(map(won, TwinFindings(result).leads))
    return named / comparisons


class Changing(edgeflock.CentralPolicy):
    """Gives every site that reports a new item in every slot."""

    def place(self, view):
        return {site: [view.slot] for site in range(view.world.sites) if site not in view.silent}


def delivered(seeds):
    """Under 40% loss on `city`, the share of sites that report and get their order, by slot."""
    shares = []
    for seed in range(seeds):
        changes = ["faults=[{kind='message-loss', rate=0.4}]", "run.fault_cost=false"]
        changes += ["run.demand=observed", "run.authenticate=false"]
        scenario = edgeflock.load("city", changes, seed=seed)
        added = edgeflock.run(scenario, Changing(), engine="inline").placements.filter(action="add")
        obeyed = np.bincount(added["slot"].to_numpy(), minlength=scenario.workload.slots)
        shares += list(obeyed / scenario.world.sites)
    return shares


def main():
    names = [word for word in sys.argv[1:] if not word.startswith("-")]
    names = names or (["city", "checks"] if QUICK else [*SCENARIOS, "checks"])
    if "checks" in names:
        worst = min(delivered(1 if QUICK else 20))
        figure("40% loss: sites that report and get their order, worst slot", worst, at_least=0.95)
        share = false_wins(2 if QUICK else 100)
        figure("two copies of a policy: comparisons that name a winner", share, at_most=0.05)
    with TemporaryDirectory() as scratch, Workers() as workers:
        out = Path(scratch if QUICK else "runs/compare-findings")
        for name in (name for name in names if name in SCENARIOS):
            print_table(name, *played(name, out, workers))
    if ENGINE == "inline":
        figure("processor minutes in all", resource.getrusage(resource.RUSAGE_SELF).ru_utime / 60)


if __name__ == "__main__":
    main()
