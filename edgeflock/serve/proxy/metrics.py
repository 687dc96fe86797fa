"""A site's figures, for Prometheus. None names a user or an item."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgeflock.serve.proxy.disk.store import Store

_SOURCES = ("local", "peer", "origin")


@dataclass
class Metrics(Collector):
    """The counters that a proxy and its actor add to, and the store's gauges."""

    store: Store
    fetched: Counter[str]
    requests: Counter[str] = field(default_factory=Counter)
    sent: Counter[str] = field(default_factory=Counter)
    refused: Counter[str] = field(default_factory=Counter)
    slots: Counter[str] = field(default_factory=Counter)
    sessions: int = 0
    planning_seconds: float = 0.0
    message_bytes: int = 0

    def render(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        for name, about, label, counts, always in (
            ("requests", "Requests answered", "source", self.requests, _SOURCES),
            ("sent_bytes", "Bytes sent to users", "source", self.sent, _SOURCES),
            ("fetched_bytes", "Bytes taken in", "source", self.fetched, _SOURCES[1:]),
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
