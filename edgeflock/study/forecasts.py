"""Compares forecasters on a workload, apart from any policy.

Each site gets a request log and a copy of each forecaster, without agents or an engine. In each
slot the forecasters exchange messages and predict, the predictions are scored against the requests
that arrive, and only then are those requests logged.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeflock.agents.forecast.base import Forecaster, shared_by
from edgeflock.agents.forecast.sparse import ItemCounts
from edgeflock.agents.log import RequestLog
from edgeflock.agents.neighbourhood import Neighbourhood
from edgeflock.agents.task import describe
from edgeflock.model.arrays import Ints, Rows
from edgeflock.model.demand import Demand, Requests, Workload
from edgeflock.model.errors import InputError, RunError
from edgeflock.model.kernel import work_clock
from edgeflock.model.printable import printable
from edgeflock.model.world import World
from edgeflock.protocol.message import Bounds, Message, decode, encode

TOP = 0.05
"""The part of the catalogue that a forecast is asked to pick."""
WARM_UP = 50
"""A site is scored once it has seen this many requests."""
PERFECT = "perfect knowledge"


class Accuracy(NamedTuple):
    top_share: float
    """The share of requests that fell on their site's forecast of the top items."""
    error: float
    """√(Σ (forecast − count)² / Σ count²) over slots, zones and items. No forecast scores 1."""
    scale: float
    """Requests forecast for each that came, over the items that were forecast. 1 is unbiased."""
    message_bytes: int
    seconds: float


@dataclass
class _Sums:
    requests: float = 0.0
    on_top: float = 0.0
    forecast: float = 0.0
    on_forecast: float = 0.0
    squared_error: float = 0.0
    squared_count: float = 0.0
    message_bytes: int = 0
    seconds: float = 0.0

    def add(self, forecast: Demand, came: Demand, top: int) -> None:
        self.requests += came.count.sum()
        expected, asked = (
            ItemCounts.of(forecast.item, forecast.count),
            ItemCounts.of(came.item, came.count),
        )
        self.on_top += asked.at(_top_items(expected, top)).sum()
        self.forecast += expected.count.sum()
        self.on_forecast += asked.at(expected.item).sum()
        # (f − c)² = 2f² + 2c² − (f + c)², and demands can be added.
        apart = np.square(forecast.count).sum() + np.square(came.count).sum()
        self.squared_error += 2 * apart - np.square(Demand.total((forecast, came)).count).sum()
        self.squared_count += np.square(came.count).sum()

    def accuracy(self) -> Accuracy:
        return Accuracy(
            float(self.on_top / self.requests),
            float(np.sqrt(max(self.squared_error, 0) / self.squared_count)),
            float(self.forecast / max(self.on_forecast, 1)),
            self.message_bytes,
            self.seconds,
        )


def top_count(world: World) -> int:
    return max(int(TOP * len(world.items)), 1)


def compare(
    world: World,
    workload: Workload,
    forecasters: Mapping[str, Forecaster],
    log: RequestLog | None = None,
    scored: Collection[int] | None = None,
    on_slot: Callable[[int], object] = lambda done: None,
) -> dict[str, Accuracy]:
    """Runs a copy of each forecaster at every site, with no faults, and scores the `scored` sites.

    The last entry, `PERFECT`, is for a forecast that knows the slot's requests.
    """
    top = top_count(world)
    # A forecast leaves out what no cache has room for, which must not cut into the top items.
    room = top * float(np.mean(world.items.size))
    world = world.with_capacity(np.maximum(world.network.capacity, room))
    sites = [Neighbourhood(world, site) for site in range(world.sites)]
    logs = [deepcopy(log or RequestLog()) for _ in sites]
    copies = {label: [deepcopy(pattern) for _ in sites] for label, pattern in forecasters.items()}
    sums = {label: _Sums() for label in (*forecasters, PERFECT)}
    seen = np.zeros(world.sites)

    for slot in range(workload.slots):
        arrivals = _by_site(world, workload.requests(slot))
        came = {
            site: Demand.of(requests.zone, requests.item, requests.count)
            for site, requests in enumerate(arrivals)
            if seen[site] >= WARM_UP and (scored is None or site in scored)
        }
        bounds = Bounds(world.sites, world.zones, len(world.items))
        for label, own in copies.items():
            try:
                forecasts = _forecast(own, logs, sites, sums[label], bounds)
            except Exception as error:
                why = f"forecaster {label!r} failed in slot {slot}: {describe(error)}"
                raise RunError(printable(why)) from error
            for site, demand in came.items():
                sums[label].add(forecasts[site], demand, top)
        for demand in came.values():
            sums[PERFECT].add(demand, demand, top)
        for site, requests in enumerate(arrivals):
            users, user = np.unique(requests.user, return_inverse=True)
            keys = [b"%d" % number for number in users.tolist()]
            logs[site].record(
                slot, keys, Requests(user, requests.zone, requests.item, requests.count)
            )
            seen[site] += requests.count.sum()
        on_slot(slot + 1)

    if not sums[PERFECT].requests:
        raise InputError(
            f"there is nothing to score: no site has requests in a slot after its first {WARM_UP}. "
            "Give the scenario more slots or requests, or fewer sites."
        )
    return {label: total.accuracy() for label, total in sums.items()}


def _forecast(
    forecasters: list[Forecaster],
    logs: list[RequestLog],
    sites: list[Neighbourhood],
    sums: _Sums,
    bounds: Bounds,
) -> list[Demand]:
    began = work_clock()
    pooled: defaultdict[int, dict[int, Message]] = defaultdict(dict)
    for forecaster, log, site in zip(forecasters, logs, sites, strict=True):
        if shared := shared_by(forecaster, log, site):
            partners, data = shared[0].tolist(), encode(shared[1])
            sums.message_bytes += len(data) * len(partners)
            # As in a run, receivers get a copy: the sender may go on to change its own arrays.
            received = decode(data, bounds)
            for partner in partners:
                pooled[partner][site.site] = received
    forecasts = [
        forecaster.predict(log, pooled[site.site], site)
        for forecaster, log, site in zip(forecasters, logs, sites, strict=True)
    ]
    sums.seconds += work_clock() - began
    for site, forecast in zip(sites, forecasts, strict=True):
        site.check(forecast)
    return forecasts


def _by_site(world: World, requests: Requests) -> list[Requests]:
    """The requests that arrive at each site. Those that no site covers come before the first."""
    arrival_site = world.homes()[requests.zone]
    rows = Rows.of(world.sites + 1, arrival_site + 1, np.arange(len(requests)))
    return [requests.take(rows.columns(site + 1)) for site in range(world.sites)]


def _top_items(expected: ItemCounts, top: int) -> Ints:
    """Ties go to the earlier item, also among those that are not forecast at all."""
    ranked = expected.item[np.argsort(-expected.count, kind="stable")]
    return np.append(ranked, (expected.at(np.arange(top)) == 0).nonzero()[0])[:top]
