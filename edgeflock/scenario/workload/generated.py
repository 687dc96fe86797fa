"""Generated requests: uniform or Zipf, with local tastes and new items, made a slot at a time.

Users are cut into districts by position, and each district has a ranking of the items: the common
one, with a `local` share of it shuffled, and a `drift` share shuffled again in every slot. A
request draws a user among those present and a rank by the popularity law, and asks for the item at
that rank in the user's district. Every draw comes from a stream named by the seed and the slot, so
no requests are stored, and a slot is the same however often and in whatever order it is asked for.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from edgeflock.model import units
from edgeflock.model.arrays import Floats, Ints, ints, random_stream
from edgeflock.model.demand import Requests
from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys import spread
from edgeflock.scenario.keys.settings import WorkloadSettings
from edgeflock.scenario.network.geometry import points
from edgeflock.scenario.network.users import Users
from edgeflock.scenario.workload.releases import Releases

# A user who keeps drawing items that it has asked for takes the next in rank instead.
_REDRAWS = 32


@dataclass(eq=False)
class Generated:
    """A workload that draws each slot's requests when it is asked for them."""

    settings: WorkloadSettings
    seed: int
    slots: int
    items: int
    zone: Ints
    district: Ints
    """Of each user, as `zone` is."""
    releases: Releases | None = None
    slot_seconds: float | None = None
    """Set where requests are to have times."""
    _latest: tuple[int, Ints] | None = field(default=None, init=False, repr=False)

    def requests(self, slot: int) -> Requests:
        given, present = self.settings, self._present(slot)
        random = self._random("requests", slot)
        if isinstance(given.requests, int):
            user = present[
                random.integers(len(present), size=given.requests if len(present) else 0)
            ]
            if self.releases is not None:
                return self._rising_and_fading(slot, user, self.releases, random)
            rank = self._ranks(random, len(user))
        else:
            each = np.rint(spread.draw(given.per_user, random, len(present), whole=True))
            user = random.permutation(np.repeat(present, ints(np.minimum(each, self.items))))
            rank = self._distinct_ranks(random, user)
        item = self._rankings(slot)[self.district[user], rank]
        requests = Requests(user, self.zone[user], ints(item), np.ones(len(user), np.int64))
        if self.slot_seconds is None:
            return requests
        # Given their number, the arrivals of a Poisson process are uniform. The times have a
        # stream of their own, so that a clock changes no request.
        return self._at(
            slot, requests, slot + np.sort(self._random("times", slot).random(len(user)))
        )

    def _at(self, slot: int, requests: Requests, when: Floats) -> Requests:
        """`when` is in slots. Rounding may not carry a time out of its own."""
        if (length := self.slot_seconds) is None:
            return requests
        last = np.nextafter((slot + 1) * length, 0)
        return replace(requests, time=np.clip(when * length, slot * length, last))

    def _rising_and_fading(
        self, slot: int, user: Ints, releases: Releases, random: np.random.Generator
    ) -> Requests:
        """A request for each of `user`, where an item's age counts as well as its rank."""
        interest, item = releases.interest(slot), np.zeros(len(user), np.int64)
        exponent = 0.0 if self.settings.popularity == "uniform" else self.settings.zipf
        by_rank = np.arange(1.0, self.items + 1) ** -exponent
        district = self.district[user]
        for number, ranking in enumerate(self._rankings(slot)):
            weight, rows = by_rank * interest[ranking], np.flatnonzero(district == number)
            if weight.sum() > 0:
                item[rows] = random.choice(ranking, len(rows), p=weight / weight.sum())
            else:  # Nothing is published yet, or all has faded.
                item[rows] = -1
        user, item = user[item >= 0], item[item >= 0]
        order = np.argsort(when := releases.times(slot, item, random), kind="stable")
        user, item = user[order], item[order]
        requests = Requests(user, self.zone[user], item, np.ones(len(user), np.int64))
        return self._at(slot, requests, when[order])

    def _random(self, *purpose: str | int) -> np.random.Generator:
        return random_stream(self.seed, "workload", *purpose)

    def _present(self, slot: int) -> Ints:
        users, stay = len(self.zone), self.settings.stay
        share = spread.draw(self.settings.active, self._random("active", slot), 1)[0]
        if share >= 1:
            return np.arange(users)
        # Each user draws a new lot every `stay` slots, at its own turn. Low lots are present.
        turned = self._random("turn").integers(stay, size=users) + slot % stay >= stay
        old, new = (self._random("lot", slot // stay + step).random(users) for step in (0, 1))
        return np.sort(np.argsort(np.where(turned, new, old))[: round(share * users)])

    def _ranks(self, random: np.random.Generator, count: int) -> Ints:
        if self.settings.popularity == "uniform":
            return random.integers(self.items, size=count)
        weight = np.arange(1.0, self.items + 1) ** -self.settings.zipf
        return random.choice(self.items, count, p=weight / weight.sum())

    def _distinct_ranks(self, random: np.random.Generator, user: Ints) -> Ints:
        rank, rounds = self._ranks(random, len(user)), 0
        while True:
            repeated = np.ones(len(user), bool)
            repeated[np.unique(user * self.items + rank, return_index=True)[1]] = False
            if not repeated.any():
                return rank
            if (rounds := rounds + 1) <= _REDRAWS:
                rank[repeated] = self._ranks(random, int(repeated.sum()))
            else:
                rank[repeated] = (rank[repeated] + 1) % self.items

    def _rankings(self, slot: int) -> Ints:
        """For each district, the items from most to least popular."""
        if self._latest is None or self._latest[0] > slot:
            random = self._random("tastes")
            common = np.tile(random.permutation(self.items), (self.settings.districts, 1))
            self._latest = 0, _reshuffled(common, self.settings.local, random)
        reached, rankings = self._latest
        for step in range(reached + 1, slot + 1) if self.settings.drift else ():
            rankings = _reshuffled(rankings, self.settings.drift, self._random("drift", step))
        self._latest = slot, rankings
        return rankings


def _reshuffled(rankings: Ints, share: float, random: np.random.Generator) -> Ints:
    """In each ranking, the items at a random `share` of the ranks change places at random."""
    rankings = rankings.copy()
    for ranking in rankings:
        count = int(share * len(ranking) + random.random())
        ranks = random.choice(len(ranking), count, replace=False)
        ranking[ranks] = ranking[random.permutation(ranks)]
    return rankings


def generate(context: Context, users: Users, zone: Ints, items: int, clocked: bool) -> Generated:
    """With `clocked`, each request has a time."""
    given = context.settings.workload
    context.unused("workload", "statuses size_rule", "the requests are generated")
    if given.popularity == "uniform":
        context.unused("workload", "zipf districts local drift", "popularity is uniform")
    if given.requests is None and given.per_user is None:
        context.resolved["workload.requests"] = 10 * len(users)
    slots = context.resolved["workload.slots"] = given.slots or 20
    given = context.resolved_settings().workload
    if isinstance(given.requests, int):
        context.unused("workload", "per_user", "workload.requests is set")
        most, key = float(given.requests), "workload.requests"
    else:
        context.unused("workload", "new_items lifetime", "workload.per_user is set")
        most, key = len(users) * min(_likely_most(given.per_user), items), "workload.per_user"
    limits.at_most(limits.SLOT_REQUESTS, most, "requests a slot", context.at(key))
    if max(spread.parts(given.active)) > 1:
        raise context.error("workload.active", "it is a share of the users. Keep it within 0 to 1.")
    place = context.at("workload.districts")
    limits.at_most(len(users), given.districts, "districts (one for each user)", place)
    limits.at_most(limits.RANKS, given.districts * items, "districts times items", place)
    if np.isnan(users.position).any():
        point = np.append(users.cover.column, 0)[users.cover.start[:-1], None].astype(float)
    else:
        point = points(users.position)
    district = districts(point, given.districts)
    releases = None
    if given.new_items:
        random = context.random("releases")
        releases = Releases.draw(items, given.new_items, given.lifetime, slots, random)
    else:
        context.unused("workload", "lifetime", "workload.new_items is 0")
    length = units.seconds(given.slot_length) if clocked and given.slot_length else None
    seed = context.settings.run.seed
    return Generated(given, seed, slots, items, zone, district, releases, length)


def _likely_most(each: Any) -> float:
    return float(spread.draw(each, random_stream(0), 1000).max())


def districts(point: Floats, count: int) -> Ints:
    """Cuts the users across their widest extent, again and again, into equal parts."""
    district = np.zeros(len(point), np.int64)
    if count > 1:
        order = np.argsort(point[:, np.ptp(point, axis=0).argmax()], kind="stable")
        half = count // 2
        near, far = np.split(order, [len(point) * half // count])
        district[near] = districts(point[near], half)
        district[far] = half + districts(point[far], count - half)
    return district
