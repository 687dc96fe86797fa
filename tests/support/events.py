"""A slow, obvious replay of events.parquet, which shares no code with the referee."""

import math
from collections import Counter, defaultdict
from functools import lru_cache
from itertools import groupby

import networkx as nx
import polars as pl

from edgeflock.emulation.slots import SlotLoop
from edgeflock.records.events import EventLog
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan


def play_with_events(*arguments, **plan):
    """Each policy's sums, and the events as a table."""
    states, events = play_states(*arguments, **plan)
    return {label: state.sums for label, state in states.items()}, events


def play_states(folder, world, workload, policies, engine=None, **plan):
    """Each policy's last state, and the events as a table."""
    engine = engine or InlineEngine()
    loop = SlotLoop(Plan(world, policies, authenticate=False, **plan), workload, engine)
    log = EventLog(folder, world, list(policies))
    log.cut_to(0)
    loop.scorer.on_events = log.add
    try:
        loop.start()
        for _ in range(workload.slots):
            loop.play()
    finally:
        engine.stop()
    states = dict(zip(policies, loop.policy_states, strict=True))
    failures = {label: state.failure for label, state in states.items() if state.failure}
    assert not failures, failures
    log.write_parquet()
    return states, pl.read_parquet(folder / "events.parquet")


@lru_cache(maxsize=8)
def network_in(slot, world, faults):
    """The sites that are down, and the latency and the cost between all sites."""
    network, active = world.network, [f for f in faults if f.start <= slot < f.end]
    down = {site for f in active if f.kind == "site-down" for site in f.sites}
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(world.sites))
    for link, (a, b) in enumerate(zip(network.source, network.target, strict=True)):
        cut = any(
            (f.kind == "link-down" and link in f.links)
            or (f.kind == "partition" and (a in f.sites) != (b in f.sites))
            for f in active
        )
        if not cut and not {a, b} & down:
            graph.add_edge(a, b, latency=network.latency[link], cost=network.cost[link])
    return down, *(nx.floyd_warshall_numpy(graph, weight=key) for key in ("latency", "cost"))


def totals_from_events(events, world, workload, faults, cooperates, warmup=0, limit_of=None):
    """Checks each of one policy's events against the rules, and adds them up."""
    prices, size = world.objective, world.items.size
    site_of = {name: n for n, name in enumerate(world.network.names)} | {None: None}
    item_of = {name: n for n, name in enumerate(world.items.names)}
    asked = [
        (slot, zone, item)
        for slot in range(workload.slots)
        for batch in [workload.requests(slot)]
        for zone, item in zip(
            batch.zone.repeat(batch.count), batch.item.repeat(batch.count), strict=True
        )
    ]
    networks = [network_in(slot, world, faults) for slot in range(workload.slots)]
    held, totals, numbers = defaultdict(set), Counter(), []

    for number, rows in groupby(events.iter_rows(named=True), lambda row: row["request"]):
        numbers.append(number)
        slot, zone, wanted = asked[number]
        down, latency, cost = networks[slot]
        cover = [site for site in world.cover.columns(zone) if site not in down]
        sums, request = Counter(), None

        def pay(item, path=None, sums=sums):
            """From the origin, or over links of the cost `path`."""
            sums["origin_bytes" if path is None else "peer_bytes"] += size[item]
            price = prices.cloud_cost if path is None else prices.link_cost * path
            sums["bill"] += price * size[item] / prices.size_unit

        for row in rows:
            site, source, via = (site_of[row[key]] for key in ("site", "source", "via"))
            item = item_of[row["item"]]
            assert source is None or (item in held[source] and source not in down)
            if row["action"] == "evict":
                held[site].remove(item)
            elif row["action"] == "fill":
                assert item not in held[site] and site not in down
                held[site].add(item)
                assert sum(size[i] for i in held[site]) <= world.network.capacity[site] + 1e-9
                if not (request and item == wanted and site in request and source == request[2]):
                    pay(item, None if source is None else cost[source][site])
                elif source in cover:
                    pay(item, cost[source][site])
            else:
                assert (request, site, item) == (None, cover[0] if cover else None, wanted)
                request = site, via, source
                far = {s: min((latency[c][s] for c in cover), default=math.inf) for s in held}
                limit = world.items.latency_limit[item] if cooperates else -1
                limit = min(limit, limit_of(site)) if limit_of and cover else limit
                near = [s for s in cover if item in held[s]] or sorted(
                    (s for s in far if item in held[s] and far[s] <= limit),
                    key=lambda s, far=far: (far[s], s),
                )
                sums["requests"] += 1
                sums["hits"] += source is not None
                if near:
                    assert (source, via) == (near[0], None)
                    sums["latency"] += far[source]
                    if source not in cover:
                        to_any = min(cost[source][c] for c in cover)
                        pay(item, to_any if cost[source][site] == math.inf else cost[source][site])
                    continue
                if (through := via if source is None else source) is not None:
                    assert source is not None or item not in held[via]
                    sums["latency"] += latency[site][through]
                    pay(item, cost[site][through])
                if source is None:
                    sums["latency"] += prices.cloud_latency
                    pay(item)
        assert request
        if slot >= warmup:
            totals.update(sums)
    assert numbers == list(range(len(asked)))
    return totals
