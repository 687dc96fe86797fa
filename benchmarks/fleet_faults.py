"""200 seeded runs of random kills, partitions and purges, among four sites under load.

python benchmarks/fleet_faults.py [--quick] [FIRST_SEED LAST_SEED]

It needs the right to make network namespaces. `tests/support/chaos.py` says what a run is.
"""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import QUICK, figure

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import chaos
from support.hosts import why_not

FLEETS = 1 if QUICK else 4
"""They run side by side, since a run mostly waits for timeouts."""


def report(seed, faults):
    print(f"seed {seed}: {faults or 'no fault'}", file=sys.stderr, flush=True)


def play(seeds):
    with tempfile.TemporaryDirectory() as folder:
        return chaos.play(Path(folder), seeds, report)


if why := why_not():
    print(f"skipped: {why}")
    sys.exit(0)
first, last = [int(word) for word in sys.argv[1:] if word.isdecimal()] or (0, 1 if QUICK else 199)
shares = [seeds for at in range(FLEETS) if (seeds := range(first + at, last + 1, FLEETS))]
with ThreadPoolExecutor(FLEETS) as pool:
    results = list(pool.map(play, shares))
faults = [fault for _, found in results for fault in found]
figure("runs", last + 1 - first)
for name, kinds in {
    "kills": ["kill"],
    "partitions": ["part"],
    "purges": ["purge"],
    "bodies checked": ["local", "peer", "origin"],
    "bodies from a peer": ["peer"],
    "bodies cut short, of a version that the origin no longer had": ["cut"],
}.items():
    figure(name, sum(counts[kind] for counts, _ in results for kind in kinds))
for name, kind in {
    "wrong bodies, or purged ones from a site that had caught up": "wrong",
    "failed requests to a site that was running": "failed",
    "errors that the sites reported": "error",
}.items():
    figure(name, sum(fault[1] == kind for fault in faults), at_most=0)
for fault in faults[:20]:
    print(*fault)
sys.exit(bool(faults))
