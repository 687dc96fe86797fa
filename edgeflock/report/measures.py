"""What each measure is called, what it means, and how its values are written."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from edgeflock.model.units import show_size

Writer = Callable[[float], str]


@dataclass(frozen=True)
class Measure:
    """One measure's name, meaning and number format."""

    key: str
    """Its name in summary.json and in the CSV files."""
    title: str
    meaning: str
    unit: Literal["", "count", "share", "bytes", "seconds"] = ""
    per_request: bool = False
    """Whether it is a mean over requests, so that slots are joined by their weight in requests."""

    def writer(self, values: Iterable[float]) -> Writer:
        """Writes any of `values` in one style, so that a column of them lines up."""
        sizes = sorted(abs(value) for value in values if value and math.isfinite(value))
        largest = max(sizes, default=0)
        if self.unit == "share":
            return lambda value: f"{value:z.1%}"
        if self.unit == "bytes":
            return lambda value: ("-" if value < 0 else "") + show_size(abs(value), in_bytes=True)
        if self.unit == "seconds" and self.per_request and 0 < largest < 0.1:
            return lambda value: f"{1000 * value:z,.{2 if largest >= 1e-3 else 6}f} ms"
        if self.unit == "seconds":
            places = 3 if largest < 100 else 2 if self.per_request else 0
            return lambda value: f"{value:z,.{places}f} s"
        if largest and not 1e-5 <= largest < 1e15:
            return lambda value: f"{value:z.3e}"
        # One policy's huge loss must not round away the differences between the others.
        typical = max(sizes[(len(sizes) - 1) // 2], largest / 100) if sizes else 1000
        digits = math.floor(math.log10(typical)) + 1
        decimals = 0 if self.unit == "count" and largest >= 100 else max(4 - digits, 0)
        if self.unit == "count" and largest == round(largest):
            return lambda value: f"{value:z,.{decimals if value % 1 else 0}f}"
        return lambda value: f"{value:z,.{decimals}f}"


_MEASURES = (
    Measure("revenue", "revenue", "what hits earned, less the cost of moving items"),
    Measure("bill", "bill", "what every transfer cost, from the origin and between sites"),
    Measure("share_of_bound", "of bound", "revenue as a share of the bound", "share"),
    Measure("bill_over_bound", "over bound", "the bill as a multiple of its lower bound"),
    Measure("hit_ratio", "hit ratio", "requests served within the latency limit", "share", True),
    Measure(
        "mean_latency", "mean latency", "over all requests, a miss at the cloud's latency", "", True
    ),
    Measure(
        "mean_response_seconds", "mean response", "from a request to its last byte", "seconds", True
    ),
    Measure("p50_response_seconds", "median response", "half took no longer", "seconds", True),
    Measure("p99_response_seconds", "p99 response", "99% took no longer", "seconds", True),
    Measure("delayed_hits", "delayed hits", "waited for a transfer under way", "count"),
    Measure("expired_copies", "expired copies", "were fetched again at a request", "count"),
    Measure(
        "origin_bytes", "origin traffic", "what the origin sent, for misses and fills", "bytes"
    ),
    Measure(
        "peer_bytes", "peer traffic", "what sites sent each other, for hits and fills", "bytes"
    ),
    Measure("messages", "messages", "sent in order to decide", "count"),
    Measure(
        "message_bytes",
        "message bytes",
        "the size of the messages sent in order to decide",
        "bytes",
    ),
    Measure(
        "decide_seconds", "decision time", "the coordinator's plus the slowest site's", "seconds"
    ),
    Measure(
        "control_seconds",
        "control time",
        "until a slot's last change took effect, summed",
        "seconds",
    ),
    Measure(
        "busiest_node_messages",
        "busiest node's messages",
        "sent and taken in, summed over slots",
        "count",
    ),
    Measure(
        "busiest_node_bytes",
        "busiest node's bytes",
        "of those messages, summed over slots",
        "bytes",
    ),
    Measure("benefit", "benefit", "by how much hits beat the latency limit, summed", "count"),
    Measure("cost", "cost", "of moving items to sites"),
    Measure("requests", "requests", "that users made", "count"),
    Measure("hits", "hits", "requests served within the latency limit", "count"),
    Measure("byte_hit_ratio", "byte hit ratio", "the hit ratio, weighted by size", "share"),
    Measure("local_bytes", "served locally", "bytes from a site that covers the user", "bytes"),
    Measure("peer_served_bytes", "served by peers", "bytes that users got from a peer", "bytes"),
    Measure(
        "origin_served_bytes", "served by origin", "bytes that users got from the origin", "bytes"
    ),
    Measure("lookups", "look-ups", "misses that were looked up at peers", "count"),
    Measure("handovers", "handovers", "requests that found their user at another site", "count"),
    Measure("message_hops", "message hops", "links that messages crossed", "count"),
    Measure("storage_cost", "storage cost", "of holding items"),
    Measure("miss_cost", "miss cost", "the penalty for misses"),
    Measure("latency_excess", "latency excess", "hits' mean distance over its bound, summed"),
    Measure("replicas", "replicas", "copies held, summed over slots", "count"),
    Measure("unserved", "unserved", "requests that a replica could have served", "count"),
    Measure("unreachable", "unreachable", "requests that no replica could serve", "count"),
    Measure("hit_distance", "hit distance", "how far hits travelled, summed", "count"),
    Measure("storage", "storage", "the size held, summed over slots", "bytes"),
    Measure("delay", "delay", "what all users waited", "seconds"),
)
_SIZES: tuple[str, ...] = ("origin_bytes", "peer_bytes", "storage")
_SIZES += ("local_bytes", "peer_served_bytes", "origin_served_bytes")
_SCORES = {
    "traffic": Measure("score", "score", "the bill plus the price of waiting; lower is better"),
    "system-cost": Measure("score", "system cost", "storage, moves and misses; lower is better"),
    "replicas": Measure(
        "score",
        "replica count",
        "copies held plus requests left unserved; lower is better",
        "count",
    ),
    "latency-cost": Measure("score", "hit count", "the score; higher is better", "count"),
    "delay": Measure("score", "mean delay", "seconds that a user waits; lower is better", "", True),
}
_PRICED_SCORES = {
    "traffic": Measure("score", "score", "the bill plus all other prices; lower is better"),
    "revenue": Measure("score", "net revenue", "revenue less the price of messages"),
}
_DECIDING = ("messages", "message_bytes", "decide_seconds")
_HEADLINE = ("revenue", "bill", "share_of_bound", "hit_ratio", "mean_latency", "origin_bytes")
_TRAFFIC_HEADLINE = ("revenue", "byte_hit_ratio", "mean_latency", "origin_bytes", "peer_bytes")


def measures_for(
    objective: str, sizes_in_bytes: bool, only_bill: bool = False, priced: bool = False
) -> dict[str, Measure]:
    """Every measure by its key.

    "score" leads to the measure that equals it, if there is one: `revenue` under that objective,
    and `bill` under `traffic` where latency has no price, which `only_bill` says. Neither
    equals it where messages are `priced`.
    """
    known = {measure.key: measure for measure in _MEASURES}
    for key in () if sizes_in_bytes else _SIZES:
        known[key] = replace(known[key], unit="count")
    if objective in _PRICED_SCORES and priced:
        return {"score": _PRICED_SCORES[objective]} | known
    if objective == "traffic" and only_bill:
        return {"score": known["bill"]} | known
    return {"score": _SCORES.get(objective, known["revenue"])} | known


def headline_for(objective: str, score: Measure) -> list[str]:
    """The keys of the measures in a run's main table, in order."""
    if objective == "traffic":
        return list(
            dict.fromkeys(["bill", "bill_over_bound", score.key, *_TRAFFIC_HEADLINE, *_DECIDING])
        )
    return list(dict.fromkeys([score.key, *_HEADLINE, *_DECIDING]))


def latency_is_free(about: Mapping[str, Any]) -> bool:
    """Whether a run's summary, or a sweep's, has no price on latency or response time anywhere."""
    varied = any(key.startswith("objective") for key in about.get("varied", ()))
    prices = about.get("settings", {}).get("objective", {})
    return not (varied or prices.get("latency_price") or prices.get("response_price"))


def messages_are_priced(about: Mapping[str, Any]) -> bool:
    """Whether a run's summary, or a sweep's, has a price on messages anywhere."""
    stated = about.get("settings", {}).get("objective", {}).get("message_price")
    return bool(stated) or "objective.message_price" in about.get("varied", ())


def plus_minus(mean: float | None, high: float | None, digits: int = 4) -> str:
    """A mean and the top of its interval, to `digits` digits of the larger of mean and half-width.

    >>> plus_minus(12.3456, 12.8)
    '12.35 ± 0.45'
    """
    if mean is None:
        return "-"
    half = None if high is None else high - mean
    scale = max(abs(mean), half or 0)
    decimals = (
        min(max(digits - 1 - math.floor(math.log10(scale)), 0), 9)
        if scale and math.isfinite(scale)
        else 0
    )
    return f"{mean:,.{decimals}f}" + ("" if half is None else f" ± {half:,.{decimals}f}")


def percent(share: float) -> str:
    """A difference in percent, which never reads as none when there is one."""
    return "under 0.01%" if share < 1e-4 else f"{share:,.{2 if share < 0.01 else 1}%}"
