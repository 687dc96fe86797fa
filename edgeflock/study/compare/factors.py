"""The conditions that `edgeflock compare` varies, each as changes to the user's scenario."""

import math
from collections.abc import Callable

from edgeflock.model.errors import InputError
from edgeflock.scenario import Scenario
from edgeflock.scenario.keys.settings import LONGEST_SIDE, File
from edgeflock.study.sweep.vary import as_toml

Changes = tuple[str, ...]
Factor = dict[str, Changes]
"""The changes that make each case, by the case's name."""
LATENCY_SECONDS = 0.005
"""The time for a unit of latency, where the scenario does not let control take time."""


class CannotVary(Exception):
    """The scenario has no key that would change a factor."""


def _size(scenario: Scenario) -> Factor:
    """The area, users, links and requests that are generated grow with the sites."""
    network, workload = scenario.settings.network, scenario.settings.workload
    if not isinstance(network.sites, int):
        raise CannotVary("the sites come from a file.")
    counts: dict[str, object] = {"network.sites": network.sites, "network.users": network.users}
    counts |= {"network.links": network.links, "workload.requests": workload.requests}
    levels = {}
    for sites in (math.ceil(network.sites / 2), 2 * network.sites, 4 * network.sites):
        scale = sites / network.sites
        grown: dict[str, object] = {
            key: math.ceil(count * scale) for key, count in counts.items() if isinstance(count, int)
        }
        grown["network.sites"] = sites
        if isinstance(network.links, int):
            pairs = sites * (sites - 1) // 2
            grown["network.links"] = min(math.ceil(network.links * scale), pairs)
        if network.area:
            grown["network.area"] = [
                min(side * math.sqrt(scale), LONGEST_SIDE) for side in network.area
            ]
        if sites != network.sites:
            levels[f"{sites} sites"] = tuple(
                f"{key}={as_toml(value)}" for key, value in grown.items()
            )
    stated = scenario.recipe.document.get("network", {})
    if isinstance(workload.requests, File) and "sites" not in stated:
        try:
            scenario.changed(next(iter(levels.values())))
        except InputError:
            raise CannotVary("the requests name their sites.") from None
    return levels


def _drift(scenario: Scenario) -> Factor:
    """A log's drift is what it is, but longer slots put more of it between two decisions."""
    settings = scenario.settings
    if not isinstance(settings.workload.requests, File):
        own = settings.workload.drift
        return {f"drift {d:g}": (f"workload.drift={d}",) for d in (0.0, 0.1, 0.3) if d != own}
    if (seconds := scenario.slot_seconds) is None or scenario.faults:
        raise CannotVary("the requests come from a file, and its slots cannot be made longer.")
    levels: dict[str, tuple[str, ...]] = {}
    for times in (2, 4):
        changes = (
            f"workload.slot_length={seconds * times:f}s",
            f"workload.slots={math.ceil(scenario.workload.slots / times)}",
            f"run.warmup={settings.run.warmup // times}",
        )
        if scenario.changed(changes).workload.requests(0).count.sum() != sum(
            scenario.workload.requests(slot).count.sum()
            for slot in range(min(times, scenario.workload.slots))
        ):
            raise CannotVary("the requests come from a file that numbers its own slots.")
        levels[f"slots of {_duration(seconds * times)}"] = changes
    return levels


def _distance(scenario: Scenario) -> Factor:
    """Distance matters only once control takes time, and then by its share of a slot."""
    slot = scenario.slot_seconds or 3600
    timing = [] if scenario.slot_seconds else ["workload.slot_length=1h"]
    if not (unit := scenario.control and scenario.control.latency_seconds):
        unit = LATENCY_SECONDS
        timing.append(f"control.latency_time={unit}s")
    return {
        f"coordinator {_duration(share * slot)} away": (
            *timing,
            f"control.coordinator_latency={share * slot / unit}",
        )
        for share in (0.0001, 0.01, 0.1)
    }


def _loss(scenario: Scenario) -> Factor:
    return {
        f"{rate:.0%} of messages lost": _with_fault(scenario, kind="message-loss", rate=rate)
        for rate in (0.1, 0.4)
    }


def _partition(scenario: Scenario) -> Factor:
    return _for_a_while(scenario, "a third cut off", kind="partition", share=1 / 3)


def _outage(scenario: Scenario) -> Factor:
    return _for_a_while(scenario, "no coordinator", kind="coordinator-down")


def _for_a_while(scenario: Scenario, name: str, **fault: object) -> Factor:
    """The fault for an eighth and for half of the scored slots, in their middle."""
    first = scenario.settings.run.warmup
    scored = scenario.workload.slots - first
    levels = {}
    for share in (1 / 8, 1 / 2):
        length = math.ceil(share * scored)
        start = first + math.ceil((scored - length) / 2)
        changes = _with_fault(scenario, **fault, start=start, end=start + length)
        levels[f"{name} for {length} slot{'s' * (length != 1)}"] = changes
    return levels


def _with_fault(scenario: Scenario, **fault: object) -> Changes:
    own = [given.model_dump(exclude_defaults=True) for given in scenario.settings.faults]
    return (f"faults={as_toml([*own, fault])}",)


def _duration(seconds: float) -> str:
    """
    >>> [_duration(seconds) for seconds in (0.36, 90, 360, 7200)]
    ['0.36s', '90s', '6min', '2h']
    """
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if round(seconds, 6) % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s"


FACTORS: dict[str, Callable[[Scenario], Factor]] = {
    "size": _size,
    "drift": _drift,
    "distance": _distance,
    "loss": _loss,
    "partition": _partition,
    "outage": _outage,
}
