"""Transfers on the network, simulated from event to event.

A transfer waits until its start, and perhaps for another's end. It then flows along its path, at
the rate that `sharing` gives it, and ends with its last byte. Rates change only when a transfer
starts or ends, so time jumps from each such event to the next.
"""

import numpy as np

from edgeflock.emulation.clock.flow_records import MOST_FLOWING, Flows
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
    """Returns the new transfer's number. It starts at `start`, or when `after` has ended."""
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
            ended = leave_route(flows, earliest(flows.next_end))
        else:
            state["first_to_start"], ended = heap_pop(transfers, waiting), waiting
            if join_route(flows, waiting):
                continue
        _end(flows, ended)
        if transfers[ended]["awaited"]:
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
    """Has a transfer wait for its start, or first for the one that it comes after."""
    state, transfer = flows.state[0], flows.transfers[number]
    transfer["route"] = transfer["first_follower"] = NONE
    if transfer["after"] == NONE:
        root = int(state["first_to_start"])
        state["first_to_start"] = heap_push(flows.transfers, root, number, transfer["start"])
    else:
        earlier = flows.transfers[transfer["after"]]
        transfer["next_follower"], earlier["first_follower"] = earlier["first_follower"], number


@inner_kernel
def _end(flows: Flows, number: int) -> None:
    state, transfer = flows.state[0], flows.transfers[number]
    transfer["end"], transfer["route"] = state["now"], NONE
    follower = int(transfer["first_follower"])
    while follower != NONE:
        released, root = flows.transfers[follower], int(state["first_to_start"])
        released["after"] = NONE
        state["first_to_start"] = heap_push(flows.transfers, root, follower, released["start"])
        follower = int(released["next_follower"])
