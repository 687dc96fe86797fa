"""Prints, as JSON, the placements and scores on a scenario: results.py FILE POLICY..."""

import json
import sys
from hashlib import sha256

import edgeflock

MEASURES = "score cost hits byte_hit_ratio mean_latency messages message_bytes origin_bytes"


def results(scenario, policies):
    """For each policy, a digest of its placements, and each measure slot by slot."""
    loaded = edgeflock.load(scenario, ["run.authenticate=false"])
    result = edgeflock.run(loaded, policies, engine="inline")
    found = {}
    for policy in policies:
        changes = result.placements.filter(policy=policy).select("slot", "site", "item", "action")
        slots = result.slots.filter(policy=policy)
        found[policy] = {"placements": sha256(changes.write_csv().encode()).hexdigest()}
        found[policy] |= {name: [round(x, 9) for x in slots[name]] for name in MEASURES.split()}
    return found


if __name__ == "__main__":
    print(json.dumps(results(sys.argv[1], sys.argv[2:])))
