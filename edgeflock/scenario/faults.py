"""The `[[faults]]` of a scenario, with names and shares turned into sites and links.

Each fault is checked against the keys of its kind. A `share` takes the first so many of a seeded
order of the sites or links, so a larger share includes a smaller one, and a sweep over it varies
nothing else. For a partition the order is by hops from a random site, so that one region is cut
off.
"""

import numpy as np

from edgeflock.model.arrays import Ints
from edgeflock.model.errors import suggest
from edgeflock.model.faults import Fault
from edgeflock.model.network import Network
from edgeflock.model.paths import HopCounter
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import FaultSettings

_KEYS = {
    "site-down": ("sites", "share", "keep_cache"),
    "link-down": ("links", "share"),
    "partition": ("sites", "share"),
    "coordinator-down": (),
    "message-loss": ("rate",),
    "message-delay": ("rate", "rounds"),
}


def make_faults(context: Context, network: Network, slots: int) -> tuple[Fault, ...]:
    return tuple(
        _fault(context, number, network, slots) for number in range(len(context.settings.faults))
    )


def _fault(context: Context, number: int, network: Network, slots: int) -> Fault:
    given, key = context.settings.faults[number], f"faults.{number}"
    keys = _KEYS[given.kind]
    for name, field in FaultSettings.model_fields.items():
        if name not in ("kind", "start", "end", *keys) and getattr(given, name) != field.default:
            takes = ", ".join(("start", "end", *keys))
            raise context.error(f"{key}.{name}", f"{given.kind} takes only {takes}. Remove it.")
    if "share" in keys and bool(given.sites or given.links) == bool(given.share):
        raise context.error(key, f"{given.kind} needs either {keys[0]} or share. Give one of them.")
    end = given.end or max(slots, given.start + 1)
    if end <= given.start:
        raise context.error(f"{key}.end", f"it is excluded, so make it more than {given.start}.")
    if given.start >= slots:
        context.warnings.append(f"{key} starts in slot {given.start}, after the last one.")

    def site(name: str, field: str) -> int:
        if name not in network.names:
            cure = suggest(name, network.names)
            raise context.error(f"{key}.{field}", f"there is no site {name!r}. {cure}")
        return network.names.index(name)

    sites, links = {site(name, "sites") for name in given.sites}, set[int]()
    for one, other in given.links:
        ends = np.sort((network.source, network.target), axis=0).T
        found = np.flatnonzero((ends == sorted((site(one, "links"), site(other, "links")))).all(1))
        if not len(found):
            linked = [network.names[to] for to in network.adjacent.columns(site(one, "links"))]
            raise context.error(
                f"{key}.links",
                f"no link joins {one!r} and {other!r}. {one!r} has links to {linked}.",
            )
        links.update(found.tolist())
    if given.share:
        order = _order(given.kind, network, context.random("faults", number))
        hit = order[: max(1, round(given.share * len(order)))]
        (links if given.kind == "link-down" else sites).update(hit.tolist())
    targets = tuple(sorted(sites)), tuple(sorted(links))
    return Fault(given.kind, given.start, end, *targets, given.keep_cache, given.rate, given.rounds)


def _order(kind: str, network: Network, random: np.random.Generator) -> Ints:
    """The order in which a growing share takes in sites or links."""
    if kind == "link-down":
        return random.permutation(len(network.source))
    order = random.permutation(network.sites)
    if kind == "site-down":
        return order
    # A partition cuts off one region: the sites nearest a random one.
    away = HopCounter(network.adjacent).hops(int(order[0]), order)
    return order[np.argsort(np.where(away < 0, network.sites, away), kind="stable")]
