"""Builds a scenario from a networkx graph and a data frame, and gets tables back."""

import networkx as nx
import numpy as np
import polars as pl

import edgeflock

random = np.random.default_rng(0)
requests = pl.DataFrame(
    {
        "slot": random.integers(8, size=20_000),
        "user": random.integers(100, size=20_000),
        "item": random.zipf(1.3, size=20_000) % 200,
    }
)
scenario = edgeflock.build(
    network={"sites": nx.cycle_graph(6), "capacity": "5%"},
    workload={"requests": requests},
)
result = edgeflock.run(scenario, ["flock", "ol-medc", "lru"], engine="inline")

print(result.totals.select("policy", "kind", "revenue", "hit_ratio", "messages"))
print(result.slots.pivot("policy", index="slot", values="revenue"))
