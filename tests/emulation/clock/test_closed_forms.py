"""The clock, against three results of queueing theory."""

import numpy as np
import pytest

from edgeflock.study.registry import policy_from
from support.runs import last_state
from support.timed import at_times, timed
from support.worlds import make_world

REQUESTS = 200_000


def poisson_times(rate):
    return np.random.default_rng(0).exponential(1 / rate, REQUESTS).cumsum()


def one_site(capacity, sizes, **clock):
    return timed(make_world([capacity], [], [[0]], sizes, cloud_latency=1), slot=20_000.0, **clock)


@pytest.mark.parametrize("load", [0.3, 0.6])
@pytest.mark.parametrize("spread", [0, 1])
def test_one_link_is_a_processor_sharing_queue(load, spread):
    """Whatever the sizes, the mean response is the mean service time over 1 - load."""
    sizes = np.random.default_rng(1).lognormal(0, spread, REQUESTS)
    world = one_site(0, 50 * sizes / sizes.mean(), origin=100)
    workload = at_times(poisson_times(load / 0.5), 0, np.arange(REQUESTS), 20_000.0)
    state = last_state(world, workload, policy_from("lru"))
    assert state.totals(world)["mean_response_seconds"] == pytest.approx(0.5 / (1 - load), rel=0.03)
    clock = state.clock_totals
    assert clock.link_busy_seconds[0] == pytest.approx(0.5 * REQUESTS)


@pytest.mark.parametrize("ttl", [0.1, 2.0])
def test_a_copy_with_a_lifetime_serves_its_share(ttl):
    """Each fetch is followed by rate × ttl hits."""
    world = one_site(1, [1], ttl=ttl)
    state = last_state(world, at_times(poisson_times(3), 0, 0, 20_000.0), policy_from("lru"))
    totals = state.totals(world)
    assert totals["hit_ratio"] == pytest.approx(3 * ttl / (1 + 3 * ttl), rel=0.01)
    assert totals["expired_copies"] == totals["origin_bytes"] - 1


@pytest.mark.parametrize("fetch", [0.2, 1.5])
def test_each_fetch_gathers_delayed_hits(fetch):
    """Rate × its duration of them, which wait half as long on average."""
    world = one_site(0, [100], origin=200 / fetch, latency=fetch / 4)
    state = last_state(world, at_times(poisson_times(3), 0, 0, 20_000.0), policy_from("lru"))
    totals, each = state.totals(world), 3 * fetch
    assert totals["delayed_hits"] / (totals["origin_bytes"] / 100) == pytest.approx(each, rel=0.015)
    waited = fetch * (1 + each / 2) / (1 + each)
    assert totals["mean_response_seconds"] == pytest.approx(waited, rel=0.01)
