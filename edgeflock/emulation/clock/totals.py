"""Adds up what the clock finds: response times, and the totals of each site and link.

Response times go into a histogram whose buckets are each 1% wider than the last. Histograms add up
over slots in constant memory, and a percentile read from the middle of its bucket is right within
half a percent. A response counts in the slot in which it ends, unless its request was made in the
warm-up and that slot is not.
"""

import math
from dataclasses import dataclass

import numpy as np

from edgeflock.emulation.clock.timed_replay import Action
from edgeflock.emulation.clock.timeline import SlotTimes
from edgeflock.model.arrays import Floats, Ints, floats

PERCENTILES = {"p50_response_seconds": 0.5, "p99_response_seconds": 0.99}
_GROWTH = 1.01
# Bucket 0 holds what is quicker than this, and stands for no wait at all.
_SHORTEST, _LONGEST = 1e-12, 1e9
_BUCKETS = math.ceil(math.log(_LONGEST / _SHORTEST, _GROWTH)) + 1


def histogram_of(seconds: Floats) -> Ints:
    waited = seconds[seconds >= _SHORTEST]
    bucket = np.log(waited / _SHORTEST) / math.log(_GROWTH) + 1
    counts = np.bincount(np.minimum(bucket.astype(np.int64), _BUCKETS - 1), minlength=_BUCKETS)
    counts[0] = len(seconds) - len(waited)
    return counts


def bucket_seconds(bucket: Ints) -> Floats:
    """The response time that each bucket stands for."""
    return np.where(bucket > 0, _SHORTEST * _GROWTH ** (bucket - 0.5), 0.0)


def percentiles(histogram: Ints) -> dict[str, float]:
    """Each is the least response time that its share of the requests did not exceed."""
    rank = np.ceil(np.round(np.array(list(PERCENTILES.values())) * histogram.sum(), 6))
    seconds = bucket_seconds(histogram.cumsum().searchsorted(rank))
    return dict(zip(PERCENTILES, seconds.tolist(), strict=True))


@dataclass
class ClockTotals:
    """One slot's figures, or their sum over a run."""

    histogram: Ints
    site_requests: Floats
    site_hits: Floats
    site_response_seconds: Floats
    link_bytes: Floats
    link_busy_seconds: Floats
    seconds: float
    response_seconds: float
    delayed_hits: int
    expired_copies: int

    @classmethod
    def zero(cls, sites: int, links: int) -> "ClockTotals":
        requests, hits, waited = np.zeros((3, sites))
        volume, busy = np.zeros((2, links))
        return cls(np.zeros(_BUCKETS, np.int64), requests, hits, waited, volume, busy, 0, 0, 0, 0)

    @classmethod
    def of(cls, times: SlotTimes, site: Ints, earned: Floats, first_slot: int) -> "ClockTotals":
        """`site` has each request's. Late answers count if asked for from `first_slot` on."""
        late = times.answered_late[times.answered_late["slot"] >= first_slot]
        answered = ~np.isnan(times.response_seconds)
        seconds = np.append(times.response_seconds[answered], late["seconds"])
        site = np.append(site[answered], late["site"])
        return cls(
            histogram_of(seconds),
            earned[:, 0],
            earned[:, 1],
            floats(np.bincount(site + 1, seconds, len(earned) + 1)[1:]),
            times.link_bytes,
            times.link_busy_seconds,
            times.seconds,
            float(seconds.sum()),
            int(times.delayed.sum()),
            int((times.changes["action"] == Action.REFRESH).sum()),
        )

    def __add__(self, other: "ClockTotals") -> "ClockTotals":
        return ClockTotals(*(value + getattr(other, name) for name, value in vars(self).items()))

    def measures(self, expiry_only: bool) -> dict[str, float]:
        if expiry_only:
            return {"expired_copies": self.expired_copies}
        return {
            "mean_response_seconds": self.response_seconds / (int(self.histogram.sum()) or 1),
            **percentiles(self.histogram),
            "delayed_hits": self.delayed_hits,
            "expired_copies": self.expired_copies,
        }
