"""Transfers on shared paths, against SimGrid's max-min model."""

import json
import subprocess
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import edgeflock
from support.events import play_states
from support.timed import at_times, timed
from support.worlds import make_world

DEBIANS_PYTHON = "/usr/bin/python3"
SITES, FLOWS, LATENCY_TIME = 9, 150, 0.01
pytestmark = [
    pytest.mark.medium,
    pytest.mark.skipif(
        not list(Path("/usr/lib/python3/dist-packages").glob("simgrid*")),
        reason="python3-simgrid is not installed",
    ),
]


@dataclass
class Fixed(edgeflock.CentralPolicy):
    holder: list

    def place(self, view):
        return {site: np.flatnonzero(np.array(self.holder) == site) for site in range(SITES)}


@pytest.mark.parametrize("seed", range(3))
def test_each_transfer_ends_when_it_does_in_simgrid(seed, tmp_path):
    random = np.random.default_rng(seed)
    tree = nx.Graph((int(random.integers(site)), site) for site in range(1, SITES))
    rates, sizes = random.choice([2e5, 5e5, 1e6], SITES - 1), random.integers(1e4, 1e6, FLOWS)
    holder = random.integers(SITES, size=FLOWS)
    asker = (holder + random.integers(1, SITES, FLOWS)) % SITES
    # The copies are in place by the second slot, and each is asked for once, from another site.
    time = 100 + np.sort(random.uniform(0, 60, FLOWS))
    cover = [[site] for site in range(SITES)]
    world = make_world([1e9] * SITES, list(tree.edges), cover, sizes, latency_limit=SITES)
    world = timed(world, slot=20, latency=LATENCY_TIME, bandwidth=rates)
    workload = at_times(time, asker, np.arange(FLOWS), slot=20)
    _, events = play_states(tmp_path, world, workload, {"fixed": Fixed(holder.tolist())})
    ours = events.filter(action="serve")["response_seconds"].to_numpy()

    one_way = [*tree.edges, *((b, a) for a, b in tree.edges)]
    paths = [
        list(pairwise(nx.shortest_path(tree, *ends))) for ends in zip(holder, asker, strict=True)
    ]
    flows = [
        # SimGrid's links get no latency, by which it would weight the shares.
        {
            "start": at + 2 * len(path) * LATENCY_TIME,
            "size": size,
            "links": list(map(one_way.index, path)),
        }
        for at, size, path in zip(time.tolist(), sizes.tolist(), paths, strict=True)
    ]
    given = json.dumps({"bandwidths": np.tile(rates, 2).tolist(), "flows": flows})
    script = Path(__file__).with_name("simgrid_flows.py")
    done = subprocess.run([DEBIANS_PYTHON, script], input=given, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert ours == pytest.approx(np.array(json.loads(done.stdout)) - time, rel=1e-5)
    assert np.median(ours / (sizes / rates.min())) > 1, "the links were hardly shared"
