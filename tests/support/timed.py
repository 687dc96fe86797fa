"""Timed worlds, and a slow, obvious clock that shares no code with the real one."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import pairwise

import networkx as nx
import numpy as np

from edgeflock.model.arrays import floats, ints
from edgeflock.model.demand import Requests
from edgeflock.model.timing import Timing
from edgeflock.model.world import World
from support.worlds import Listed, random_workload, random_world


def timed(world, slot=10.0, latency=0.0, origin=math.inf, bandwidth=math.inf, ttl=None):
    """`world` with a clock. `bandwidth` and `ttl` are one number, or one for each link or item."""
    network = replace(world.network, bandwidth=np.ones(len(world.network.source)) * bandwidth)
    items = replace(world.items, ttl=None if ttl is None else np.ones(len(world.items)) * ttl)
    return World.of(network, world.cover, items, world.objective, Timing(slot, latency, origin))


def at_times(time, zone, item, slot=10.0, slots=None):
    """A workload from a time for each request. Each zone has one user."""
    time, zone, item = np.broadcast_arrays(floats(time), ints(zone), ints(item))
    number = (time // slot).astype(int)
    requests = Requests(ints(zone), ints(zone), ints(item), np.ones(len(time), int), floats(time))
    return Listed(requests.take(number == n) for n in range(slots or number.max() + 1))


def random_timed(seed, sites=5, items=6, slots=4, rows=25, **prices):
    """A world in which transfers often outlast a slot, and no two paths are equally long."""
    random = np.random.default_rng([seed, 5])
    world = random_world(seed, sites, items, zones=7, most=7, name="traffic", **prices)
    links = len(world.network.source)
    latency, cost = random.uniform(0.3, 1.3, (2, links))
    world = replace(world, network=replace(world.network, latency=latency, cost=cost))
    bandwidth = random.choice([0.3, 1, 4, math.inf], links)
    ttl = random.choice([2, 9, 25, math.inf], items)
    world = timed(
        world, 10.0, random.choice([0.001, 0.03]), random.choice([0.5, 3]), bandwidth, ttl
    )
    listed = random_workload(world, seed, slots, rows).listed
    return world, Listed(
        replace(slot, count=np.ones(rows, int), time=10 * (n + np.sort(random.random(rows))))
        for n, slot in enumerate(listed)
    )


@dataclass(eq=False)
class Transfer:
    item: int
    site: int | None
    source: int | None
    expires: float
    after: "Transfer | None" = None
    path: list = field(default_factory=list)
    start: float = 0.0
    left: float = 0.0
    users: list = field(default_factory=list)
    attached: bool = False
    """Whether a request at its site can wait for it."""


def max_min_rates(paths, bandwidth):
    """Raises all rates together, and stops each when one of its links is full."""
    rates, spare = {}, dict(bandwidth)
    while rising := [flow for flow in paths if flow not in rates]:
        crossing = Counter(link for flow in rising for link in paths[flow])
        link = min(crossing, key=lambda link: spare[link] / crossing[link], default=None)
        rate = math.inf if link is None else spare[link] / crossing[link]
        for flow in rising:
            if rate == math.inf or link in paths[flow]:
                rates[flow] = rate
                for other in paths[flow] if rate < math.inf else ():
                    spare[other] -= rate
    return rates


class SlowClock:
    """Plays the fills and evictions of an untimed run, and works out every rate anew each time."""

    def __init__(self, world, cooperates, shield=None, faults=(), limit_of=None):
        self.limit_of = limit_of
        self.world, self.cooperates, self.shield, self.faults = world, cooperates, shield, faults
        self.now, self.under_way, self.totals = 0.0, [], Counter()
        self.held, self.expires = set(), defaultdict(lambda: -math.inf)
        self.responses, self.link_bytes, self.link_busy = {}, Counter(), Counter()
        self.bandwidth = {("origin", s): world.timing.origin_bandwidth for s in range(world.sites)}
        network = world.network
        for link, ends in enumerate(zip(network.source, network.target, strict=True)):
            self.bandwidth |= {(link, site): network.bandwidth[link] for site in ends}

    def play(self, workload, events):
        sites = {name: n for n, name in enumerate(self.world.network.names)} | {None: None}
        for slot in range(workload.slots):
            self.wait_until(slot * self.world.timing.slot_seconds)
            self.apply_faults(slot)
            empty = [c for c in self.held if self.expires[c] == -math.inf and c[0] not in self.down]
            requests, row, request, ahead = workload.requests(slot), 0, None, []
            for event in events.filter(slot=slot).iter_rows(named=True):
                site, item = sites[event["site"]], self.world.items.names.index(event["item"])
                if event["action"] == "serve":
                    ahead += [(*copy, None) for copy in empty if copy in self.held and not row]
                    while ahead:
                        self.fetch_ahead(*ahead.pop(0))
                    self.wait_until(requests.time[row])
                    request = self.serve(event["request"], requests.zone[row], item)
                    row += 1
                elif event["action"] == "evict":
                    self.held.remove((site, item))
                elif request:
                    self.fill(site, item, request)
                else:
                    self.hold(site, item)
                    ahead.append((site, item, sites[event["source"]]))
        self.wait_until(math.inf)
        return self

    def apply_faults(self, slot):
        active, network = [f for f in self.faults if f.start <= slot < f.end], self.world.network
        self.down = {site for f in active if f.kind == "site-down" for site in f.sites}
        self.quickest, cheapest = nx.Graph(), nx.MultiGraph()
        for graph in (self.quickest, cheapest):
            graph.add_nodes_from(range(self.world.sites))
        for link in np.argsort(-network.latency).tolist():
            a, b = int(network.source[link]), int(network.target[link])
            cut = any(
                (f.kind == "link-down" and link in f.links)
                or (f.kind == "partition" and (a in f.sites) != (b in f.sites))
                for f in active
            )
            if not cut and not {a, b} & self.down:
                self.quickest.add_edge(a, b, latency=network.latency[link], link=link)
                cheapest.add_edge(a, b, cost=network.cost[link])
        self.latency = nx.floyd_warshall(self.quickest, "latency")
        self.cost = nx.floyd_warshall(cheapest, "cost")
        broken = set()
        for transfer in list(self.under_way):
            sender = transfer.source
            cut = sender is not None and self.latency[sender][transfer.site] == math.inf
            if cut or transfer.after in broken or (transfer.path and transfer.site in self.down):
                broken.add(transfer)
                self.restart(transfer)
            elif transfer.path:
                transfer.path = self.path_of(transfer)

    def restart(self, old):
        self.under_way.remove(old)
        if old.attached:
            self.expires[old.site, old.item] = -math.inf
        if old.site not in self.down:
            new = self.begin(old.item, old.site, None, attach=old.attached)
        elif old.users:
            new = self.begin(old.item, None, None)
        else:
            return
        new.users = old.users

    def path_of(self, transfer):
        if transfer.source is None:
            return [("origin", transfer.site)]
        stops = nx.shortest_path(self.quickest, transfer.source, transfer.site, "latency")
        return [(self.quickest[a][b]["link"], b) for a, b in pairwise(stops)]

    def begin(self, item, site, source, further=0, attach=True, billed_to=None):
        world, size, prices = self.world, self.world.items.size[item], self.world.objective
        expires = self.now + world.items.ttl[item] if source is None else self.expires[source, item]
        transfer = Transfer(item, site, source, expires, self.coming(source, item), left=size)
        if source is None:
            far, price = prices.cloud_latency, prices.cloud_cost
        else:
            far = self.latency[source][site]
            price = prices.link_cost * min(self.cost[source][to] for to in billed_to or [site])
        self.totals["origin_bytes" if source is None else "peer_bytes"] += size
        self.totals["bill"] += size * price / prices.size_unit
        transfer.start = self.now + 2 * (far + further) * world.timing.latency_seconds
        if site is None:
            transfer.start += size / world.timing.origin_bandwidth
        else:
            transfer.path, transfer.attached = self.path_of(transfer), attach
        if transfer.attached:
            self.expires[site, item] = expires
        self.under_way.append(transfer)
        return transfer

    def wait_until(self, until):
        while True:
            unsent = [transfer for transfer in self.under_way if transfer.left]
            flowing = {each: each.path for each in unsent if each.start <= self.now}
            rates = max_min_rates(flowing, self.bandwidth)
            ends = {each: self.now + each.left / rates[each] for each in flowing}
            starts = [each.start for each in unsent if each.start > self.now]
            time = min([*ends.values(), *starts, until])
            if time == math.inf:
                return
            for link in {link for path in flowing.values() for link in path}:
                self.link_busy[link] += (time - self.now) * (self.bandwidth[link] < math.inf)
            for each in flowing:
                sent = each.left if ends[each] == time else rates[each] * (time - self.now)
                each.left -= sent
                self.link_bytes.update(dict.fromkeys(each.path, sent))
            self.now = time
            # A transfer comes later in the list than the one that it passes on.
            for each in list(self.under_way):
                if not each.left and each.after not in self.under_way:
                    self.under_way.remove(each)
                    self.responses |= {number: time - asked for number, asked in each.users}
            if time == until and time not in (*ends.values(), *starts):
                return

    def coming(self, site, item):
        return next(
            (t for t in self.under_way if (t.site, t.item) == (site, item) and t.attached), None
        )

    def can_serve(self, site, item):
        ready = (site, item) in self.held and not self.coming(site, item)
        return ready and self.now < self.expires[site, item]

    def serve(self, number, zone, item):
        """Returns the item, the sites that its bytes pass, and the source if it covers the user."""
        cover = [site for site in self.world.cover.columns(zone).tolist() if site not in self.down]
        site, via = cover[0] if cover else None, None
        self.totals["requests"] += 1
        if transfer := self.coming(site, item):
            self.totals.update(hits=1, delayed_hits=1)
            transfer.users.append((number, self.now))
            return item, [], None
        far = {
            other: min((self.latency[other][own] for own in cover), default=math.inf)
            for other in range(self.world.sites)
            if self.can_serve(other, item)
        }
        limit = self.world.items.latency_limit[item] if self.cooperates else -1
        limit = min(limit, self.limit_of(site)) if self.limit_of and cover else limit
        near = [own for own in cover if own in far] or sorted(
            (other for other in far if far[other] <= limit), key=far.get
        )
        source = near[0] if near else None
        routed = site not in (None, self.shield) and self.shield is not None
        if source is None and routed and self.latency[site][self.shield] < math.inf:
            via = self.shield
            if via in far or self.coming(via, item):
                self.totals["delayed_hits"] += via not in far
                source, via = via, None
        self.totals["hits"] += source is not None
        passed = [stop for stop in (site, via) if stop not in (None, source)]
        stale = [stop for stop in passed if (stop, item) in self.held]
        self.totals["expired_copies"] += sum(self.expires[s, item] > -math.inf for s in stale)
        if source in cover and near:
            self.responses[number] = 0.0
        elif via is not None:
            self.begin(item, via, None, further=self.latency[via][site])
            relayed = self.begin(item, site, via, further=self.world.objective.cloud_latency)
            relayed.users.append((number, self.now))
        elif source is None or self.latency[source][site] < math.inf:
            self.begin(item, site, source).users.append((number, self.now))
        else:
            linked = next(own for own in cover if self.latency[source][own] < math.inf)
            transfer = self.begin(item, linked, source, attach=False, billed_to=cover)
            transfer.users.append((number, self.now))
        for stop in stale:
            self.fill(stop, item, (item, passed, source))
        return item, passed, source

    def hold(self, site, item):
        self.held.add((site, item))
        if not self.coming(site, item):
            self.expires[site, item] = -math.inf

    def fill(self, site, item, request):
        self.hold(site, item)
        asked, passed, source = request
        if self.coming(site, item):
            return
        if item != asked or site not in passed:
            source = self.cheapest(site, item)
        elif self.latency[source][site] == math.inf:
            source = None
        self.begin(item, site, source)

    def fetch_ahead(self, site, item, source):
        if not self.coming(site, item):
            if source is not None and self.expires[source, item] <= self.now:
                source = self.cheapest(site, item)
            self.begin(item, site, source)

    def cheapest(self, site, item):
        prices = self.world.objective
        sellers = [
            other
            for other in range(self.world.sites)
            if other != site
            and (other, item) in self.held
            and self.now < self.expires[other, item]
            and self.cost[other][site] * prices.link_cost < prices.cloud_cost
        ]
        return min(sellers, key=lambda other: self.cost[other][site], default=None)
