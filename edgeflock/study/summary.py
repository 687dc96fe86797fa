"""The content of summary.json."""

import platform
from importlib.metadata import version
from typing import Any

from edgeflock.coordinator.bound import bill, upper_bound
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.records.folder import FORMAT
from edgeflock.scenario import Scenario
from edgeflock.study.kinds import kinds_of
from edgeflock.study.twins import twins_among

_LIBRARIES = ("edgeflock", "ray", "numpy", "numba", "highspy")


def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}


def summarise(scenario: Scenario, loop: SlotLoop, bound: bool) -> dict[str, Any]:
    world = scenario.world
    policy_states = dict(zip(loop.plan.policies, loop.policy_states, strict=True))
    policies = {
        label: state.notes | state.totals(world)
        for label, state in policy_states.items()
        if not state.failure
    }
    settings = scenario.settings.model_dump(mode="json")
    settings["run"]["policies"] = list(policy_states)
    summary = {
        "format": FORMAT,
        "scenario": scenario.name,
        "demand": scenario.settings.run.demand,
        "objective": world.objective.name,
        "higher_is_better": SCORINGS[world.objective.name].higher_is_better,
        "sites": world.sites,
        "items": len(world.items),
        "slots": scenario.workload.slots,
        "warmup": loop.plan.warmup,
        "sizes_in_bytes": world.items.in_bytes,
        "policies": policies,
        **kinds_of(loop.plan.policies),
        "twins": twins_among(loop.plan.policies),
        "failures": {
            label: {"slot": state.failure[0], "error": state.failure[1]}
            for label, state in policy_states.items()
            if state.failure
        },
        "bound": None,
        "warnings": list(scenario.warnings),
        "settings": settings,
        "versions": versions(),
    }
    if cache := scenario.inputs.logged_cache:
        summary["logged_cache"] = cache._asdict()
    known = world, scenario.workload, scenario.faults, loop.plan.warmup
    if bound and world.objective.name == "traffic":
        summary["bound"] = {"bill": (least := bill.least_bill(*known)), "method": bill.METHOD}
        for totals in policies.values() if least > 0 else ():
            totals["bill_over_bound"] = totals["bill"] / least
    elif bound:
        best = upper_bound(*known)
        summary["bound"] = {"revenue": best.revenue, "method": best.method}
        for totals in policies.values() if best.revenue > 0 else ():
            totals["share_of_bound"] = totals["revenue"] / best.revenue
    return summary
