"""The users of a scenario, and the zones that their covering sites put them in.

A user's cover is the list of sites that serve it at distance 0. A table may name them. Otherwise a
k-d tree finds the sites within whose radius the user stands, and a site without a radius covers the
users to whom it is nearest. Users with the same cover and the same nearest site fare alike under
any placement, so `zones` merges them, and demand is counted by zone from there on.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from edgeflock.model.arrays import Floats, Ints, Rows, floats, ints, random_stream, starts
from edgeflock.model.kernel import kernel
from edgeflock.model.pairs import pair
from edgeflock.model.sorted_arrays import sort_rows
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import File
from edgeflock.scenario.network.geometry import chord, moved, points, scattered
from edgeflock.scenario.network.sites import Sites, choose, in_region
from edgeflock.scenario.reading.formats import read_table
from edgeflock.scenario.reading.layouts import USERS
from edgeflock.scenario.reading.table import InputTable, numbered


@dataclass(frozen=True, eq=False)
class Users:
    names: pl.Series
    named: bool
    """Whether a table gave the names, so that requests are expected to use them."""
    position: Floats
    """NaN where unknown."""
    cover: Rows
    """For each user, the sites that cover it, the nearest first."""

    def __len__(self) -> int:
        return len(self.names)

    def take(self, rows: Ints) -> "Users":
        names, cover = self.names.gather(rows), self.cover.take(rows)
        return replace(self, names=names, position=self.position[rows], cover=cover)


def make_users(context: Context, sites: Sites, source: int | File) -> Users:
    if isinstance(source, int):
        limits.at_most(limits.USERS, source, "users", context.at("network.users"))
        context.unused("network", "user_sample", "the users are generated")
        return _generated(context, sites, source)
    table = read_table(context, source, USERS)
    if "site" in table:
        users, rows = _listed(table, sites), None
        users = replace(users, cover=_nearest_only(context, users.cover))
        if blank := table.text("site").null_count():
            context.warnings.append(
                f"{table.name}: {blank:,} rows name no site, and give no cover."
            )
    else:
        position = table.positions()
        for axis, role in enumerate(("latitude", "longitude")):
            table.refuse(np.isnan(position[:, axis]), role, "is missing. Fill it in.")
        cover = covering(context, sites, position)
        users = Users(table.names("u"), "id" in table, position, cover)
        rows = in_region(context, table)
    rows = np.arange(len(users)) if rows is None else rows
    if context.settings.network.covered_only:
        rows = rows[np.diff(users.cover.start)[rows] > 0]
        if not len(rows):
            raise context.error("network.users", "no site covers any. Raise network.radius.")
    return users.take(choose(context, table, "user_sample", rows))


def alone(site: Ints) -> Rows:
    """The cover of users who each have one site."""
    return Rows(np.arange(len(site) + 1), ints(site), np.zeros(len(site)))


def zones(cover: Rows) -> tuple[Ints, Rows]:
    """The zone of each row of `cover`, and each zone's cover. Zones go in order of first row."""
    # A set of sites is known by the sum of their random marks, in 128 bits.
    marks = random_stream(0, "zones").integers(2**63, size=(cover.column.max(initial=0) + 1, 2))
    covered = np.diff(cover.start) > 0
    key, begin = np.zeros((cover.height, 3), np.int64), cover.start[:-1][covered]
    for half in range(2):
        key[covered, half] = np.add.reduceat(marks[cover.column, half], begin)
    key[covered, 2] = cover.column[begin]
    _, first, zone = np.unique(key, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return ints(np.argsort(order)[zone.ravel()]), cover.take(first[order])


def _listed(table: InputTable, sites: Sites) -> Users:
    if "id" in table:
        table.require("id")
    ids = table.text("id") if "id" in table else numbered("u", len(table))
    names = ids.unique(maintain_order=True)
    user = table.find("id", names) if "id" in table else np.arange(len(table))
    site = sites.numbers(table, "site")
    once = np.sort(np.unique(pair(user, site + 1), return_index=True)[1])
    once = once[site[once] >= 0]
    cover = Rows.of(len(names), user[once], site[once])
    return Users(names, "id" in table, np.full((len(names), 2), np.nan), cover)


def _generated(context: Context, sites: Sites, count: int) -> Users:
    random, names = context.random("users"), numbered("u", count)
    ranged = sites.located and not np.isnan(sites.radius).any()
    if sites.area and not (ranged and context.settings.network.covered_only):
        position = scattered(sites.area, random, count)
        return Users(names, False, position, covering(context, sites, position))
    site = random.integers(len(sites), size=count)
    if not ranged:
        return Users(names, False, sites.position[site], alone(site))
    away = sites.radius[site] * np.sqrt(random.random(count))
    angle = random.uniform(0, 2 * np.pi, count)
    position = moved(sites.position[site], away * np.sin(angle), away * np.cos(angle))
    return Users(names, False, position, covering(context, sites, position))


def covering(context: Context, sites: Sites, position: Floats) -> Rows:
    """Sites cover the users within their radius. One without a radius covers its nearest users."""
    located = np.flatnonzero(~np.isnan(sites.position).any(axis=1))
    if not len(located):
        raise context.error(
            "network.users",
            "the users have positions, but the sites have none. Give the sites a latitude and "
            "longitude, or the users a site.",
        )
    site_point, user_point = points(sites.position), points(position)
    ranged = located[~np.isnan(sites.radius[located])]
    # A millimetre of slack keeps a user at the very edge, or at a site of radius 0, inside.
    tree, reach = KDTree(user_point), chord(sites.radius[ranged]) + 1e-3
    count = ints(tree.query_ball_point(site_point[ranged], reach, return_length=True))
    what = "pairs of a user and a covering site"
    limits.at_most(limits.COVERINGS, count.sum(), what, context.at("network.radius"), "Lower it.")
    found = map(tree.query_ball_point, site_point[ranged], reach)
    user = np.fromiter(chain.from_iterable(found), np.int64, int(count.sum()))
    site = np.repeat(ranged, count)
    if len(ranged) < len(located):
        # Of sites at one position, the first takes the users.
        distinct = located[np.unique(site_point[located], axis=0, return_index=True)[1]]
        nearest = distinct[KDTree(site_point[distinct]).query(user_point)[1]]
        taken = np.flatnonzero(np.isnan(sites.radius[nearest]))
        user, site = np.append(user, taken), np.append(site, nearest[taken])
    start = starts(user, len(position))
    site, distance = _by_user(start, user, site, floats(user_point), floats(site_point))
    sort_rows(start, site, distance)
    return _nearest_only(context, Rows(start, site, np.zeros(len(site))))


def _nearest_only(context: Context, cover: Rows) -> Rows:
    """Each user's first `network.nearest_sites` covering sites."""
    most = context.settings.network.nearest_sites
    if most is None or most >= len(cover.column):
        return cover
    length = np.minimum(np.diff(cover.start), most)
    start = np.concatenate(([0], length.cumsum()))
    entry = np.repeat(cover.start[:-1] - start[:-1], length) + np.arange(start[-1])
    return Rows(start, cover.column[entry], cover.value[entry])


@kernel
def _by_user(
    start: Ints, user: Ints, site: Ints, user_point: Floats, site_point: Floats
) -> tuple[Ints, Floats]:
    """Groups pairs of a user and a site into the rows of `start`, and measures their distances."""
    end, grouped, distance = start.copy(), np.empty_like(site), np.empty(len(site))
    for entry, row in enumerate(user):
        squared = 0.0
        for axis in range(user_point.shape[1]):
            squared += (user_point[row, axis] - site_point[site[entry], axis]) ** 2
        grouped[end[row]], distance[end[row]] = site[entry], np.sqrt(squared)
        end[row] += 1
    return grouped, distance
