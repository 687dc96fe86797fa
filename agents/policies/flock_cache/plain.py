"""The rule of `flock-cache` in plain Python. Start reading here.

A site keeps the copies that save its group most for each byte. For that it needs to know how often
each item will be asked for, in the group (`PlainPopularity`) and here (`PlainOwnRates`), and who
else holds it. `PlainSite` puts these together. In each slot every site makes its `report`, all of
them get all reports in `open_slot`, and then each `request` may cause a fill and evictions.

No run uses this module. It decays every count in place, sorts where the kernels keep a heap,
has no limit on its memory or work, and takes every message to arrive. The tests hold the kernels to
its fills and evictions, one by one. docs/flock-cache.md has the equations.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate

from edgeflock.agents.policies.flock_cache import constants as c
from edgeflock.agents.policies.flock_cache.costs import ORIGIN_ROW, PER_BYTE, PER_REQUEST, Costs
from edgeflock.agents.policies.flock_cache.messages import COMPLETE, SiteReport
from edgeflock.agents.policies.flock_cache.turns import has_turn
from edgeflock.model.arrays import floats, ints

SCALES = range(c.TIME_SCALES)
Change = tuple[int, bool]
"""An item, and whether it is filled or evicted."""


@dataclass(eq=False)
class Item:
    """What one site knows of one item."""

    id: int
    size: float
    lifetime: float = c.FOREVER
    counts: list[float] = field(default_factory=lambda: [0.0] * c.TIME_SCALES)
    popularity_class: int = 0
    holders: set[int] = field(default_factory=set)
    group_expires: float = 0.0
    own_count: float = 0.0
    last_request: int = 0
    unreported: int = 0
    expires: float = 0.0
    own_saving: float = 0.0
    peer_saving: float = 0.0

    @property
    def own_level(self) -> int:
        return level_of(self.own_count) if self.own_count else 0


def level_of(count: float) -> int:
    return 1 + sum(count >= step for step in c.LEVEL_STEPS)


class PlainPopularity:
    """The chance that the group's next request is for an item: a weighted sum of its shares."""

    def __init__(self) -> None:
        self.observed = defaultdict[tuple[int, int], float](float)
        self.exposure = defaultdict[tuple[int, int], float](float)
        self.all_counts = [1.0] * c.TIME_SCALES
        self.first_rate, self.half_life = c.FIRST_RATE, 1.0
        self.slots, self.slot_requests = 0, 0.0
        self.root_sum = self.root_requests = self.usual_root = 0.0

    def weight(self, popularity_class: int, scale: int) -> float:
        cell, prior = (popularity_class, scale), c.WEIGHT_PRIOR
        fitted = (self.observed[cell] + prior) / (self.exposure[cell] + prior * c.TIME_SCALES)
        return fitted / self.all_counts[scale]

    def terms(self, item: Item) -> list[float]:
        return [self.weight(item.popularity_class, k) * item.counts[k] for k in SCALES]

    def rate(self, item: Item) -> float:
        return sum(self.terms(item))

    def fading(self, item: Item) -> float:
        """The share of its rate that an item loses with each request for others."""
        lost = sum(term / c.SCALE_STEP**k for k, term in enumerate(self.terms(item)))
        return math.log(2) * lost / self.half_life / self.rate(item) if lost else 0.0

    def update(self, items: list[Item], heard: dict[Item, float], requests: int) -> None:
        self.slots += 1
        self.slot_requests += (requests - self.slot_requests) / min(self.slots, c.SLOT_MEMORY)
        self.half_life = max(
            self.slot_requests * c.SHORTEST_HALF_LIFE, len(items) / c.HALF_LIVES_A_CATALOGUE
        )
        trusted = self._kept_after_shift(heard, requests)
        if trusted == 1:
            self._learn(items, heard, requests)
        for k in SCALES:
            halvings = min(requests / self.half_life / c.SCALE_STEP**k, c.MOST_HALVINGS)
            kept = trusted * 0.5**halvings
            self.all_counts[k] = self.all_counts[k] * kept + requests
            for item in items:
                item.counts[k] = item.counts[k] * kept + heard.get(item, 0)
        for item in heard:
            lately = item.counts[c.LATELY_SCALE] / item.counts[-1]
            recency = sum(lately > step for step in c.LATELY_STEPS)
            item.popularity_class = level_of(item.counts[-1]) * c.RECENCIES + recency
        self.first_rate = sum(self.weight(c.SEEN_ONCE, k) for k in SCALES)

    def _learn(self, items: list[Item], heard: dict[Item, float], requests: int) -> None:
        """A step of expectation-maximization: terms share each request as they predicted it."""
        terms = {item: self.terms(item) for item in heard}
        kept = math.exp(-requests / self.half_life / c.WEIGHT_MEMORY)
        for evidence in self.observed, self.exposure:
            for cell in evidence:
                evidence[cell] *= min(kept, self.slots / (self.slots + c.EARLY_SLOTS))
        for item in items:
            for k in SCALES:
                cell = item.popularity_class, k
                self.exposure[cell] += requests * item.counts[k] / self.all_counts[k]
                if item in heard and any(terms[item]):
                    self.observed[cell] += heard[item] * terms[item][k] / sum(terms[item])

    def _kept_after_shift(self, heard: dict[Item, float], requests: int) -> float:
        """1, unless the requested items had been given far lower rates than is usual."""
        self.root_sum += sum(math.sqrt(self.rate(item)) * count for item, count in heard.items())
        self.root_requests += min(requests, self.slot_requests)
        if self.root_requests < c.SHIFT_REQUESTS:
            return 1.0
        mean, limit = self.root_sum / self.root_requests, self.usual_root * c.SHIFT_FALL
        self.root_sum = self.root_requests = 0.0
        self.usual_root += (mean - self.usual_root) / c.SHIFT_MEMORY
        return max((mean / limit) ** 2, c.LEAST_KEPT) if mean < limit else 1.0


class PlainOwnRates:
    """The chance that this site's next request is for an item: a steady part, plus a repeat."""

    def __init__(self, popularity: PlainPopularity) -> None:
        self.popularity, self.clock, self.fitted_at = popularity, 0, 0
        self.observed = defaultdict[tuple[str, int, int], float](float)
        self.exposure = defaultdict[tuple[str, int, int], float](float)
        self.fit([], held=0, share=1.0)

    def steady_cell(self, item: Item, rate: float) -> tuple[str, int, int]:
        band = int(rate * self.popularity.half_life * 2**c.BANDS_BELOW_ONE).bit_length()
        return "steady", item.own_level, min(band, c.BANDS - 1)

    def repeat_cell(self, item: Item, when: int) -> tuple[str, int, int]:
        return "repeat", item.own_level, (when - item.last_request).bit_length()

    def steady(self, item: Item, rate: float) -> float:
        return rate * self.fitted[self.steady_cell(item, rate)]

    def repeats_ahead(self, item: Item) -> float:
        """The mean chance of a repeat, over whichever stay in the cache makes that highest."""
        _, level, age_class = self.repeat_cell(item, self.clock)
        age = c.TYPICAL_AGE * 2**age_class if age_class else 0.0

        def mean_until(end: float) -> float:
            spans = [min(end, 2**k) - max(age, 2**k // 2) for k in range(c.AGES)]
            hits = sum(self.fitted["repeat", level, k] * max(s, 0) for k, s in enumerate(spans))
            return hits / (end - age)

        later = [2**k for k in range(c.AGES) if age + self.stay < 2**k <= 2 * self.fitted_at]
        return max(map(mean_until, [age + self.stay, *later]))

    def record(self, item: Item, rate: float, share: float) -> None:
        steady, repeat = self.steady(item, rate), self.fitted[self.repeat_cell(item, self.clock)]
        if steady + repeat:
            self.observed[self.steady_cell(item, rate)] += steady / (steady + repeat)
            self.observed[self.repeat_cell(item, self.clock)] += repeat / (steady + repeat)
        self.clock += 1
        self._expose(item)
        half_life = c.OWN_HALF_LIFE * self.popularity.half_life * max(share, c.LEAST_SHARE)
        item.own_count = item.own_count * 0.5 ** ((self.clock - item.last_request) / half_life) + 1
        item.last_request = self.clock

    def is_due(self, items: int) -> bool:
        enough = min(self.clock * c.REFIT_GROWTH, items / c.REFIT_ROWS_A_REQUEST)
        return self.clock - self.fitted_at > enough

    def fit(self, items: list[Item], held: int, share: float) -> None:
        """Each cell's value is the requests that it got over its exposure, shrunk to a prior."""
        elapsed = self.clock - self.fitted_at
        for item in items:
            rate = self.popularity.rate(item)
            self.exposure[self.steady_cell(item, rate)] += rate * elapsed
            self._expose(item)
        self.fitted_at, self.stay = self.clock, 1 + held * c.LEAST_STAY
        self.fitted = defaultdict[tuple[str, int, int], float](float)
        for level in range(c.LEVELS):
            for band in range(c.BANDS):
                self._shrink(("steady", level, band), c.MULTIPLIER_PRIOR, c.MULTIPLIER_EVIDENCE)
            for k in range(c.AGES if level else 0):
                prior = c.REPEAT_PRIOR * level / (2**k + c.REPEAT_PLATEAU)
                self._shrink(("repeat", level, k), prior, c.REPEAT_EVIDENCE / prior)
        memory = c.OWN_MEMORY * self.popularity.half_life * max(share, c.LEAST_SHARE)
        if not self.popularity.slots:
            memory = math.inf
        for evidence in self.observed, self.exposure:
            for cell in evidence:
                evidence[cell] *= math.exp(-elapsed / memory)

    def _shrink(self, cell: tuple[str, int, int], prior: float, weight: float) -> None:
        self.fitted[cell] = (self.observed[cell] + prior * weight) / (self.exposure[cell] + weight)

    def _expose(self, item: Item) -> None:
        for when in range(max(self.fitted_at, item.last_request), self.clock):
            self.exposure[self.repeat_cell(item, when)] += 1


class PlainSite:
    """One site of a group. Sites go by their position in it, and this one is `me`."""

    def __init__(self, me: int, capacity: float, costs: Costs, slot_seconds: float = 1.0) -> None:
        self.me, self.capacity, self.costs, self.slot_seconds = me, capacity, costs, slot_seconds
        self.sites = range(len(costs.fetching) - 1)
        self.items: dict[int, Item] = {}
        self.held: dict[Item, float] = {}
        """With each one's worth, as it was last worked out."""
        self.popularity = PlainPopularity()
        self.own = PlainOwnRates(self.popularity)
        self.recent_requests = [1.0 for _ in self.sites]
        self.share = [1 / len(self.sites) for _ in self.sites]
        self.busy_sum = self.busy_requests = self.threshold = self.now = 0.0
        self.unknown_items = self.known_items = 1.0
        self.sole_savings = [0.0, 0.0]

    def report(self) -> SiteReport:
        """The items that were asked for here, or came or went, since the last report."""
        news = [
            item
            for item in self.items.values()
            if item.unreported or (item in self.held) != (self.me in item.holders)
        ]
        requests = ints([item.unreported for item in news])
        for item in news:
            item.unreported = 0
        return SiteReport(
            serial=0,
            since=COMPLETE,
            item=ints([item.id for item in news]),
            size=floats([item.size for item in news]),
            requests=requests,
            holds=ints([item in self.held for item in news]),
            lifetime=floats([item.lifetime for item in news]),
            expires=floats([item.expires for item in news]),
            held=len(self.held),
            saving_per_byte=self.sole_savings[PER_BYTE],
            saving_per_request=self.sole_savings[PER_REQUEST],
            threshold=self.threshold,
        )

    def open_slot(self, slot: int, reports: list[SiteReport]) -> list[Change]:
        """Takes in the report of each site of the group, values the cache, and fetches ahead."""
        self.reports, self.now = reports, slot * self.slot_seconds
        self.slot_end = self.now + self.slot_seconds
        news, heard = set(), defaultdict[Item, float](float)
        for site, report in enumerate(reports):
            for entry, id in enumerate(report.item.tolist()):
                news.add(item := self._item(id, report.size[entry], report.lifetime[entry]))
                if report.requests[entry]:
                    # A burst at one site says less than as many requests from all over.
                    heard[item] += math.sqrt(report.requests[entry])
                item.holders.discard(site)
                if report.holds[entry]:
                    others = item.group_expires if item.holders else 0.0
                    item.group_expires = max(others, report.expires[entry])
                    item.holders.add(site)
        requests = [int(report.requests.sum()) for report in reports]
        if sum(requests):
            self._update_shares(requests)
            self.popularity.update(list(self.items.values()), heard, sum(requests))
        self._reset_guards()
        self._review(refit=self.own.is_due(len(self.items)))
        self.sole_savings = [sum(self._savings(part, set())) for part in (PER_BYTE, PER_REQUEST)]
        self.threshold = self._worth_at_depth(c.THRESHOLD_DEPTH)
        return self._fetch_ahead(slot, news)

    def request(self, id: int, size: float, time: float, lifetime: float) -> list[Change]:
        item, self.now = self._item(id, size, lifetime), time
        self.slot_requests += 1
        doubted = self.doubting
        if not item.unreported:
            self._watch_for_new_demand(known=item.popularity_class > 0)
        self.own.record(item, self._rate(item), self.share[self.me])
        item.unreported += 1
        if item in self.held:
            self.unused_fills -= c.FILLS_A_HIT * item.size
        missed = item not in self.held or item.expires <= self.now
        if missed:
            self._value_new_copy(item, self._chance_of_being_first(item))
        for other in self.held:
            age = self.own.clock - other.last_request
            if other.own_count and age.bit_count() <= 1 and age < c.RECENT_REQUESTS:
                self.held[other] = self.worth(other)

        changes = []
        if item not in self.held:
            margin = c.SCAN_MARGIN if self.unused_fills > self.capacity else 1.0
            changes = self._admit(item, self.worth(item) / margin)
            self.unused_fills += item.size * bool(changes)
        waited = min(self.slot_requests, self.own.clock - self.own.fitted_at)
        refit = waited > c.REFIT_REQUESTS and self.own.is_due(len(self.items))
        if refit or doubted != self.doubting:
            self._review(refit)
        return changes

    def worth(self, item: Item) -> float:
        """What a copy here saves the group, for each byte and each of the group's requests."""
        own_rate = self._own_rate(item)
        saved = own_rate * item.own_saving + self._rate(item) * item.peer_saving
        if self.doubting and not item.unreported:
            saved *= c.STALE_WORTH
        if item.expires <= self.now:
            saved *= c.EXPIRED_WORTH
        elif item.expires < self.slot_end:
            # It stays fresh to its expiry, and for longer only if requests here renew it.
            renewals = self._each_second(own_rate * self.share[self.me]) * item.lifetime
            fresh = (item.expires - self.now) / (self.slot_end - self.now)
            saved *= max(fresh, renewals / (1 + renewals))
        return saved

    def _item(self, id: int, size: float, lifetime: float) -> Item:
        item = self.items.setdefault(id, Item(id, size))
        item.lifetime = lifetime
        return item

    def _rate(self, item: Item) -> float:
        return self.popularity.rate(item) + item.unreported * self.popularity.first_rate

    def _own_rate(self, item: Item) -> float:
        # Repeats come while the site is busy, when it has more than its usual share.
        busy = self.busy_sum / self.busy_requests if self.busy_requests else 0.0
        repeats = self.own.repeats_ahead(item) * max(c.BURST_WEIGHT * busy / self.share[self.me], 1)
        return self.own.steady(item, self._rate(item)) + repeats

    def _each_second(self, rate: float) -> float:
        return rate * self.popularity.slot_requests / self.slot_seconds

    def _update_shares(self, requests: list[int]) -> None:
        kept = max(c.SHARE_KEPT, 1 - sum(requests) / (c.SHARE_REQUESTS * len(requests)))
        for site, new in enumerate(requests):
            self.recent_requests[site] = self.recent_requests[site] * kept + new + c.IDLE_REQUESTS
        self.share = [recent / sum(self.recent_requests) for recent in self.recent_requests]
        if own := requests[self.me]:
            self.busy_sum = self.busy_sum * c.BUSY_KEPT + own * own / sum(requests)
            self.busy_requests = self.busy_requests * c.BUSY_KEPT + own

    def _fresh_holders(self, item: Item) -> set[int]:
        return item.holders if item.group_expires > self.now else set()

    def _surplus(self, site: int, item: Item, rate: float) -> float:
        """How far above `site`'s threshold the only copy of the item would be."""
        report = self.reports[site]
        saving = report.saving_per_byte + report.saving_per_request / item.size
        return rate * saving - report.threshold

    def _best_place(self, item: Item, sites: list[int]) -> int:
        return max(sites, key=lambda site: self._surplus(site, item, self.popularity.rate(item)))

    def _savings(self, part: int, holders: set[int]) -> tuple[float, float]:
        """What a copy here saves this site and the others, beside copies at `holders`."""
        cost, saved = self.costs.serving[part], []
        for asker in self.sites:
            otherwise = min(cost[source, asker] for source in [ORIGIN_ROW, *holders])
            saved.append(self.share[asker] * max(otherwise - cost[self.me, asker], 0))
        return saved[self.me], sum(saved) - saved[self.me]

    def _update_savings(self, item: Item, first: float = 1.0) -> None:
        # If every holder counted on the others, all would drop the item. So one counts on none.
        holders = self._fresh_holders(item)
        is_primary = self.me in holders and self._best_place(item, sorted(holders)) == self.me
        others = set() if is_primary else holders - {self.me}
        by_byte, by_request = self._savings(PER_BYTE, others), self._savings(PER_REQUEST, others)
        item.own_saving = (by_byte[0] + by_request[0] / item.size) * self._after_queueing(item)
        item.peer_saving = (by_byte[1] + by_request[1] / item.size) * first

    def _after_queueing(self, item: Item) -> float:
        """What a request costs beside a whole miss, since some join a fetch under way."""
        seconds = self.costs.origin_seconds[PER_REQUEST]
        seconds += self.costs.origin_seconds[PER_BYTE] * item.size
        queued = self._each_second(self._own_rate(item) * self.share[self.me]) * seconds
        return float((1 + queued * self.costs.queued_cost) / (1 + queued))

    def _chance_of_being_first(self, item: Item) -> float:
        """That no other site has been asked for the item in this slot, and so taken it in."""
        if self._fresh_holders(item):
            return 1.0
        others = self.slot_requests * (1 - self.share[self.me]) / self.share[self.me]
        return math.exp(-self.popularity.rate(item) * others)

    def _value_new_copy(self, item: Item, first: float = 1.0) -> None:
        from_peer = self._fresh_holders(item) - {self.me}
        item.expires = item.group_expires if from_peer else self.now + item.lifetime
        self._update_savings(item, first)

    def _admit(self, item: Item, bid: float) -> list[Change]:
        """Keeps the item if `bid`, a worth, beats each victim's and all of theirs together."""
        free = self.capacity - sum(other.size for other in self.held)
        victims, gain = [], bid * item.size
        for victim in sorted(self.held, key=self.held.__getitem__):
            if free >= item.size or self.held[victim] >= bid:
                break
            victims.append(victim)
            free, gain = free + victim.size, gain - self.held[victim] * victim.size
        if free < item.size or (victims and gain <= 0):
            return []
        for victim in victims:
            del self.held[victim]
        self.held[item] = self.worth(item)
        return [*((victim.id, False) for victim in victims), (item.id, True)]

    def _review(self, refit: bool) -> None:
        if refit:
            self.own.fit(list(self.items.values()), len(self.held), self.share[self.me])
        for item in self.held:
            self._update_savings(item)
            self.held[item] = self.worth(item)

    def _worth_at_depth(self, depth: float) -> float:
        """Of the byte that lies this share of the way up the cache, empty room included."""
        order = sorted(self.held, key=self.held.__getitem__)
        free = self.capacity - sum(item.size for item in order)
        below = accumulate((item.size for item in order), initial=free)
        reached = [i for i, room in zip(order, below, strict=False) if room < depth * self.capacity]
        return self.held[reached[-1]] if reached else 0.0

    def _fetch_ahead(self, slot: int, news: set[Item]) -> list[Change]:
        """Sites take turns at each item, so that they need not ask who else means to fetch it."""
        floor, bids = self._worth_at_depth(c.FLOOR_DEPTH), {}
        for item in news - self.held.keys():
            turn = [at for at in self.sites if has_turn(item.id, slot, at, len(self.sites))]
            if not self._fresh_holders(item):
                turn = [self._best_place(item, turn)]
            if item.popularity_class and self.me in turn:
                self._value_new_copy(item)
                if item.expires > self.now:
                    bids[item] = (self.worth(item) - self._fetch_charge(item)) / c.FETCH_MARGIN
        changes, budget = [], self.costs.fetch_budget
        for item in sorted(bids, key=lambda item: -bids[item]):
            if bids[item] > floor and item.size <= budget:
                changes += self._admit(item, bids[item])
                budget -= item.size * (item in self.held)
        return changes

    def _fetch_charge(self, item: Item) -> float:
        """The price of a byte, times the rate at which the gain of having it early would end."""
        holders, rate = self._fresh_holders(item), self._rate(item)
        ending = self.popularity.fading(item) + self._own_rate(item) * self.share[self.me]
        ending += self.slot_seconds / (item.expires - self.now) / self.popularity.slot_requests
        for site in self.sites:
            would_keep = self._surplus(site, item, rate + self.popularity.first_rate) > 0
            if site != self.me and not holders and would_keep:
                ending += rate * self.share[site]
        price = min(self.costs.fetching[source] for source in [ORIGIN_ROW, *holders])
        return float(price * ending * (c.COPY_CHARGE if holders else 1))

    def _reset_guards(self) -> None:
        known, unknown = self.known_items + c.NOVELTY_PRIOR, self.unknown_items + c.NOVELTY_PRIOR
        self.usually_unknown = unknown / (known + unknown)
        self.known_items, self.unknown_items = known * c.NOVELTY_KEPT, unknown * c.NOVELTY_KEPT
        self.doubting = self.has_doubted = False
        self.slot_requests, self.unknown_run, self.unused_fills = 0, 0, 0.0

    def _watch_for_new_demand(self, known: bool) -> None:
        """Doubts what it has learnt, from an unlikely run of unknown items until a known one."""
        if known:
            self.known_items, self.unknown_run, self.doubting = self.known_items + 1, 0, False
            return
        self.unknown_items, self.unknown_run = self.unknown_items + 1, self.unknown_run + 1
        if self.usually_unknown**self.unknown_run < 1 / c.SURPRISE and not self.has_doubted:
            self.doubting = self.has_doubted = True
