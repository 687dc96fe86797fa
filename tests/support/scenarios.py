"""Scenarios made from files that a test writes."""

import numpy as np
import pytest

from edgeflock.model.errors import InputError
from edgeflock.scenario import build

_NETWORK = ("sites", "links", "users")


def made(folder, *, network=(), workload=(), options=(), **files):
    """Each keyword is a key, with its file's content. `options` go to the last one's file."""
    tables = {"network": {"sites": 1, "capacity": "50%"}, "workload": {}}
    for key, content in files.items():
        path = folder / f"{key}.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        extra = dict(options) if key == list(files)[-1] else {}
        tables["network" if key in _NETWORK else "workload"][key] = {"file": path, **extra}
    return build(
        network=tables["network"] | dict(network), workload=tables["workload"] | dict(workload)
    )


def refusal(make, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        make(*arguments, **keywords)
    return str(caught.value)


def rows(scenario):
    """Every request, as its slot, user, item's name and count."""
    names = scenario.world.items.names
    return [
        (slot, user, names[item], count)
        for slot in range(scenario.workload.slots)
        if len(asked := scenario.workload.requests(slot))
        for user, item, count in np.column_stack((asked.user, asked.item, asked.count)).tolist()
    ]


def sizes(scenario):
    return dict(zip(scenario.world.items.names, scenario.world.items.size.tolist(), strict=True))


def links(scenario):
    network = scenario.world.network
    ends = zip(network.source, network.target, strict=True)
    return sorted(tuple(sorted((network.names[a], network.names[b]))) for a, b in ends)


def covers(scenario, slot=0):
    """The names of the sites that cover each request of a slot."""
    world = scenario.world
    zones = scenario.workload.requests(slot).zone
    return [[world.network.names[site] for site in world.cover.columns(zone)] for zone in zones]
