"""Demand for judging forecasters: two public logs, and generated tastes that drift."""

from itertools import combinations

import numpy as np
import polars as pl

from edgeflock.model.demand import Requests
from support.places import DATA
from support.worlds import Listed, make_world

SCORED = (0, 3, 6, 9)


def worldcup98(data=DATA):
    """In slots of an hour."""
    log = pl.read_csv(
        data / "worldcup98" / "wc_day6_1_sample.csv.gz",
        has_header=False,
        infer_schema=False,
        encoding="utf8-lossy",
        quote_char=None,
        truncate_ragged_lines=True,
    )
    user, date, time, item, *_ = log.get_columns()
    return _ten_sites(user, item, (date + time).str.to_datetime("%d/%b/%Y%T").dt.epoch("s"), 3600)


def movielens(data=DATA):
    """In slots of 365 days."""
    log = pl.read_csv(data / "movielens-small" / "ratings.csv")
    return _ten_sites(log["userId"], log["movieId"], log["timestamp"], 365 * 86400)


def _ten_sites(user, item, second, slot_seconds):
    """Users and items are numbered by first row. A user is at site (number mod 10)."""
    user, item = (
        ids.replace_strict(first := ids.unique(maintain_order=True), range(len(first))).to_numpy()
        for ids in (user, item)
    )
    slot = ((second - second.min()) // slot_seconds).to_numpy()
    requests = Requests(user, user % 10, item, np.ones(len(user), np.int64))
    links, cover = list(combinations(range(10), 2)), [[site] for site in range(10)]
    world = make_world([0] * 10, links, cover, np.ones(item.max() + 1))
    return world, Listed(requests.take(slot == each) for each in range(slot.max() + 1))


def drifting(seed, tastes, items=1000, requests=300, slots=24, drift=0.03, zones=1, by="site"):
    """Ten linked sites with 60 users each. Each taste is a Zipf 0.8 ranking of its own.

    `by` says whether a "site", a "zone" or each "user" has one taste.
    """
    random = np.random.default_rng(seed)
    cover = [[site] for site in range(10) for _ in range(zones)]
    world = make_world([0] * 10, list(combinations(range(10), 2)), cover, np.ones(items))
    zone = np.arange(600) * len(cover) // 600
    taste = {"site": zone // zones, "zone": zone, "user": np.arange(600)}[by] % tastes
    ranking = np.array([random.permutation(items) for _ in range(tastes)])
    popularity = np.arange(1, items + 1) ** -0.8

    def one_slot():
        for own in ranking:
            moved = random.choice(items, round(drift * items), replace=False)
            own[moved] = own[random.permutation(moved)]
        user = random.integers(600, size=10 * requests)
        rank = random.choice(items, len(user), p=popularity / popularity.sum())
        return Requests(user, zone[user], ranking[taste[user], rank], np.ones(len(user), np.int64))

    return world, Listed(one_slot() for _ in range(slots))
