"""The linear program over all slots: the revenue objective, with fractions of copies allowed.

For each slot there is a variable from 0 to 1 for each item at each site. A group of sites serves a
zone no more than its members' shares add up to, and a site's shares must fit its capacity. Slots
are tied together by transfers: what a site holds and did not hold before is paid for, at the price
of the cheapest suppliers that had it. Every real sequence of placements is a solution, so the
optimum is an upper bound. Small scenarios only: past the limits below, the caller gets None.
"""

from collections.abc import Iterable
from math import inf

import highspy
import numpy as np
from scipy import sparse

from edgeflock.coordinator.exact.program import Options, Program
from edgeflock.model.arrays import SLACK, Floats, Ints, floats
from edgeflock.model.demand import Demand
from edgeflock.model.placement import Placement
from edgeflock.model.world import World

# Sizes that HiGHS solves in seconds. Its time grows much faster with a slot's width than with the
# number of slots.
MOST_PAIRS = 400
MOST_TERMS = 400_000
MOST_PIVOTS = 200_000
# Where a site holds more items than this, a fraction of one more counts for little.
_MOST_COUNTED = 3


def linear_program(
    world: World,
    slots: Iterable[tuple[World, Demand]],
    *,
    any_size: bool = False,
    counting: bool = False,
) -> float | None:
    """The program's value; None if it is too large. A slot is its network and its demand.

    With `any_size` it is solved however long that takes. `counting` tightens it, by `_space`.

    A slot's columns are the share of each item at each site, then `Program`'s groups, then what
    each site lacks within each tier of suppliers.
    """
    items = len(world.items)
    pairs = world.sites * items
    ring_terms = items * int((np.diff(world.suppliers.start) ** 2).sum())
    if not any_size and (pairs > MOST_PAIRS or ring_terms > MOST_TERMS):
        return None
    site, item = np.divmod(np.arange(pairs), max(items, 1))
    size, capacity = world.items.size[item], world.network.capacity + SLACK
    fits = size <= capacity[site]
    every = Placement(site[fits], item[fits])
    space = _space(every.site, size[fits] / capacity[every.site], _MOST_COUNTED * counting)
    wants, offers, surcharge = _price_tiers(world)
    paid = surcharge[:, None] * world.items.size
    wants, offers = (
        sparse.kron(m, sparse.eye_array(items), "csc")[:, fits] for m in (wants, offers)
    )

    lp = _Builder()
    supply: list[tuple[int, sparse.sparray]] = []
    for serving, demand in slots:
        if not any_size and np.diff(serving.reach.start)[demand.zone].sum() > MOST_TERMS:
            return None
        program = Program(serving, Options(serving, demand).keep_gainful(), every)
        groups = program.groups
        held = lp.columns(world.objective.gamma * program.benefit)
        members = sparse.csr_array(
            (np.ones(len(groups.column)), groups.column, groups.start), (groups.height, len(every))
        )
        lp.rows(1, (held, space))
        lp.rows(0, (held + len(every), sparse.eye_array(groups.height)), (held, -members))
        lacking = lp.columns(-paid.ravel())
        lp.rows(0, (held, wants), (lacking, -sparse.eye_array(paid.size)), *supply)
        supply = [(held, -offers)]
        if lp.terms > MOST_TERMS and not any_size:
            return None
    return lp.maximum(2**31 - 1 if any_size else MOST_PIVOTS)


def _space(site: Ints, share: Floats, counted: int) -> sparse.coo_array:
    """Rows that no site's items may take past 1. Sizes may be bytes, so each is a `share` of room.

    Beside the capacity itself, a row for each k up to `counted` says that at most k items of over
    1 / (k + 1) of it fit, one of over twice that counting twice. Whole items meet these rows
    anyway, and fractions would not.
    """
    parts = [np.maximum(np.ceil((k + 1) * share - 1e-9) - 1, 0) / k for k in range(1, counted + 1)]
    weight = np.array([share, *parts])
    kind, column = weight.nonzero()
    shape = (site.max(initial=0) + 1) * len(weight), len(site)
    return sparse.coo_array(
        (weight[kind, column], (site[column] * len(weight) + kind, column)), shape
    )


def _price_tiers(world: World) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    """A tier is a site and its suppliers up to some price. What it lacks pays the step to the next.

    Gives each tier's own site, all of its sites, and that step.
    """
    own, members, step = [], [], []
    for site in range(world.sites):
        price = np.full(world.sites, inf)
        price[world.suppliers.columns(site)] = world.suppliers.values(site)
        price[site] = 0
        levels = np.unique(price[price < world.origin_price])
        own += [np.arange(world.sites) == site] * len(levels)
        members += [price <= level for level in levels]
        step += np.diff(levels, append=world.origin_price).tolist()
    wants, offers = (floats(rows).reshape(len(step), world.sites) for rows in (own, members))
    return sparse.csr_array(wants), sparse.csr_array(offers), floats(step)


class _Builder:
    """A linear program whose columns run from 0 to 1, and whose rows are upper limits."""

    def __init__(self) -> None:
        self.worth: list[Floats] = []
        self.most: list[Floats] = []
        self.blocks: list[tuple[Floats, Ints, Ints]] = []
        self.width = self.height = self.terms = 0

    def columns(self, worth: Floats) -> int:
        """Adds columns, and gives the number of the first."""
        self.worth.append(worth)
        self.width += len(worth)
        return self.width - len(worth)

    def rows(self, most: float, *blocks: tuple[int, sparse.sparray]) -> None:
        """Adds rows made of `blocks`, each beside the column at which it begins."""
        for first, block in blocks:
            terms = block.tocoo()
            self.blocks.append((terms.data, terms.row + self.height, terms.col + first))
            self.terms += terms.nnz
        self.most.append(np.full(terms.shape[0], most, float))
        self.height += terms.shape[0]

    def maximum(self, pivots: int) -> float | None:
        """Worked out from the solver's dual prices, so that its tolerances cannot make it low."""
        worth = np.concatenate([floats(), *self.worth])
        if (scale := worth.max(initial=0)) == 0:
            return 0.0
        value, row, column = map(np.concatenate, zip(*self.blocks, strict=True))
        matrix = sparse.csr_array((value, (row, column)), (self.height, self.width))
        most = np.concatenate(self.most)
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("simplex_iteration_limit", pivots)
        highs.addVars(self.width, np.zeros(self.width), np.ones(self.width))
        highs.changeColsCost(self.width, np.arange(self.width, dtype=np.int32), -worth / scale)
        least = np.full(self.height, -inf)
        highs.addRows(
            self.height, least, most, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        )
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        price = np.maximum(-floats(highs.getSolution().row_dual), 0) * scale
        return float(price @ most + np.maximum(worth - price @ matrix, 0).sum())
