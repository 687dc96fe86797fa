"""Prints, as JSON, the placements and scores of the slot policies on the given scenario files."""

import json
import sys
from hashlib import sha256
from pathlib import Path

import edgeflock

POLICIES = ["flock", "planner", "ol-medc", "dca", "none"]
# Not `origin_bytes`, which the release got wrong where a miss also fills a cache.
MEASURES = "score cost hits byte_hit_ratio mean_latency messages message_bytes"


def results(scenario):
    """For each policy, a digest of its placements, and each measure slot by slot."""
    loaded = edgeflock.load(scenario, ["run.authenticate=false"])
    result = edgeflock.run(loaded, POLICIES, engine="inline")
    found = {}
    for policy in POLICIES:
        changes = result.placements.filter(policy=policy).select("slot", "site", "item", "action")
        slots = result.slots.filter(policy=policy)
        found[policy] = {"placements": sha256(changes.write_csv().encode()).hexdigest()}
        found[policy] |= {name: [round(x, 9) for x in slots[name]] for name in MEASURES.split()}
    return found


if __name__ == "__main__":
    print(json.dumps({Path(file).stem: results(file) for file in sys.argv[1:]}))
