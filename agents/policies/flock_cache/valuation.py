"""What a copy of an item is worth to the group, given the copies that others hold.

For each site of the group, a copy here saves what that site would pay the nearest other holder or
the origin, less what it would pay from here. `update_savings` sums that, apart for this site and
for its peers, and keeps both in the item's row, since they take a pass over the group. `worth` is
then quick: each saving times its rate. See the methods of the same names in `PlainSite`.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeflock.agents.policies.flock_cache.constants import (
    BURST_WEIGHT,
    COPY_CHARGE,
    EXPIRED_WORTH,
    LEAST_SIZE,
    STALE_WORTH,
)
from edgeflock.agents.policies.flock_cache.costs import ORIGIN_ROW, PER_BYTE, PER_REQUEST, Costs
from edgeflock.agents.policies.flock_cache.own_rate import own_rate
from edgeflock.agents.policies.flock_cache.popularity import fading, pooled_rate
from edgeflock.agents.policies.flock_cache.table import (
    NO_ROW,
    NO_SITE,
    ItemTable,
    Record,
    Records,
    is_holder,
    next_holder,
)
from edgeflock.agents.policies.flock_cache.turns import has_turn
from edgeflock.model.arrays import Floats
from edgeflock.model.kernel import inner_kernel

_TINY_SHARE = 1e-9
SITE = np.dtype(
    [
        ("position", "i8"),  # in its group
        ("capacity", "f8"),
        ("has_primaries", "?"),
        ("now", "f8"),  # in seconds, as are the next two
        ("slot_end", "f8"),
        ("slot_seconds", "f8"),
        ("slot_requests", "i8"),  # here, so far
        ("fit_due", "?"),
        ("review_due", "?"),
        ("sole_per_byte", "f8"),  # these three are for its next report
        ("sole_per_request", "f8"),
        ("threshold", "f8"),
    ],
    align=True,
)


class Knowledge(NamedTuple):
    """All that the worth of a copy depends on. The first four are one record each."""

    site: Records
    popularity: Records
    own: Records
    guards: Records
    members: Records
    table: ItemTable
    costs: Costs
    nearest: Floats
    """Working space, a number for each site."""


@inner_kernel
def own_share(known: Knowledge) -> float:
    return float(max(known.members[known.site[0]["position"]]["share"], _TINY_SHARE))


@inner_kernel
def group_rate(known: Knowledge, row: Record) -> float:
    """The pooled rate, raised by this site's requests that no report has carried yet."""
    popularity = known.popularity[0]
    return float(pooled_rate(popularity, row) + row["unreported"] * popularity["first_rate"])


@inner_kernel
def site_rate(known: Knowledge, row: Record, rate: float) -> float:
    # Repeats come while the site is busy, when it has more than its usual share.
    burst = known.members[known.site[0]["position"]]["busy_share"] / own_share(known)
    return own_rate(known.own[0], known.popularity[0], row, rate, max(burst * BURST_WEIGHT, 1.0))


@inner_kernel
def first_fresh_holder(known: Knowledge, number: int) -> int:
    if known.table.rows[number]["group_expires"] <= known.site[0]["now"]:
        return NO_SITE
    return next_holder(known.table, number, 0)


@inner_kernel
def worth(known: Knowledge, row: Record) -> float:
    """What a copy saves for each byte and pooled request, as of the last `update_savings`."""
    site, rate = known.site[0], group_rate(known, row)
    rate_here = site_rate(known, row, rate)
    saved = rate_here * row["own_saving"] + rate * row["peer_saving"]
    if known.guards[0]["doubting"] and not row["unreported"]:
        saved *= STALE_WORTH
    if row["expires"] <= site["now"]:
        saved *= EXPIRED_WORTH
    elif row["expires"] < site["slot_end"]:
        # It stays fresh to its expiry, and for longer only if requests here renew it.
        renewals = _each_second(known, rate_here) * row["lifetime"]
        fresh = (row["expires"] - site["now"]) / (site["slot_end"] - site["now"])
        saved *= max(fresh, renewals / (1 + renewals))
    return float(saved)


@inner_kernel
def worth_at_most(known: Knowledge, row: Record) -> float:
    """A quick bound on `worth`, which needs no `update_savings`: that of the only copy."""
    member, rate = known.members[known.site[0]["position"]], group_rate(known, row)
    size, me = max(row["size"], LEAST_SIZE), known.site[0]["position"]
    own = known.costs.serving[PER_BYTE, ORIGIN_ROW, me]
    own += known.costs.serving[PER_REQUEST, ORIGIN_ROW, me] / size
    peers = known.site[0]["sole_per_byte"] + known.site[0]["sole_per_request"] / size
    return float(site_rate(known, row, rate) * member["share"] * own + rate * peers)


@inner_kernel
def value_new_copy(known: Knowledge, number: int, first: float) -> None:
    """Notes when a copy that came now would expire, and what it would save."""
    row, holder = known.table.rows[number], first_fresh_holder(known, number)
    if holder == known.site[0]["position"]:
        holder = next_holder(known.table, number, holder + 1)
    from_origin = known.site[0]["now"] + row["lifetime"]
    row["expires"] = from_origin if holder == NO_SITE else row["group_expires"]
    update_savings(known, number, first)


@inner_kernel
def update_savings(known: Knowledge, number: int, first: float) -> None:
    """Notes what a copy here saves a byte: for each unit of own rate, and of pooled rate.

    The peers' part counts only by the chance `first`. If every holder counted on the others, all
    would drop the item at once. So one, the primary, reckons as if it had the only copy.
    """
    row = known.table.rows[number]
    alone = first_fresh_holder(known, number) == NO_SITE or _is_primary(known, number)
    size, own, peers = max(row["size"], LEAST_SIZE), 0.0, 0.0
    for part in range(2):
        here, elsewhere = savings(known, part, NO_ROW if alone else number)
        units = size if part == PER_REQUEST else 1.0
        own, peers = own + here / units, peers + elsewhere / units
    seconds = known.costs.origin_seconds[PER_REQUEST] + known.costs.origin_seconds[PER_BYTE] * size
    if seconds:
        # Requests that join a fetch under way cost less than a whole miss: see Atre et al. 2020.
        queued = _each_second(known, site_rate(known, row, group_rate(known, row))) * seconds
        own *= (1 + queued * known.costs.queued_cost) / (1 + queued)
    row["own_saving"], row["peer_saving"] = own, peers * first


@inner_kernel
def savings(known: Knowledge, part: int, number: int) -> tuple[float, float]:
    """What a copy here saves this site and its peers, beside the holders of a row, or `NO_ROW`."""
    serving, nearest, me = known.costs.serving[part], known.nearest, known.site[0]["position"]
    if not serving[ORIGIN_ROW, me]:
        return 0.0, 0.0
    for asker in range(len(nearest)):
        nearest[asker] = serving[ORIGIN_ROW, asker]
    holder = NO_SITE if number == NO_ROW else next_holder(known.table, number, 0)
    while holder != NO_SITE:
        if holder != me:
            from_holder = serving[holder]
            for asker in range(len(nearest)):
                cost, least = from_holder[asker], nearest[asker]
                nearest[asker] = cost if cost < least else least
        holder = next_holder(known.table, number, holder + 1)
    from_here, everyone = serving[me], 0.0
    for asker in range(len(nearest)):
        everyone += known.members[asker]["share"] * max(nearest[asker] - from_here[asker], 0.0)
    own = known.members[me]["share"] * max(nearest[me] - from_here[me], 0.0)
    return own, everyone - own


@inner_kernel
def chance_of_being_first(known: Knowledge, number: int) -> float:
    """That no other site has been asked for the item in this slot, and so taken it in."""
    if first_fresh_holder(known, number) != NO_SITE:
        return 1.0
    others = known.site[0]["slot_requests"] * (1 - own_share(known)) / own_share(known)
    return math.exp(-pooled_rate(known.popularity[0], known.table.rows[number]) * others)


@inner_kernel
def fetch_charge(known: Knowledge, number: int) -> float:
    """The price of fetching a byte ahead, spread over the time for which that is a gain.

    The gain ends when the item fades or expires, or at a request that would bring it anyway: the
    site's own or, if no site holds the item, that of any site which would keep it.
    """
    row, site, popularity = known.table.rows[number], known.site[0], known.popularity[0]
    price, rate = known.costs.fetching[ORIGIN_ROW], group_rate(known, row)
    if price == 0:
        return 0.0
    ending = fading(popularity, row) + site_rate(known, row, rate) * own_share(known)
    ending += site["slot_seconds"] / (row["expires"] - site["now"]) / popularity["slot_requests"]
    holder = first_fresh_holder(known, number)
    for other in range(len(known.members) if holder == NO_SITE else 0):
        member = known.members[other]
        if other != site["position"] and _surplus(member, rate + popularity["first_rate"], row) > 0:
            ending += rate * member["share"]
    if holder != NO_SITE:
        ending *= COPY_CHARGE
    while holder != NO_SITE:
        price = min(price, known.costs.fetching[holder])
        holder = next_holder(known.table, number, holder + 1)
    return float(price * ending)


@inner_kernel
def is_first_in_turn(known: Knowledge, number: int, slot: int) -> bool:
    """False if no site holds the item, and another whose turn it is has more use for it."""
    row, sites = known.table.rows[number], len(known.members)
    if first_fresh_holder(known, number) != NO_SITE:
        return True
    rate = pooled_rate(known.popularity[0], row)
    for other in range(sites):
        if has_turn(row["item"], slot, other, sites) and _goes_first(known, other, rate, row):
            return False
    return True


@inner_kernel
def _each_second(known: Knowledge, rate_here: float) -> float:
    requests = rate_here * own_share(known) * known.popularity[0]["slot_requests"]
    return float(requests / known.site[0]["slot_seconds"])


@inner_kernel
def _is_primary(known: Knowledge, number: int) -> bool:
    """Whether, of the announced holders, the only copy would have the largest surplus here."""
    row, me = known.table.rows[number], known.site[0]["position"]
    if not (known.site[0]["has_primaries"] and is_holder(known.table, number, me)):
        return False
    rate = pooled_rate(known.popularity[0], row)
    holder = next_holder(known.table, number, 0)
    while holder != NO_SITE:
        if _goes_first(known, holder, rate, row):
            return False
        holder = next_holder(known.table, number, holder + 1)
    return True


@inner_kernel
def _goes_first(known: Knowledge, other: int, rate: float, row: Record) -> bool:
    """Whether the only copy would have more surplus there than here. Ties go to the earlier."""
    me = known.site[0]["position"]
    there, here = _surplus(known.members[other], rate, row), _surplus(known.members[me], rate, row)
    return bool(there > here or (there == here and other < me))


@inner_kernel
def _surplus(member: Record, rate: float, row: Record) -> float:
    """How far above a site's threshold the only copy of an item would be."""
    saving = member["saving_per_byte"] + member["saving_per_request"] / max(row["size"], LEAST_SIZE)
    return float(rate * saving - member["threshold"])
