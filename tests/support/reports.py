"""Runs and summaries for the tests of reports, and a way to read a page as a browser would."""

import csv
import json
from dataclasses import dataclass
from html.parser import HTMLParser
from itertools import pairwise

import numpy as np
import polars as pl

import edgeflock

HOSTILE = ("</script><script>alert(1)</script>", "=1+1", "_a $x$ \\input|b", '[red]"q",\n\x1b[2J')


@dataclass
class Overfill(edgeflock.CentralPolicy):
    """Fails in slot 2."""

    def place(self, view):
        return {0: range(len(view.world.items)) if view.slot >= 2 else [0]}


def small_city(*overrides):
    base = ["network.sites=6", "network.users=40", "workload.items=30", "workload.slots=6"]
    base += ["workload.requests=300", "run.authenticate=false", "run.forecaster=last"]
    return edgeflock.load("city", [*base, *overrides])


def access_log(folder):
    """Four hours of a web server's log, with 400 requests for 40 files."""
    random = np.random.default_rng(0)
    lines = (
        f"10.0.0.{random.integers(30)} - - [01/May/2020:0{n // 100}:{n % 100 // 2:02}:00 +0000] "
        f'"GET /{item} HTTP/1.1" 200 {1000 + 50 * item}\n'
        for n, item in enumerate(random.zipf(1.3, 400) % 40)
    )
    (folder / "access.log").write_text("".join(lines))
    return folder / "access.log"


def hostile_run(folder):
    """A run whose scenario, sites, items and policies all have names that could do harm."""
    tables = {
        "sites": [("id", "capacity"), *((name, 3) for name in HOSTILE)],
        "links": [("source", "target"), *pairwise(HOSTILE)],
        "requests": [
            ("slot", "site", "item", "count"),
            *((slot, site, item, 9) for slot in range(3) for site in HOSTILE for item in HOSTILE),
        ],
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    scenario = folder / "<script>$x$.toml"
    scenario.write_text(
        "network = { sites = 'sites.csv', links = 'links.csv' }\n"
        "workload.requests = 'requests.csv'\n"
        "run = { demand = 'observed', authenticate = false }\n"
    )
    policies = dict(zip(HOSTILE, ("mfu", "lru", "ol-medc", "dca"), strict=True))
    return edgeflock.run(scenario, policies, engine="inline", out=folder / "run")


def summary_of(scores, objective="revenue", higher_is_better=True, **changes):
    """`scores` maps "kind label" to a score. The kinds are c, d and p."""
    kinds = {"c": "centralized", "d": "decentralized", "p": "per-request"}
    rest = {"requests": 48_000, "hit_ratio": 0.547, "mean_latency": 19.29, "origin_bytes": 118_962}
    rest |= {"messages": 1888, "message_bytes": 9000, "decide_seconds": 0.38}
    return {
        "scenario": "town",
        "demand": "forecast",
        "objective": objective,
        "higher_is_better": higher_is_better,
        "sites": 2,
        "items": 3,
        "slots": 1,
        "sizes_in_bytes": False,
        "policies": {k[2:]: {"score": v, "revenue": v, **rest} for k, v in scores.items()},
        "kinds": {key[2:]: kinds[key[0]] for key in scores},
        "failures": {},
        "bound": None,
    } | changes


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.texts, self.scripts = [], [], []
        self.feed((folder / "report.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        (self.scripts if self.cdata_elem == "script" else self.texts).append(data)

    @property
    def text(self):
        return " ".join(" ".join(self.texts).split())

    @property
    def site_map(self):
        return json.loads(self.scripts[0])


def crowded_run(folder, changes, sites=3000, slots=2000, policies=12, items=10_000):
    """Writes the folder that a very large run would leave, with made-up figures."""
    random = np.random.default_rng(0)
    labels = [f"policy-{number}" for number in range(policies)]
    summary = summary_of({f"{'cdp'[n % 3]} {label}": 100 + n for n, label in enumerate(labels)})
    summary |= {"format": 1, "sites": sites, "items": items, "slots": slots, "command": None}
    summary |= {"warnings": [], "versions": {}, "settings": {"run": {"seed": 0}, "faults": []}}
    site_ids = pl.Series([f"station-{site}" for site in range(sites)])
    item_ids = pl.Series([f"/videos/{item:012}.mp4" for item in range(items)])
    network = {
        "format": 1,
        "sites": {"id": site_ids.to_list(), "capacity": [200] * sites, "position": None},
        "links": {"source": list(range(1, sites)), "target": [s // 3 for s in range(sites - 1)]},
        "items": {"id": item_ids.to_list(), "size": [1] * items},
        "faults": [],
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    (folder / "network.json").write_text(json.dumps(network))

    slot, policy = np.divmod(np.arange(slots * policies), policies)
    scores = {key: random.random(len(slot)) + policy for key in ("score", "revenue")}
    scores |= {"hit_ratio": random.random(len(slot)), "requests": 1000}
    named = pl.Series(labels)
    pl.DataFrame({"policy": named[policy], "slot": slot, **scores}).write_csv(folder / "slots.csv")
    slot, site = np.divmod(np.arange(0, slots * sites, 23), sites)
    load = {"slot": slot, "site": site_ids[site], "requests": random.integers(1, 9999, len(slot))}
    pl.DataFrame(load).write_csv(folder / "load.csv")
    shape = policies, sites, items
    policy, site, item = np.unravel_index(random.choice(np.prod(shape), changes, False), shape)
    added = {"policy": named[policy], "slot": np.sort(random.integers(slots, size=changes))}
    added |= {"site": site_ids[site], "item": item_ids[item], "action": "add"}
    pl.DataFrame(added).write_csv(folder / "placements.csv")
