"""Recorded requests, put into slots and zones.

A row's slot is given, or follows from its time, or else from its position in the file. Rows are
sorted by time or slot and keep the file's order among equals, so a slot is one slice. A row's zone
comes from its user's cover if `network.users` lists the user, unless the row names a site outside
that cover. Otherwise it is the site that the row names, or one chosen by a hash of the user's name,
so that a user stays at one site under any seed. Rows with neither are spread at random.
"""

from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
import polars as pl

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Ints, Rows, ints, random_stream, starts
from edgeflock.model.demand import Requests
from edgeflock.model.pairs import pair
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File, NetworkSettings
from edgeflock.scenario.network.sites import Sites
from edgeflock.scenario.network.users import Users, alone, zones
from edgeflock.scenario.reading.files import natural_order
from edgeflock.scenario.reading.table import numbered, positions_in
from edgeflock.scenario.workload.names import Codes
from edgeflock.scenario.workload.trace import Trace

_SLOT_LENGTHS = ("1s", "10s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "365d")
_MOST_SLOTS_BY_DEFAULT = 60
_SLOTS_WITHOUT_TIMES = 20


@dataclass(frozen=True, eq=False)
class Recorded:
    start: Ints
    """Where each slot's rows begin, and the last one's end."""
    user: Codes
    zone: Codes
    item: Codes
    count: Codes
    time: Floats | None = None

    @property
    def slots(self) -> int:
        return len(self.start) - 1

    def requests(self, slot: int) -> Requests:
        rows = slice(self.start[slot], self.start[slot + 1])
        user, zone, item = (ints(of[rows]) for of in (self.user, self.zone, self.item))
        time = None if self.time is None else self.time[rows]
        return Requests(user, zone, item, ints(self.count[rows]), time)


def logged_sites(context: Context, trace: Trace) -> pl.Series | None:
    """The sites that the requests name, in natural order; None if they name none."""
    names = trace.sites.names
    generated = numbered("s", NetworkSettings.model_fields["sites"].default)
    # A table may address the sites that a scenario has by default, s0 to s9.
    if not len(names) or (not trace.from_server and names.is_in(generated.implode()).all()):
        return None
    context.notes.append(f"{trace.name}: it names the sites; their places and links are generated")
    return pl.Series(sorted(names, key=natural_order))


def arrange(
    context: Context,
    trace: Trace,
    sites: Sites,
    users: Users | None,
    items: pl.Series,
    clocked: bool,
) -> tuple[Recorded, Rows, Ints]:
    """The workload, the cover of its zones, and for each of its rows the row of `trace`.

    With `clocked`, each request keeps its time.
    """
    generating = "per_user active stay popularity zipf districts local drift new_items lifetime"
    context.unused("workload", generating, "the requests come from a file")
    slot = _slots(context, trace)
    slots = context.settings.workload.slots or int(slot.max()) + 1
    context.resolved["workload.slots"] = slots
    order = np.argsort(slot if trace.time is None else trace.time, kind="stable")
    if late := int((slot >= slots).sum()):
        context.warnings.append(f"{trace.name}: left out {late:,} rows after workload.slots.")
    order = order[((slot < slots) & (trace.count > 0))[order]]
    start = starts(slot[order], slots)
    time = None
    if clocked and trace.time is not None:
        length = units.seconds(str(context.resolved["workload.slot_length"]))
        time = np.maximum(np.round(trace.time[order] - trace.time.min(), 6), slot[order] * length)
    del slot
    user, zone, cover = _users_and_zones(context, trace, sites, users)
    item = trace.items.among(items, "item", "workload.items").astype(np.int32)
    context.logged_hits = _logged_hits(trace, order, start)
    item = item[trace.items.code[order]]
    return Recorded(start, user[order], zone[order], item, trace.count[order], time), cover, order


def names_by_number(trace: Trace, users: Users | None) -> pl.Series:
    """Listed users come first, and then those whom only the requests name."""
    names = trace.users.names
    if users is None:
        return names
    return pl.concat([users.names, names.filter(~names.is_in(users.names.implode()))])


def _logged_hits(trace: Trace, order: Ints, start: Ints) -> Floats | None:
    """By slot: the requests that have a logged cache result, the hits, and the bytes of both."""
    if trace.hit.max() < 0:
        return None
    totals = np.zeros((len(start) - 1, 4))
    for slot in np.flatnonzero(np.diff(start)):
        rows = order[start[slot] : start[slot + 1]]
        known, hit = (trace.count[rows] * (trace.hit[rows] >= least) for least in (0, 1))
        size = np.nan_to_num(trace.size[trace.items.code[rows]])
        totals[slot] = known.sum(), hit.sum(), known @ size, hit @ size
    return totals


def _slots(context: Context, trace: Trace) -> Ints:
    given = context.settings.workload
    if trace.slot is not None:
        return trace.slot
    if trace.time is None:
        rows = len(trace.count)
        slots = given.slots or min(_SLOTS_WITHOUT_TIMES, rows)
        context.warnings.append(
            f"{trace.name} has no slot or time column, so it is cut into {slots} equal slots."
        )
        return np.arange(rows) * slots // rows
    # Each step works in place: fresh memory for a long log costs more than the arithmetic.
    since = trace.time - trace.time.min()
    since.round(6, out=since)
    span = float(since.max())
    fitting = (
        text for text in _SLOT_LENGTHS if span < _MOST_SLOTS_BY_DEFAULT * units.seconds(text)
    )
    length = given.slot_length or next(fitting, _SLOT_LENGTHS[-1])
    context.resolved["workload.slot_length"] = length
    since /= units.seconds(length)
    if given.slots is None:
        cure = f"The requests span {span / 86400:,.4g} days. Lengthen it, or mend stray times."
        place = context.at("workload.slot_length")
        limits.at_most(limits.SLOTS, span / units.seconds(length), "slots", place, cure)
    # A time on a boundary opens the next slot, whatever rounding did to it.
    since += 1e-9
    return ints(np.minimum(since, limits.SLOTS, out=since))


def _users_and_zones(
    context: Context, trace: Trace, sites: Sites, users: Users | None
) -> tuple[Codes, Codes, Rows]:
    """Each row's user and zone, and the zones' cover.

    A place is a listed user's cover or, after those, one site alone.
    """
    listed = 0 if users is None else len(users)
    names = trace.users.names
    number = np.full(len(names), -1) if users is None else positions_in(names, users.names)
    place, strangers = number.copy(), np.flatnonzero(number < 0)
    number[strangers] = listed + np.arange(len(strangers))
    hashes = _hashes(names.gather(strangers))
    place[strangers] = (
        hashes % listed if users and not users.named else listed + hashes % len(sites)
    )
    user, row_place = (
        np.append(of, -1).astype(np.int32)[trace.users.code] for of in (number, place)
    )

    site = np.append(_site_numbers(context, trace, sites), -1).astype(np.int32)[trace.sites.code]
    known = (user >= 0) & (user < listed)
    if users and users.named and (stray := ~known & (user >= 0) & (site < 0)).any():
        context.warnings.append(
            f"{trace.name}: {len(np.unique(user[stray])):,} users, such as "
            f"{names[int(trace.users.code[stray.argmax()])]!r}, are not in network.users. "
            "They are spread over the sites."
        )
    nowhere = (user < 0) & (site < 0)
    site[nowhere] = random_stream(0, "anonymous").integers(len(sites), size=int(nowhere.sum()))
    user = np.where(user < 0, listed + len(strangers) + site, user).astype(np.int32)
    at_site = site >= 0
    if users:
        # A listed user keeps its whole cover, unless the row names a site outside it.
        pairs = pair(users.cover.row_of_entries(), users.cover.column)
        both = np.flatnonzero(known & at_site)
        at_site[both] = ~np.isin(pair(ints(user[both]), ints(site[both])), pairs)
    row_place[at_site] = listed + site[at_site]

    places = alone(np.arange(len(sites)))
    if users:
        start = np.append(users.cover.start, users.cover.start[-1] + places.start[1:])
        column = np.append(users.cover.column, places.column)
        places = Rows(start, column, np.zeros(len(column)))
    used = np.bincount(row_place, minlength=places.height) > 0
    used[: listed or len(sites)] = True
    zone, cover = zones(places.take(np.flatnonzero(used)))
    return user, zone.astype(np.int32)[np.cumsum(used) - 1][row_place], cover


def _site_numbers(context: Context, trace: Trace, sites: Sites) -> Ints:
    """The site for each name in the requests' site column; -1 if the column is not used."""
    names, file = trace.sites.names, context.settings.workload.requests
    asked_for = isinstance(file, File) and (file.site or "site" in (file.columns or ()))
    # A server's own name cannot be that of a site which was made from a count.
    unrelated = sites.area and len(names) and not names.is_in(sites.names.implode()).any()
    if trace.from_server and unrelated and not asked_for:
        context.warnings.append(
            f"{trace.name}: it names sites, such as {names[0]!r}, but network.sites is a count, "
            "so they are not used. To use them, leave out network.sites."
        )
        context.fields.pop((trace.name, "site"), None)
        return np.full(len(names), -1)
    return trace.sites.among(sites.names, "site", "network.sites")


def _hashes(names: pl.Series) -> Ints:
    """The same number for the same name, on any machine and under any seed."""
    digests = b"".join(blake2b(name.encode(), digest_size=4).digest() for name in names.to_list())
    return ints(np.frombuffer(digests, "<u4"))
