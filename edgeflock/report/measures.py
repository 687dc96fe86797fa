"""What each measure is called, what it means, and how its values are written."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

from edgeflock.scenario.keys.units import show_size

Writer = Callable[[float], str]


@dataclass(frozen=True)
class Measure:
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
        if self.unit == "seconds":
            return lambda value: f"{value:z,.{3 if largest < 100 else 0}f} s"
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
    Measure("share_of_bound", "of bound", "revenue as a share of the bound", "share"),
    Measure("hit_ratio", "hit ratio", "requests served within the latency limit", "share", True),
    Measure("mean_latency", "mean latency", "over all requests, a miss at the cloud's latency"),
    Measure(
        "origin_bytes", "origin traffic", "what the origin sent, for misses and fills", "bytes"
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
    Measure("benefit", "benefit", "by how much hits beat the latency limit, summed", "count"),
    Measure("cost", "cost", "of moving items to sites"),
    Measure("requests", "requests", "that users made", "count"),
    Measure("hits", "hits", "requests served within the latency limit", "count"),
    Measure("byte_hit_ratio", "byte hit ratio", "the hit ratio, weighted by size", "share"),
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
_SCORES = {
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
HEADLINE = (
    "revenue",
    "share_of_bound",
    "hit_ratio",
    "mean_latency",
    "origin_bytes",
    "messages",
    "message_bytes",
    "decide_seconds",
)


def measures_for(objective: str, sizes_in_bytes: bool) -> dict[str, Measure]:
    """Every measure by its key. Under `revenue`, "score" leads to the measure `revenue`."""
    known = {measure.key: measure for measure in _MEASURES}
    for key in () if sizes_in_bytes else ("origin_bytes", "storage"):
        known[key] = replace(known[key], unit="count")
    return {"score": _SCORES.get(objective, known["revenue"])} | known


def percent(share: float) -> str:
    """A difference in percent, which never reads as none when there is one."""
    return "under 0.01%" if share < 1e-4 else f"{share:,.{2 if share < 0.01 else 1}%}"
