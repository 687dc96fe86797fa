"""Shares links among the flowing transfers by max-min fairness.

Transfers on the same path always have the same rate, and are kept together as a *route*. A route
counts the bytes that it has `sent` for each of its transfers. One that joins with n bytes ends when
that count has grown by n, so a heap of these finishing counts gives the route's next end, however
many transfers wait on it.

When a transfer comes or goes, its links are marked as affected. `share` then sets new rates by
progressive filling, only for the routes that shared links join to those. A link without a limit is
left out of all this.
"""

import numpy as np

from edgeflock.emulation.clock.flow_records import Flows
from edgeflock.emulation.clock.links import NO_LINK, next_link
from edgeflock.emulation.clock.queues import (
    NONE,
    heap_pop,
    heap_push,
    set_time,
)
from edgeflock.model.kernel import inner_kernel

OVERLOAD_SECONDS = 10.0
OVERLOAD_TRANSFERS = 10
"""A link is overloaded once it has been full for `OVERLOAD_SECONDS` without a break, and carries
this many transfers. Neither a short burst nor one large file does that."""
# A link is full when no more than this share of its bandwidth is spare.
_ROUNDING = 1e-9
_UNRATED = -1.0


@inner_kernel
def join_route(flows: Flows, number: int) -> bool:
    """Lets a transfer flow. Returns False if nothing on its path can hold it up."""
    transfer = flows.transfers[number]
    link, site = int(transfer["link"]), int(transfer["site"])
    while link != NO_LINK and flows.links.bandwidth[link] == np.inf:
        link = next_link(flows.links, link, site)
    if link == NO_LINK or transfer["unsent"] == 0:
        return False
    hop = flows.usage[link]["first_hop"]
    while hop != NONE:
        known = flows.routes[flows.hops[hop]["route"]]
        if known["link"] == link and known["site"] == site:
            break
        hop = flows.hops[hop]["next"]
    transfer["route"] = _new_route(flows, link, site) if hop == NONE else flows.hops[hop]["route"]
    route = flows.routes[transfer["route"]]
    _bring_up_to_date(flows, int(transfer["route"]))
    last_byte = route["sent"] + transfer["unsent"]
    route["first_to_end"] = heap_push(flows.transfers, route["first_to_end"], number, last_byte)
    _count_transfers(flows, int(transfer["route"]), 1)
    return True


@inner_kernel
def leave_route(flows: Flows, number: int) -> int:
    """Takes from a route the transfer whose last byte has just been sent, and returns it."""
    state, route = flows.state[0], flows.routes[number]
    ended = int(route["first_to_end"])
    route["sent"], route["updated"] = flows.transfers[ended]["key"], state["now"]
    route["first_to_end"] = heap_pop(flows.transfers, ended)
    _count_transfers(flows, number, -1)
    _set_next_end(flows, number)
    if not route["transfers"]:
        for at in _hops_of(flows, number):
            hop = flows.hops[at]
            link, before, behind = hop["link"], hop["previous"], hop["next"]
            if before == NONE:
                flows.usage[link]["first_hop"] = behind
            else:
                flows.hops[before]["next"] = behind
            if behind != NONE:
                flows.hops[behind]["previous"] = before
        route["first_to_end"], state["unused_route"] = state["unused_route"], number
    return ended


@inner_kernel
def _new_route(flows: Flows, link: int, site: int) -> int:
    state = flows.state[0]
    number = int(state["unused_route"])
    if number == NONE:
        number = int(state["routes"])
        state["routes"] += 1
    else:
        state["unused_route"] = flows.routes[number]["first_to_end"]
    route = flows.routes[number]
    route["link"], route["site"], route["first_to_end"] = link, site, NONE
    route["hops"] = route["transfers"] = 0
    route["rate"] = route["sent"] = route["updated"] = 0.0
    while link != NO_LINK:
        if flows.links.bandwidth[link] < np.inf:
            at, usage = number * flows.links.longest_path + route["hops"], flows.usage[link]
            hop = flows.hops[at]
            hop["link"], hop["route"] = link, number
            hop["next"], hop["previous"] = usage["first_hop"], NONE
            if hop["next"] != NONE:
                flows.hops[hop["next"]]["previous"] = at
            usage["first_hop"] = at
            route["hops"] += 1
        link = next_link(flows.links, link, site)
    return number


@inner_kernel
def _hops_of(flows: Flows, route: int) -> range:
    first = route * flows.links.longest_path
    return range(first, first + flows.routes[route]["hops"])


@inner_kernel
def _count_transfers(flows: Flows, route: int, change: int) -> None:
    """Notes on a route and its links that a transfer has come or gone."""
    state = flows.state[0]
    state["flowing"] += change
    flows.routes[route]["transfers"] += change
    for hop in _hops_of(flows, route):
        usage = flows.usage[flows.hops[hop]["link"]]
        if usage["transfers"]:
            usage["busy"] += state["now"] - usage["busy_since"]
        full_for = state["now"] - usage["full_since"]
        if full_for >= OVERLOAD_SECONDS and usage["transfers"] >= OVERLOAD_TRANSFERS:
            usage["overloaded_at"] = min(usage["overloaded_at"], usage["full_since"])
        usage["busy_since"] = state["now"]
        usage["transfers"] += change
        _mark_affected(flows, flows.hops[hop]["link"])


@inner_kernel
def _mark_affected(flows: Flows, link: int) -> None:
    if not flows.usage[link]["affected"]:
        flows.usage[link]["affected"] = True
        flows.affected[flows.state[0]["affected"]] = link
        flows.state[0]["affected"] += 1


@inner_kernel
def _bring_up_to_date(flows: Flows, number: int) -> None:
    route, now = flows.routes[number], flows.state[0]["now"]
    route["sent"] += route["rate"] * (now - route["updated"])
    route["updated"] = now


@inner_kernel
def _set_next_end(flows: Flows, number: int) -> None:
    """The route must be up to date."""
    route, end = flows.routes[number], np.inf
    if route["transfers"]:
        unsent = flows.transfers[route["first_to_end"]]["key"] - route["sent"]
        end = route["updated"] + (unsent / route["rate"] if unsent > 0 else 0.0)
    set_time(flows.next_end, number, end)


@inner_kernel
def share(flows: Flows) -> None:
    """Progressive filling: the link with the least to give each transfer settles its routes."""
    state = flows.state[0]
    _unrate_affected(flows)
    affected = flows.affected[: state["affected"]]
    while True:
        bottleneck, least = NO_LINK, np.inf
        for link in affected:
            usage = flows.usage[link]
            if usage["unrated"] and usage["spare"] < least * usage["unrated"]:
                bottleneck, least = link, usage["spare"] / usage["unrated"]
        if bottleneck == NO_LINK:
            break
        at = flows.usage[bottleneck]["first_hop"]
        while at != NONE:
            number, at = flows.hops[at]["route"], flows.hops[at]["next"]
            route = flows.routes[number]
            if route["rate"] == _UNRATED:
                route["rate"] = least
                _set_next_end(flows, number)
                for hop in _hops_of(flows, number):
                    usage = flows.usage[flows.hops[hop]["link"]]
                    usage["spare"] -= least * route["transfers"]
                    usage["unrated"] -= route["transfers"]
    for link in affected:
        usage = flows.usage[link]
        full = usage["spare"] <= _ROUNDING * flows.links.bandwidth[link]
        usage["full_since"] = min(usage["full_since"], state["now"]) if full else np.inf
        usage["affected"] = False
    state["affected"] = 0


@inner_kernel
def _unrate_affected(flows: Flows) -> None:
    """Takes the rate from each route on an affected link, which affects its other links too."""
    seen = 0
    while seen < flows.state[0]["affected"]:
        link, seen = flows.affected[seen], seen + 1
        usage = flows.usage[link]
        usage["spare"], usage["unrated"] = flows.links.bandwidth[link], usage["transfers"]
        at = usage["first_hop"]
        while at != NONE:
            number, at = flows.hops[at]["route"], flows.hops[at]["next"]
            if flows.routes[number]["rate"] != _UNRATED:
                _bring_up_to_date(flows, number)
                flows.routes[number]["rate"] = _UNRATED
                for hop in _hops_of(flows, number):
                    _mark_affected(flows, flows.hops[hop]["link"])
