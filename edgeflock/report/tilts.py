"""What still differs between twins besides where they decide, and whom it favours."""

from collections.abc import Collection
from typing import NamedTuple

_SITES, _COORDINATOR, _EITHER = "For the sites", "For the coordinator", "Either way"
_TIMED = ("distance", "links", "slot")


class Tilt(NamedTuple):
    """One inequality. It bears on a comparison that has any of its `factors`, or on all."""

    favours: str
    text: str
    factors: tuple[str, ...] = ()
    kind: str | None = None
    """The kind of the decentralized twins that it concerns, if not all."""


_TILTS = (
    Tilt(
        _SITES,
        "Twins follow a rule that was made, and tuned, for the sites. A coordinator could use its "
        "view of the whole network for a better one: see the best policy of each kind.",
    ),
    Tilt(
        _SITES,
        "There is one coordinator, with no standby, and its sites have no rule of their own to "
        "fall back on.",
        ("outage", "partition"),
    ),
    Tilt(
        _SITES,
        "Sites that are cut off lose the coordinator, though they still reach the origin. Nobody "
        "tells the coordinator of links that are down, while a site notices a silent neighbour.",
        ("partition",),
    ),
    Tilt(
        _SITES,
        "A message is lost as often, and priced the same, however many links it crosses. Only "
        "its payload is priced, which spares the twin that sends more messages.",
        ("loss", "price"),
    ),
    Tilt(
        _SITES,
        "Neither built-in cache sends lost counts again. Under central-cache all counts, a site's "
        "own too, make two journeys: at 40% loss 64% are lost, and in an outage all. Under "
        "flock-cache a peer's make one, and its own none. Without its coordinator, a site also "
        "goes on believing in the holders that it last heard of.",
        ("loss", "outage", "partition"),
        "per-request",
    ),
    Tilt(
        _SITES,
        "An outage strikes one twin, and churn the caches of both. No fault stops a site's "
        "deciding while it still serves.",
        ("outage", "churn"),
    ),
    Tilt(
        _SITES,
        "A short slot does not scale the time that messages' bytes need on limited links, which "
        "spares the twin that sends more.",
        ("slot",),
    ),
    Tilt(
        _SITES,
        "The coordinator stands beside the origin, so its messages share each site's link from "
        "there with the misses. That tells if timing.origin_bandwidth is limited.",
    ),
    Tilt(
        _SITES,
        "Where waiting has a price, flock-cache reports to fewer peers over full links. The "
        "coordinator's digests are never cut.",
        kind="per-request",
    ),
    Tilt(
        _COORDINATOR,
        "The coordinator's machine costs nothing, and it never loses its state, while a site that "
        "fails loses all it has learnt. Slow or failed links between the sites do not touch its "
        "messages.",
    ),
    Tilt(
        _COORDINATOR,
        "There is no multicast or compression: a site pays for its message once for each "
        "neighbour. No policy sends less when messages are dear.",
        ("price",),
    ),
    Tilt(
        _COORDINATOR,
        "Rounds are in step across the network, so each lasts as long as its slowest message. "
        "That costs most for the twin that needs more rounds, and a site's earlier changes in a "
        "slot wait for its last.",
        _TIMED,
    ),
    Tilt(
        _COORDINATOR,
        "Messages between sites pay the origin's price, though content crosses those links for "
        "less.",
        ("price",),
    ),
    Tilt(
        _COORDINATOR,
        "flock acknowledges no change, so the loss of a site's last one goes unnoticed until the "
        "next slot. The coordinator also asks again up to twice as often.",
        ("loss",),
        "decentralized",
    ),
    Tilt(
        _EITHER,
        "The time of computing is assumed, for each message and byte that a node handles. The "
        "coordinator is as fast as one site, and its passes over the sites take no further time.",
        _TIMED,
    ),
    Tilt(
        _EITHER,
        "Neither twin decides ahead of a slot. Users' waiting counts only if the scenario puts a "
        "price on it, so a slow network tells only through placements that come late.",
        _TIMED,
    ),
    Tilt(
        _EITHER,
        "Both twins use the same forecaster at the sites. What it sends between sites, as nmf "
        "does, is charged to both, meets the same links, and is never sent again.",
        kind="decentralized",
    ),
    Tilt(
        _EITHER,
        "A per-request cache's messages delay what it fetches ahead, but not the estimates by "
        "which it admits and evicts. So slow control costs both twins less than it would.",
        _TIMED,
        "per-request",
    ),
    Tilt(
        _EITHER,
        "Both built-in caches learn, admit, evict and look up at the sites. Only the pooling of "
        "counts and holders is centralized, so there is little for either to win.",
        kind="per-request",
    ),
)


def tilts_for(factors: Collection[str], kinds: Collection[str]) -> list[tuple[str, str]]:
    """Whom each favours, and what it is."""
    return [
        (tilt.favours, tilt.text)
        for tilt in _TILTS
        if tilt.kind in (None, *kinds) and (not tilt.factors or set(tilt.factors) & set(factors))
    ]
