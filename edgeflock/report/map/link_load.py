"""What a timed run's links carried, and how its sites fared, for the map."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.units import show_seconds
from edgeflock.records.clock_tables import LINK_TOTALS, SITE_TOTALS
from edgeflock.records.result import read_table

IDLE, BUSY = "#c5ccd4", "#c1272d"


@dataclass(frozen=True)
class LinkLoad:
    """One policy's totals. The links are those that are drawn, then each site's from the origin."""

    volume: Floats
    """The bytes of both directions."""
    busy: Floats
    """The share of the time in which the busier direction was in use."""
    sites: pl.DataFrame

    def for_script(self, most_bytes: float) -> dict[str, Any]:
        from_origin = self.busy[-len(self.sites) :].tolist()
        fared = self.sites.select("hit_ratio", "mean_response_seconds").rows()
        return {
            "weight": weight_of(self.volume, most_bytes).round(2).tolist(),
            "busy": (100 * self.busy).round().astype(int).tolist(),
            "sites": [
                f"Over the run: hit ratio {hits:.1%}, mean response {show_seconds(waited)}, link "
                f"from the origin {busy:.0%} busy"
                if hits is not None
                else ""
                for (hits, waited), busy in zip(fared, from_origin, strict=True)
            ],
        }


def weight_of(volume: Floats, most_bytes: float) -> Floats:
    """From 0 to 1, for a line's width."""
    return np.sqrt(volume / (most_bytes or 1))


def read_link_loads(folder: Path, links: int, drawn: Ints) -> dict[str, LinkLoad]:
    """By policy; none for an untimed run. `drawn` are the numbers of some of the `links`."""
    if not (folder / LINK_TOTALS).is_file():
        return {}
    totals, sites = (
        read_table((folder / name).read_bytes()) for name in (LINK_TOTALS, SITE_TOTALS)
    )
    loads = {}
    for (label,), rows in totals.partition_by("policy", as_dict=True).items():
        own_sites = sites.filter(policy=label)
        one_way = np.append(drawn, 2 * links + np.arange(len(own_sites)))
        other_way = np.append(links + drawn, one_way[len(drawn) :] + len(own_sites))
        volume, busy = (rows[name].to_numpy() for name in ("bytes", "busy_share"))
        loads[label] = LinkLoad(
            volume[one_way] + volume[other_way],
            np.maximum(busy[one_way], busy[other_way]),
            own_sites,
        )
    return loads
