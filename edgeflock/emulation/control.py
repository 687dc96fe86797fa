"""Control time: how long a slot's rounds of messages take, and so when its placement takes effect.

Rounds are in step across the network. Each lasts for its busiest node's work, then for as long as
its bytes need on the links, then for its longest journey. A round without messages is a wait, as
long as the longest before it. A site serves from its old placement until the round of its last
change begins.

Under `[timing]` the clock plays these rounds, and their bytes compete with content. A scenario with
only `[control]` has no bandwidths and need have no request times, so `unlimited_starts` and
`delayed` stand in for the clock there. Its `control_seconds` may exceed the slot's length, at which
the clock stops waiting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edgeflock.emulation import referee
from edgeflock.model.arrays import Floats, Ints, floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.faults import ActiveFaults
from edgeflock.model.placement import Placement
from edgeflock.model.routes import routes_of
from edgeflock.model.timing import ControlTime
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.runtime.control_log import ControlLog, Sent

MEASURES = ("control_seconds", "busiest_node_messages", "busiest_node_bytes")
# These describe the slot's placement as a whole, and are no sums over its requests.
_OF_THE_SLOT = ("storage", "storage_cost", "replicas", "latency_excess")


class Round(NamedTuple):
    """One round's messages. The arrays have an entry for each that had a path to its receiver."""

    work_seconds: float
    travel_seconds: float
    sender: Ints
    receiver: Ints
    size: Floats


@dataclass(frozen=True)
class Decision:
    """One policy's rounds in one slot."""

    rounds: list[Round | None]
    """None for a round without messages."""
    last_change: Ints
    """For each site, the round at whose beginning its placement takes effect."""
    busiest_node: tuple[float, float] = (0.0, 0.0)
    """The most messages, and the most bytes, that one node sent and took in."""

    @classmethod
    def instant(cls, sites: int) -> "Decision":
        return cls([None], np.zeros(sites, np.int64))

    def sums(self, control_seconds: float) -> dict[str, float]:
        return dict(zip(MEASURES, (control_seconds, *self.busiest_node), strict=True))


def decision(
    control: ControlTime, logs: Sequence[ControlLog], faults: ActiveFaults, fetches_ahead: bool
) -> Decision:
    """A cache that `fetches_ahead` does so once it has heard its last message."""
    sites = faults.world.sites
    last_change = np.zeros(sites, np.int64)
    for log in logs:
        by_site = log.last_heard if fetches_ahead else log.changed
        last_change[ints(list(by_site))] = list(by_site.values())
    by_round: dict[int, list[Sent]] = {}
    for sent in (sent for log in logs for sent in log.sent):
        by_round.setdefault(sent.round, []).append(sent)
    rounds: list[Round | None] = [None] * (max([*by_round, last_change.max()]) + 1)
    load = np.zeros((2, sites + 1))
    for number, sent_in_round in by_round.items():
        rounds[number], handled = _round(control, sent_in_round, faults)
        load += handled
    messages, volume = load.max(axis=1).tolist()
    return Decision(rounds, last_change, (messages, volume))


def _round(control: ControlTime, sent: list[Sent], faults: ActiveFaults) -> tuple[Round, Floats]:
    """The round, and the messages and bytes that each node handled in it."""
    _, senders, receivers, sizes = zip(*sent, strict=True)
    copies = list(map(len, receivers))
    sender, size = np.repeat(senders, copies), floats(np.repeat(sizes, copies))
    receiver = np.concatenate(receivers)
    routes, site = routes_of(faults.world.network), np.maximum(sender, receiver)
    central = (sender == COORDINATOR) | (receiver == COORDINATOR)
    linked = routes.component[sender] == routes.component[receiver]
    reached = np.where(central, faults.coordinated[site], linked)

    node = np.append(sender, receiver[reached]) - COORDINATOR
    nodes = faults.world.sites + 1
    messages = np.bincount(node, minlength=nodes)
    volume = np.bincount(node, np.append(size, size[reached]), nodes)
    work = messages * control.message_seconds + volume * control.kilobyte_seconds / 1000
    between_sites = reached & ~central
    furthest = routes.latency.between(sender[between_sites], receiver[between_sites]).max(initial=0)
    if (reached & central).any():
        furthest = max(furthest, control.coordinator_latency)
    travel = float(furthest * control.latency_seconds)
    round = Round(float(work.max()), travel, sender[reached], receiver[reached], size[reached])
    return round, np.stack((messages, volume))


def unlimited_starts(rounds: Sequence[Round | None]) -> Floats:
    """When each round begins, from the slot's start, if no link holds a message up."""
    lengths = [0.0]
    for round in rounds:
        lengths.append(round.work_seconds + round.travel_seconds if round else max(lengths))
    return np.cumsum(lengths)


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
        real, instant = (referee.score_slot(faults, early, each, each) for each in (held, chosen))
        for name in sums.keys() - _OF_THE_SLOT:
            sums[name] += real.sums[name] - instant.sums[name]
        earned, first = earned + (real.earned - instant.earned), last
    return replace(score, sums=sums, earned=earned)
