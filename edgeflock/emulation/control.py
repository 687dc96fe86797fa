"""Models control-plane delay: a site serves from its old placement until the new one arrives."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeflock.emulation import referee
from edgeflock.model.arrays import Floats, Ints, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.placement import Placement
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.control_log import ControlLog

MEASURES = ("control_seconds", "busiest_node_messages", "busiest_node_bytes")
# These describe the slot's placement as a whole, and are no sums over its requests.
_OF_THE_SLOT = ("storage", "storage_cost", "replicas", "latency_excess")


@dataclass(frozen=True)
class SlotTiming:
    """When each site's placement took effect, and the load of deciding."""

    seconds: Floats
    """For each site, from the slot's start. It is 0 where nothing changed."""
    sums: dict[str, float]
    """The `MEASURES`."""


def timing(control: ControlTime, logs: Sequence[ControlLog], sites: int) -> SlotTiming:
    """Rounds are in step, so each lasts for its longest journey and its busiest node's work.

    A round without messages is a wait, as long as the longest round before it.
    """
    handled: defaultdict[int, list[tuple[Ints, int]]] = defaultdict(list)
    for round, nodes, size in (entry for log in logs for entry in log.handled):
        handled[round].append((nodes, size))
    changed = {site: round for log in logs for site, round in log.changed.items()}
    lengths = np.zeros(max([*handled, *changed.values()], default=0) + 1)
    load = np.zeros((2, sites + 1))
    for round in range(len(lengths)):
        if round not in handled:
            lengths[round] = lengths.max()
            continue
        addresses, sizes = zip(*handled[round], strict=True)
        node = np.concatenate(addresses) - COORDINATOR
        messages = np.bincount(node, minlength=sites + 1)
        volume = np.bincount(node, np.repeat(sizes, list(map(len, addresses))), sites + 1)
        work = messages * control.message_seconds + volume * control.kilobyte_seconds / 1000
        furthest = max(log.furthest.get(round, 0.0) for log in logs)
        lengths[round] = work.max() + furthest * control.latency_seconds
        load += np.stack((messages, volume))
    seconds = np.zeros(sites)
    seconds[ints(list(changed))] = np.append(0, lengths.cumsum())[ints(list(changed.values()))]
    figures = float(seconds.max()), *load.max(axis=1).tolist()
    return SlotTiming(seconds, dict(zip(MEASURES, figures, strict=True)))


def delayed(
    score: referee.SlotScore,
    faults: ActiveFaults,
    requests: Requests,
    before: Placement,
    chosen: Placement,
    share: Floats,
) -> referee.SlotScore:
    """`score`, had each site gone on serving from `before` for its `share` of the slot.

    Requests are taken to come at an even pace. The fills and their prices stay as they were.
    """
    ends = requests.count.cumsum()
    switch = np.round(np.minimum(share, 1) * requests.count.sum()).astype(np.int64)
    sums, earned, first = dict(score.sums), score.earned, 0
    for last in np.unique(switch[switch > 0]).tolist():
        count = np.clip(ends, first, last) - np.clip(ends - requests.count, first, last)
        early = replace(requests, count=count).take(count > 0)
        waiting = switch >= last
        held = before.where(waiting[before.site]) | chosen.where(~waiting[chosen.site])
        real, instant = (referee.score_slot(faults, early, its, its) for its in (held, chosen))
        for name in sums.keys() - _OF_THE_SLOT:
            sums[name] += real.sums[name] - instant.sums[name]
        earned, first = earned + (real.earned - instant.earned), last
    return replace(score, sums=sums, earned=earned)
