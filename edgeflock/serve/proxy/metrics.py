"""A site's figures, for Prometheus. None names a user or an item."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from edgeflock.serve.proxy.disk.store import Store

_SOURCES = ("local", "peer", "origin")
_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Timings:
    """A histogram of seconds. It takes no lock, as prometheus_client's would at every hit."""

    def __init__(self) -> None:
        self.counts = [0] * (len(_BOUNDS) + 1)
        self.total = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(_BOUNDS, seconds)] += 1
        self.total += seconds


class OriginFigures:
    """How each server of the origins has answered."""

    def __init__(self) -> None:
        self.statuses = Counter[tuple[str, str]]()
        self.seconds = defaultdict[str, Timings](Timings)
        self.up: dict[str, bool] = {}

    def collect(self) -> Iterator[Metric]:
        statuses = CounterMetricFamily(
            "edgeflock_origin_responses", "Requests to origins", labels=["origin", "status"]
        )
        for labels, count in sorted(self.statuses.items()):
            statuses.add_metric(labels, count)
        up = GaugeMetricFamily("edgeflock_origin_up", "Whether it last answered", labels=["origin"])
        for name, answered in sorted(self.up.items()):
            up.add_metric([name], answered)
        yield from (statuses, up)
        yield _histogram("origin_seconds", "Time to an origin's headers", "origin", self.seconds)


@dataclass
class Metrics(Collector):
    """The counters that a proxy and its planner add to, and the store's gauges."""

    store: Store
    fetched: Counter[str]
    requests: Counter[str] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)
    slots: Counter[str] = field(default_factory=Counter)
    statuses: Counter[int] = field(default_factory=Counter)
    seconds: defaultdict[str, Timings] = field(default_factory=lambda: defaultdict(Timings))
    origins: OriginFigures = field(default_factory=OriginFigures)
    more: list[Callable[[], Iterator[Metric]]] = field(default_factory=list)
    """Other parts of the site add theirs here."""
    sessions: int = 0
    planning_seconds: float = 0.0
    message_bytes: int = 0

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield _histogram("response_seconds", "Time to the last byte", "source", self.seconds)
        for collect in (self.origins.collect, *self.more):
            yield from collect()
        statuses = Counter({str(status): count for status, count in self.statuses.items()})
        for name, about, label, counts, always in (
            ("requests", "Requests answered", "source", self.requests, _SOURCES),
            ("sent_bytes", "Bytes sent to users", "source", self.sent, _SOURCES),
            ("fetched_bytes", "Bytes taken in", "source", self.fetched, _SOURCES[1:]),
            ("responses", "Responses to users", "status", statuses, ()),
            ("refused", "Requests refused or failed", "status", self.refused, ()),
            ("slots", "Slots planned", "outcome", self.slots, ("planned", "failed")),
        ):
            family = CounterMetricFamily(f"edgeflock_{name}", about, labels=[label])
            for value in sorted({*always, *counts}):
                family.add_metric([value], counts[value])
            yield family
        for name, about, total in (
            ("sessions", "Sessions opened", self.sessions),
            ("planning_seconds", "Processor time of forecasts and policy", self.planning_seconds),
            ("message_bytes", "Bytes of the policy's messages", self.message_bytes),
        ):
            yield CounterMetricFamily(f"edgeflock_{name}", about, total)
        store = self.store
        for name, about, level in (
            ("capacity_bytes", "The store's capacity", store.capacity),
            ("stored_bytes", "Bytes in the store", store.used),
            ("stored_items", "Items in the store", len(store.entries)),
            ("placed_items", "Items that the policy wants here", len(store.placed)),
            ("missing_items", "Placed items not yet stored", len(store.missing())),
        ):
            yield GaugeMetricFamily(f"edgeflock_{name}", about, level)


def _histogram(name: str, about: str, label: str, timings: Mapping[str, Timings]) -> Metric:
    family = HistogramMetricFamily(f"edgeflock_{name}", about, labels=[label])
    bounds = [*(str(float(bound)) for bound in _BOUNDS), "+Inf"]
    for value, each in sorted(timings.items()):
        family.add_metric(
            [value], list(zip(bounds, accumulate(each.counts), strict=True)), each.total
        )
    return family
