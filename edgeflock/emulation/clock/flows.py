"""Transfers on the network, simulated from event to event.

A transfer waits until its start. It then flows along its path, at the rate that `sharing` gives it,
and ends with its last byte. One that passes on what another is still bringing flows beside that
one, and ends no sooner. Rates change only when a transfer starts or stops flowing, so time jumps
from each such event to the next.
"""

import numpy as np

from edgeflock.emulation.clock.flow_records import ALL_SENT, MOST_FLOWING, NOT_STARTED, Flows
from edgeflock.emulation.clock.queues import (
    NONE,
    earliest,
    heap_pop,
    heap_push,
)
from edgeflock.emulation.clock.sharing import join_route, leave_route, share
from edgeflock.model.kernel import inner_kernel, leaf_kernel


@inner_kernel
def add_transfer(flows: Flows, link: int, site: int, size: float, start: float, after: int) -> int:
    """Returns the new transfer's number. It ends no sooner than the transfer `after`."""
    state = flows.state[0]
    number = int(state["transfers"])
    state["transfers"] += 1
    transfer = flows.transfers[number]
    transfer["link"], transfer["site"], transfer["after"] = link, site, after
    transfer["size"] = transfer["unsent"] = size
    transfer["requested"], transfer["start"], transfer["end"] = state["now"], start, np.inf
    transfer["awaited"] = False
    _queue(flows, number)
    return number


@inner_kernel
def advance(flows: Flows, until: float) -> bool:
    """Plays every event up to the time `until`, and says whether it got there.

    It stops short when the last awaited transfer ends, or when too many are flowing.
    """
    state, transfers = flows.state[0], flows.transfers
    while state["flowing"] <= MOST_FLOWING:
        waiting = int(state["first_to_start"])
        start = np.inf if waiting == NONE else transfers[waiting]["key"]
        time = min(start, flows.next_end[1])
        # Events of the same instant share one setting of the rates.
        if state["affected"] and min(time, until) > state["now"]:
            share(flows)
            continue
        if time > until or time == np.inf:
            state["now"] = max(state["now"], until) if until < np.inf else state["now"]
            return True
        state["now"] = max(state["now"], time)
        if time < start:
            sent = leave_route(flows, earliest(flows.next_end))
        else:
            state["first_to_start"], sent = heap_pop(transfers, waiting), waiting
            if transfers[waiting]["route"] != ALL_SENT and join_route(flows, waiting):
                continue
        _end_or_follow(flows, sent)
        if transfers[sent]["awaited"]:
            state["awaited"] -= 1
            if not state["awaited"]:
                return False
    return False


@leaf_kernel
def resume(flows: Flows) -> None:
    """Queues the transfers that `Flows.of` was given."""
    for number in range(flows.state[0]["transfers"]):
        _queue(flows, number)


@inner_kernel
def _queue(flows: Flows, number: int) -> None:
    state, transfer = flows.state[0], flows.transfers[number]
    transfer["route"], transfer["first_follower"] = NOT_STARTED, NONE
    root = state["first_to_start"]
    state["first_to_start"] = heap_push(flows.transfers, root, number, transfer["start"])


@inner_kernel
def _end_or_follow(flows: Flows, number: int) -> None:
    """A transfer has sent its last byte. It ends, unless the one that it comes after has not."""
    state, transfer = flows.state[0], flows.transfers[number]
    transfer["route"] = ALL_SENT
    if transfer["after"] != NONE and flows.transfers[transfer["after"]]["end"] == np.inf:
        earlier = flows.transfers[transfer["after"]]
        transfer["next_follower"], earlier["first_follower"] = earlier["first_follower"], number
        return
    transfer["end"], follower = state["now"], transfer["first_follower"]
    # Its followers go through the queue of starts once more, and end at this same instant.
    while follower != NONE:
        root = state["first_to_start"]
        state["first_to_start"] = heap_push(flows.transfers, root, follower, state["now"])
        follower = flows.transfers[follower]["next_follower"]
