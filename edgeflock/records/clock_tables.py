"""The tables that only a timed run writes: its response times, and each site's and link's totals.

All three leave out the warm-up, and the policies that failed. A link has a row for each direction,
and each site has one for its link from the origin and one for the way back, in the order of
`emulation/clock/links.py`.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edgeflock.emulation.clock.links import bandwidths, ends, link_name
from edgeflock.emulation.clock.totals import ClockTotals, bucket_seconds
from edgeflock.emulation.scorer import PolicyState
from edgeflock.model.arrays import Floats
from edgeflock.model.network import Network
from edgeflock.model.timing import Timing
from edgeflock.model.world import World
from edgeflock.records.sweep import Row, write_table

RESPONSE_TIMES, SITE_TOTALS, LINK_TOTALS = (
    "response_times.csv",
    "site_totals.csv",
    "link_totals.csv",
)
_RESPONSE_COLUMNS = ("policy", "seconds", "requests")
_SITE_COLUMNS = ("policy", "site", "requests", "hits", "hit_ratio", "mean_response_seconds")
_LINK_COLUMNS = ("policy", "source", "target", "bandwidth", "bytes", "busy_seconds", "busy_share")


def write_clock_tables(
    folder: Path, world: World, states: Mapping[str, PolicyState]
) -> dict[str, Any]:
    """Returns what summary.json says of them: each policy's first overloaded link, if any."""
    if not (world.timing and world.timed):
        return {}
    responses: list[Row] = []
    sites: list[Row] = []
    links: list[Row] = []
    overloads = {}
    for label, state in states.items():
        if state.failure or not (state.clock_totals and state.timeline):
            continue
        totals, overloaded_at = state.clock_totals, state.timeline.usage["overloaded_at"]
        responses += ([label, *row] for row in _response_rows(totals))
        sites += ([label, *row] for row in _site_rows(world.network, totals))
        links += (
            [label, *row] for row in _link_rows(world.network, world.timing, totals, overloaded_at)
        )
        if count := int(np.isfinite(overloaded_at).sum()):
            name = link_name(world.network, int(overloaded_at.argmin()))
            overloads[label] = {"links": count, "first": name, "at": float(overloaded_at.min())}
    write_table(folder / RESPONSE_TIMES, _RESPONSE_COLUMNS, responses)
    write_table(folder / SITE_TOTALS, _SITE_COLUMNS, sites)
    write_table(folder / LINK_TOTALS, (*_LINK_COLUMNS, "overloaded_at"), links)
    return {"overloads": overloads}


def _response_rows(totals: ClockTotals) -> Iterator[Row]:
    bucket = np.flatnonzero(totals.histogram)
    return zip(bucket_seconds(bucket).tolist(), totals.histogram[bucket].tolist(), strict=True)


def _site_rows(network: Network, totals: ClockTotals) -> Iterator[Row]:
    asked = np.where(totals.site_requests > 0, totals.site_requests, np.nan)
    counts = (column.astype(int) for column in (totals.site_requests, totals.site_hits))
    columns = *counts, totals.site_hits / asked, totals.site_response_seconds / asked
    return zip(network.names, *(column.tolist() for column in columns), strict=True)


def _link_rows(
    network: Network, timing: Timing, totals: ClockTotals, overloaded_at: Floats
) -> Iterator[Row]:
    # The origin is site -1, and so takes the last name.
    names = np.array([*network.names, None], object)
    bandwidth, busy = bandwidths(network, timing), totals.link_busy_seconds
    columns = (
        *(names[site] for site in ends(network)),
        np.where(np.isinf(bandwidth), np.nan, bandwidth),
        totals.link_bytes.round(),
        busy,
        busy / totals.seconds,
        np.where(np.isinf(overloaded_at), np.nan, overloaded_at),
    )
    return zip(*(column.tolist() for column in columns), strict=True)
