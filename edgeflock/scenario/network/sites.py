"""The sites of a scenario: from a table or a graph, or scattered over an area."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Ints
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys import spread
from edgeflock.scenario.network.geometry import scattered
from edgeflock.scenario.reading.formats import read_network
from edgeflock.scenario.reading.table import InputTable

_SPACING_METRES = 400


@dataclass(frozen=True, eq=False)
class Sites:
    """Whatever is not known is NaN."""

    names: pl.Series
    position: Floats
    radius: Floats
    capacity: Floats
    capacity_share: Floats
    """Capacity as a share of the catalogue."""
    in_bytes: bool
    host: tuple[str, ...] | None
    links: InputTable | None
    """The links that came in the same file."""
    listed: pl.Series
    """Every site's name, those outside the sample or the region included."""
    area: list[float] | None
    """What generated sites are scattered over."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def located(self) -> bool:
        return not np.isnan(self.position).any()

    def numbers(self, table: InputTable, role: str) -> Ints:
        """The sites that a column names; -1 for a blank, or a site outside the sample."""
        table.lookup(role, self.listed, "site")
        return table.find(role, self.names)


def make_sites(context: Context, logged: pl.Series | None = None) -> Sites:
    """`logged` are the sites that a log names, which stand in for a count."""
    given = context.settings.network
    links = area = None
    if isinstance(given.sites, int):
        count = context.resolved["network.sites"] = given.sites if logged is None else len(logged)
        limits.at_most(limits.SITES, count, "sites", context.at("network.sites"))
        area = given.area or [float(round(_SPACING_METRES * count**0.5))] * 2
        context.resolved["network.area"] = area
        table = InputTable.of_positions(scattered(area, context.random("sites"), count))
        if logged is not None:
            table = replace(table, frame=table.frame.with_columns(id=logged))
    else:
        context.unused("network", "area", "the sites come from a file")
        table, links = read_network(context, given.sites)
    listed = table.names("s")
    rows = choose(context, table, "site_sample", in_region(context, table))
    limits.at_most(limits.SITES, len(rows), "sites", table.name, "Set network.site_sample.")
    _check_positions(context, table, listed)
    context.warnings += table.blanks(radius="take network.radius, or cover their nearest users")
    radius = table.numbers("radius")[rows]
    if given.radius is not None:
        radius = spread.fill(radius, given.radius, context.random("radius"))
    capacity, share, in_bytes = table.capacities("capacity")
    context.warnings += table.all_blank("capacity")
    if "bandwidth" in table:
        context.warnings.append(
            f"{table.name}: a site's bandwidth has no effect. Links have one, and "
            "timing.origin_bandwidth gives each site's from the origin."
        )
    host = tuple(table.text("host").fill_null("").gather(rows)) if "host" in table else None
    return Sites(
        listed.gather(rows),
        table.positions()[rows],
        radius,
        capacity[rows],
        share[rows],
        in_bytes or spread.has_unit(given.capacity),
        host,
        links,
        listed,
        area,
    )


def _check_positions(context: Context, table: InputTable, names: pl.Series) -> None:
    """Half a position is a mistake. Having none is allowed: many maps have such nodes."""
    if "latitude" not in table or "longitude" not in table:
        return
    blank = np.isnan(table.positions())
    for axis, role in enumerate(("latitude", "longitude")):
        if (half := blank[:, axis] & ~blank[:, 1 - axis]).any():
            site = names[int(half.argmax())]
            table.refuse(half, role, f"of {site!r} is missing. Fill it in, or blank the other too.")
    if (unplaced := blank[:, 0]).any():
        told = context.notes if table.unit == "node" else context.warnings
        told.append(
            f"{table.place(unplaced.argmax())}: "
            f"{names[int(unplaced.argmax())]!r} has no position. Such sites, {unplaced.sum():,} in "
            "all, cover no user by distance, and links that are generated are random."
        )


def in_region(context: Context, table: InputTable) -> Ints:
    """The rows that lie inside `network.region`."""
    if (region := context.settings.network.region) is None:
        return np.arange(len(table))
    position = table.positions()
    rows = np.flatnonzero(((position >= region[:2]) & (position <= region[2:])).all(axis=1))
    if not len(rows):
        raise context.error("network.region", f"nothing in {table.name} lies inside it. Widen it.")
    context.notes.append(f"{table.name}: {len(table) - len(rows):,} lie outside network.region")
    return rows


def choose(context: Context, table: InputTable, key: str, rows: Ints) -> Ints:
    """A sample of `rows`, in file order. A larger sample contains a smaller one."""
    if (count := getattr(context.settings.network, key)) is None:
        return rows
    if count > len(rows):
        raise context.error(
            f"network.{key}", f"{table.name} offers only {len(rows):,}. Take that many or fewer."
        )
    return np.sort(context.random(key).permutation(rows)[:count])


def capacities(context: Context, sites: Sites, catalogue_size: float) -> Floats:
    capacity = np.where(
        np.isnan(sites.capacity), sites.capacity_share * catalogue_size, sites.capacity
    )
    if not np.isnan(capacity).any():
        context.unused("network", "capacity", "every site has its own")
        return capacity
    if (given := context.settings.network.capacity) is None:
        given = context.resolved["network.capacity"] = "5%"
        if not np.isnan(capacity).all():
            context.warnings.append(
                f"{np.isnan(capacity).sum():,} of the sites have no capacity, and get 5% of the "
                "catalogue. Set network.capacity to choose."
            )
    if (share := units.share(given)) is not None:
        given = share * catalogue_size
    return spread.fill(capacity, given, context.random("capacity"), whole=True)
