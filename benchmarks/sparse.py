"""What `flock` earns beside `ol-medc` as demand thins out. Nothing is timed.

The city is that of scale.py, at 24 sites. Revenues are given whole, since they can be negative.
"""

import tempfile
from pathlib import Path

from harness import QUICK, figure
from scale import scenario

import edgeflock

SITES, ITEMS = 24, 10_000
DENSITIES = (33,) if QUICK else (10, 33, 100, 333, 1000)
LENGTHS = (3,) if QUICK else (5, 24)


def revenues(density, slots):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "sparse.toml")
        file.write_text(scenario(SITES, ITEMS, slots, SITES * density))
        loaded = edgeflock.load(file, ["run.authenticate=false"])
    totals = edgeflock.run(loaded, engine="inline").summary["policies"]
    return totals["flock"]["revenue"], totals["ol-medc"]["revenue"]


if __name__ == "__main__":
    for slots in LENGTHS:
        for density in DENSITIES:
            ours, theirs = revenues(density, slots)
            figure(f"{slots} slots of {density} requests a site: ol-medc", theirs)
            figure("  flock", ours, at_least=theirs)
