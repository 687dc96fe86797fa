"""The conditions that `edgeflock compare` varies, each at a few levels.

Every burden on one side has its mirror on the other. A far coordinator (`distance`) faces slow
`links` between the sites, its `outage` faces `churn` among them, and the coordinator's load, which
grows with `size` and tells in a short `slot`, faces the `price` of the sites' many messages.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from edgeflock.model.errors import InputError
from edgeflock.model.scoring.scores import IN_MONEY
from edgeflock.scenario import Scenario
from edgeflock.scenario.keys.settings import LONGEST_SIDE, MODELS, File
from edgeflock.scenario.network.geometry import points
from edgeflock.study.compare.levels import SLOT_SECONDS, Level, clock_keys, duration
from edgeflock.study.sweep.vary import as_toml

PLAIN_SIZE_BYTES = 1e6
"""To price a message beside items of plain sizes, those count as megabytes."""
_CHURN_STRETCHES = 8


class CannotVary(Exception):
    """The scenario has no key that would change a factor."""


def _size(scenario: Scenario) -> list[Level]:
    """The area, users, links and requests that are generated grow with the sites."""
    network, workload = scenario.settings.network, scenario.settings.workload
    if not isinstance(network.sites, int):
        raise CannotVary("the sites come from a file.")
    counts: dict[str, object] = {"network.sites": network.sites, "network.users": network.users}
    counts |= {"network.links": network.links, "workload.requests": workload.requests}
    levels = []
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
            keys = tuple(f"{key}={as_toml(value)}" for key, value in grown.items())
            levels.append(Level(f"{sites} sites", keys, below=scale < 1))
    stated = scenario.recipe.document.get("network", {})
    if isinstance(workload.requests, File) and "sites" not in stated:
        try:
            scenario.changed(levels[0].keys)
        except InputError:
            raise CannotVary("the requests name their sites.") from None
    return levels


def _drift(scenario: Scenario) -> list[Level]:
    """A log's drift is what it is, but longer slots put more of it between two decisions."""
    settings = scenario.settings
    if not isinstance(settings.workload.requests, File):
        own = settings.workload.drift
        return [
            Level(f"drift {drift:g}", (f"workload.drift={drift}",), below=drift < own)
            for drift in (0.0, 0.3)
            if drift != own
        ]
    if (seconds := scenario.slot_seconds) is None or scenario.faults:
        raise CannotVary("the requests come from a file, and its slots cannot be made longer.")
    levels = []
    for times in (2, 4):
        keys = (
            f"workload.slot_length={seconds * times:f}s",
            f"workload.slots={math.ceil(scenario.workload.slots / times)}",
            f"run.warmup={settings.run.warmup // times}",
        )
        if scenario.changed(keys).workload.requests(0).count.sum() != sum(
            scenario.workload.requests(slot).count.sum()
            for slot in range(min(times, scenario.workload.slots))
        ):
            raise CannotVary("the requests come from a file that numbers its own slots.")
        levels.append(Level(f"slots of {duration(seconds * times)}", keys))
    return levels


def _speed(scenario: Scenario) -> list[Level]:
    """Users who cover the usual distance between two sites once in a slot, and ten times."""
    given, position = scenario.settings.workload, scenario.world.network.position
    modelled = given.movement in MODELS
    if scenario.movement and not modelled:
        raise CannotVary("the users' positions come from a file.")
    known = np.zeros((0, 2)) if position is None else position[~np.isnan(position).any(axis=1)]
    if len(places := np.unique(points(known), axis=0)) < 2:
        raise CannotVary("the sites have no positions.")
    spacing = float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
    keys = [] if modelled else ["workload.movement=waypoint"]
    keys += [] if scenario.slot_seconds else [f"workload.slot_length={SLOT_SECONDS}s"]
    once, own = spacing / (scenario.slot_seconds or SLOT_SECONDS), given.speed * modelled
    levels = [
        Level(f"users at {speed:g} m/s", (*keys, f"workload.speed={speed}"), below=speed < own)
        for speed in (0.0, *(float(f"{times * once:.2g}") for times in (1, 10)))
        if speed != own
    ]
    try:
        scenario.changed(levels[-1].keys)
    except InputError:
        raise CannotVary("its users cannot be set moving.") from None
    return levels


def _distance(_: Scenario) -> list[Level]:
    """In the same city, and on the far side of the world or behind a satellite."""
    return [
        Level(f"coordinator {duration(far)} away", times={"coordinator": far})
        for far in (0.005, 0.3)
    ]


def _links(scenario: Scenario) -> list[Level]:
    """Links as long as a continent; and, where the clock can run, links that content fills."""
    if not len(scenario.world.network.source):
        raise CannotVary("the sites have no links.")
    levels = [Level("links of 50ms", times={"link": 0.05})]
    if scenario.world.network.bandwidth is None and can_have_clock(scenario):
        bandwidth = _thin(scenario)
        levels += [Level(f"links of {bandwidth}", bandwidth=bandwidth)] if bandwidth else []
    return levels


def can_have_clock(scenario: Scenario) -> bool:
    """Whether it has the request times and the sizes in bytes that `[timing]` needs."""
    try:
        scenario.changed(clock_keys(scenario))
    except InputError:
        return False
    return True


def _thin(scenario: Scenario) -> str | None:
    """Twice the rate at which a mean site is asked for bytes in the busiest slot."""
    size, slots = (
        scenario.world.items.size,
        map(scenario.workload.requests, range(scenario.workload.slots)),
    )
    busiest = max((float(slot.count @ size[slot.item]) for slot in slots), default=0)
    bits = 2 * 8 * busiest / scenario.world.sites / (scenario.slot_seconds or SLOT_SECONDS)
    rounded = float(f"{bits:.2g}")
    prefix, unit = next((p for p in (("G", 1e9), ("M", 1e6)) if rounded >= p[1]), ("k", 1e3))
    return f"{rounded / unit:g}{prefix}b/s" if bits else None


def _slot(scenario: Scenario) -> list[Level]:
    own = scenario.slot_seconds or SLOT_SECONDS
    if own <= 1:
        raise CannotVary("the slots are a second or shorter already.")
    return [Level(f"{short}s slots", times={"slot": short}) for short in (10, 1) if short < own]


def _price(scenario: Scenario) -> list[Level]:
    """As dear as content from the origin; and as on a metered mobile or satellite line."""
    objective = scenario.world.objective
    if objective.name not in IN_MONEY or not objective.cloud_cost:
        raise CannotVary("the score has no price for bytes, by which to price messages.")
    price = objective.cloud_cost / (1 if scenario.world.items.in_bytes else PLAIN_SIZE_BYTES)
    return [
        Level(
            f"message price {times}x",
            (f"objective.message_price={times * price}",),
            extreme=times > 1,
        )
        for times in (1, 100)
    ]


def _loss(_: Scenario) -> list[Level]:
    return [
        Level(
            f"{rate:.0%} of messages lost",
            faults=({"kind": "message-loss", "rate": rate},),
            extreme=rate > 0.1,
        )
        for rate in (0.1, 0.4)
    ]


def _partition(scenario: Scenario) -> list[Level]:
    """Sites that lose both the other sites and the coordinator; and links that fail alone."""
    levels = _for_a_while(scenario, "a third cut off", kind="partition", share=1 / 3)
    if len(scenario.world.network.source):
        levels += _for_a_while(scenario, "a third of links down", kind="link-down", share=1 / 3)[
            -1:
        ]
    return levels


def _outage(scenario: Scenario) -> list[Level]:
    return _for_a_while(scenario, "no coordinator", kind="coordinator-down")


def _churn(scenario: Scenario) -> list[Level]:
    """In each eighth of the scored slots other sites are down, and they return empty."""
    if scenario.world.sites < 2:
        raise CannotVary("there is only one site.")
    edges = np.linspace(scenario.settings.run.warmup, scenario.workload.slots, _CHURN_STRETCHES + 1)
    stretches = list(pairwise(dict.fromkeys(map(round, edges.tolist()))))
    return [
        Level(
            f"{share:.0%} of sites down in turn",
            faults=tuple(
                {"kind": "site-down", "share": share, "start": start, "end": end}
                for start, end in stretches
            ),
            extreme=share > 0.1,
        )
        for share in (0.1, 0.3)
    ]


def _for_a_while(scenario: Scenario, name: str, **fault: object) -> list[Level]:
    """The fault for an eighth and for half of the scored slots, in their middle."""
    first = scenario.settings.run.warmup
    scored = scenario.workload.slots - first
    levels = []
    for length in dict.fromkeys(math.ceil(share * scored) for share in (1 / 8, 1 / 2)):
        start = first + math.ceil((scored - length) / 2)
        levels.append(
            Level(
                f"{name} for {length} slot{'s' * (length != 1)}",
                faults=({**fault, "start": start, "end": start + length},),
                extreme=length >= scored / 2,
            )
        )
    return levels


FACTORS: dict[str, Callable[[Scenario], list[Level]]] = {
    "size": _size,
    "drift": _drift,
    "distance": _distance,
    "links": _links,
    "slot": _slot,
    "price": _price,
    "loss": _loss,
    "partition": _partition,
    "outage": _outage,
    "churn": _churn,
    "speed": _speed,
}


def usual_factors(scenario: Scenario) -> list[str]:
    """Users who stand still are set moving only on request."""
    moving = scenario.settings.workload.movement in MODELS
    return [name for name in FACTORS if name != "speed" or moving]
