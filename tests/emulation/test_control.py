"""Control time, against times and hits that are worked out by hand."""

from dataclasses import dataclass

import polars as pl
import pytest

import edgeflock
from edgeflock.emulation.control import MEASURES
from edgeflock.protocol.envelope import COORDINATOR
from edgeflock.protocol.message import encode
from edgeflock.runtime.router import MessageRouter
from support.reports import small_city

FREE = {"message_time": "1e-30s", "kilobyte_time": "1e-30s"}


@dataclass
class Both(edgeflock.CentralPolicy):
    def place(self, view):
        return {0: [0], 1: [0]}


def two_sites(policy, **control):
    """One slot of 100 s, in which the two unlinked sites take turns at 100 requests."""
    requests = pl.DataFrame({"slot": 0, "site": ["a", "b"] * 50, "item": "x"})
    scenario = edgeflock.build(
        network={"sites": pl.DataFrame({"id": ["a", "b"], "capacity": 1}), "links": 0},
        workload={"requests": requests, "slot_length": "100s"},
        run={"demand": "observed", "authenticate": False},
        control=control,
    )
    return edgeflock.run(scenario, {"p": policy}, engine="inline").summary["policies"]["p"]


@pytest.mark.parametrize(("distance", "hits"), [(0, 100), (5, 85), (20, 40), (500, 0)])
def test_a_central_placement_waits_for_three_journeys(distance, hits):
    timed = two_sites(Both(), latency_time="1s", coordinator_latency=distance, **FREE)
    # The coordinator calls, the sites report, and the placement comes back.
    assert timed["control_seconds"] == pytest.approx(3 * distance, abs=1e-9)
    assert timed["hits"] == hits
    instant = two_sites(Both())
    assert timed["cost"] == instant["cost"]
    assert timed["origin_bytes"] == instant["origin_bytes"] + 100 - hits
    assert not set(MEASURES) & set(instant)


def test_a_site_that_asks_nobody_does_not_wait():
    timed = two_sites("mfu", latency_time="1s")
    assert (timed["hits"], timed["control_seconds"], timed["busiest_node_bytes"]) == (100, 0, 0)


def test_the_busiest_node_sets_the_pace(monkeypatch):
    sizes, send = [], MessageRouter.send

    def counting(self, sender, outgoing, round):
        _, receivers, message = outgoing
        assert sender == COORDINATOR or receivers.tolist() == [COORDINATOR]
        sizes.extend([len(encode(message))] * len(receivers))
        send(self, sender, outgoing, round)

    monkeypatch.setattr(MessageRouter, "send", counting)
    times = {"latency_time": "1e-30s", "message_time": "2s", "kilobyte_time": "10s"}
    timed = two_sites(Both(), **times)
    assert (timed["busiest_node_messages"], timed["busiest_node_bytes"]) == (6, sum(sizes))
    assert timed["control_seconds"] == pytest.approx(6 * 2 + sum(sizes) / 100)


def test_quick_control_changes_no_score_and_slow_control_does():
    def totals(*changes):
        result = edgeflock.run(small_city(*changes), ["flock"], engine="inline")
        return result.summary["policies"]["flock"]

    plain, quick = totals(), totals("control.latency_time=1ms")
    assert quick["control_seconds"] > 0
    assert quick["revenue"] == plain["revenue"]
    assert totals("control.latency_time=5min")["hits"] < plain["hits"]


def test_control_time_needs_a_slot_length():
    with pytest.raises(edgeflock.InputError, match=r"Set workload\.slot_length"):
        edgeflock.build(control={"latency_time": "5ms"})
