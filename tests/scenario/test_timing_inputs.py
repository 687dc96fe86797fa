"""Bandwidths, lifetimes and request times, as a scenario's keys and files give them."""

import numpy as np
import pytest
from scipy.stats import kstest

from edgeflock.model import units
from edgeflock.model.timing import Timing
from edgeflock.scenario import build, load
from edgeflock.scenario.outline import outline
from support.scenarios import made, refusal, rows

CLOCK = "timing.latency_time=5ms"
LOG = "time,item,bytes\n0.5,a,10\n1.25,b,20\n"
SMALL = {"size": "1MB", "slot_length": "10s", "slots": 3, "requests": 2000}


def times(scenario):
    slots = range(scenario.workload.slots)
    return np.concatenate([scenario.workload.requests(slot).time for slot in slots]).tolist()


@pytest.mark.parametrize(
    ("text", "rate"),
    [("8Mb/s", 1e6), ("8 Mbps", 1e6), ("1MB/s", 1e6), ("0.008Gbit/s", 1e6), ("1KiB/s", 1024)],
)
def test_a_bandwidth_is_bytes_a_second(text, rate):
    assert units.bandwidth(text) == rate


@pytest.mark.parametrize("wrong", ["100", "100MB", "0Mb/s", "{mean='1Mb/s'}", "['1Gb/s','1Mb/s']"])
def test_what_is_no_bandwidth_is_refused(wrong):
    assert "timing.link_bandwidth" in refusal(load, "city", [f"timing.link_bandwidth={wrong}"])


@pytest.mark.parametrize("new_items", [0, 0.5])
def test_a_clock_gives_generated_requests_times_and_changes_nothing_else(new_items):
    plain = build(workload=SMALL | {"new_items": new_items})
    timed = plain.changed(["timing.latency_time=200us", "timing.origin_bandwidth=8Mb/s"])
    assert rows(timed) == rows(plain) and timed.fingerprint != plain.fingerprint
    assert timed.world.timing == Timing(10, pytest.approx(2e-4), 1e6)
    assert timed.control.latency_seconds == pytest.approx(2e-4)
    when = timed.workload.requests(2).time
    assert when[0] >= 20 and when[-1] < 30 and (np.diff(when) >= 0).all()
    assert new_items or kstest(np.diff(when), "expon", (0, 10 / 2000)).pvalue > 0.01
    world = plain.world
    untimed = world.timing, world.items.ttl, world.network.bandwidth, plain.control
    assert all(each is None for each in (*untimed, plain.workload.requests(0).time))


def test_spreads_of_bandwidths_and_lifetimes():
    timing = {"latency_time": "0ms", "link_bandwidth": ["8Mb/s", "16Mb/s"]}
    scenario = build(workload=SMALL | {"ttl": ["1m", "2m"]}, timing=timing)
    bandwidth, ttl = scenario.world.network.bandwidth, scenario.world.items.ttl
    assert 1e6 <= bandwidth.min() < bandwidth.max() <= 2e6 and 60 <= ttl.min() < ttl.max() <= 120
    assert "copies expire after" in str(list(outline(scenario, [])))


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("bandwidth", "8Mb/s"),
        ("Bandwidth (MB/s)", "1"),
        ("speed (Mb/s)", "8"),
        ("capacity_gbps", "0.008"),
        ("capacity", "8 Mbps"),
        ("LinkSpeedRaw", "8000000.0"),
    ],
)
def test_a_links_own_bandwidth_overrules_the_key(tmp_path, heading, cell):
    plain = made(tmp_path, sites=f"from,to,{heading}\na,b,{cell}\nb,c,\n", requests=LOG)
    assert "bandwidths have no effect" in " ".join(plain.warnings)
    timed = plain.changed([CLOCK])
    assert timed.world.network.bandwidth.tolist() == [1e6, np.inf]
    assert "1 of 2 links have no bandwidth" in " ".join(timed.warnings)
    both = timed.changed(["timing.link_bandwidth=16Mb/s"])
    assert both.world.network.bandwidth.tolist() == [1e6, 2e6]


def test_a_bandwidth_without_a_unit_is_refused_only_under_a_clock(tmp_path):
    plain = made(tmp_path, sites="from,to,bandwidth\na,b,100\n", requests=LOG)
    assert "line 2: the bandwidth '100' has no known unit" in refusal(plain.changed, [CLOCK])


def test_of_parallel_links_the_fastest_is_kept(tmp_path):
    plain = made(tmp_path, sites="from,to,bw\na,b,1MB/s\nb,a,3MB/s\n", requests=LOG)
    assert plain.changed([CLOCK]).world.network.bandwidth.tolist() == [3e6]


def test_a_ttl_column_overrules_the_key_and_needs_no_timing(tmp_path):
    log = "time,item,ttl\n0.5,a,30\n1,a,60\n2,b,5m\n3,c,-\n4,d,never\n5,e,1\n"
    items = "id,ttl (min)\na,\nb,\nc,\nd,\ne,2\n"
    scenario = made(tmp_path, items=items, requests=log, workload={"ttl": "7s"})
    assert scenario.world.items.ttl.tolist() == [60, 300, 7, np.inf, 120]
    assert scenario.world.timing == Timing(1, expiry_only=True) and scenario.control is None
    assert times(scenario) == [0, 0.5, 1.5, 2.5, 3.5, 4.5]


def test_whole_seconds_are_spread_in_file_order(tmp_path):
    log = "time,item,count,bytes\n101,a,1,1\n100,b,1,1\n101,c,3,1\n100,d,1,1\n"
    scenario = made(tmp_path, requests=log, workload={"slot_length": "500ms"}).changed([CLOCK])
    assert times(scenario) == [0, 0.5, 1, 1.25, 1.5, 1.75]
    asked = [(slot, item) for slot, _, item, _ in rows(scenario)]
    assert asked == list(zip((0, 1, 2, 2, 3, 3), "bdaccc", strict=True))


def test_a_clock_without_times_or_bytes_is_refused_with_the_cure(tmp_path):
    in_slots = made(tmp_path, requests="slot,item,bytes\n0,a,5\n")
    assert "columns.time" in refusal(in_slots.changed, [CLOCK])
    assert "workload.ttl: it needs a time" in refusal(in_slots.changed, ["workload.ttl=1s"])
    assert "workload.slot_length" in refusal(build, timing={"latency_time": "1ms"})
    assert "workload.size" in refusal(made(tmp_path, requests="time,item\n0,a\n").changed, [CLOCK])


def test_what_cannot_take_effect_says_so(tmp_path):
    keys = ["timing.link_bandwidth", "timing.origin_bandwidth"]
    changes = [*(f"{key}=1Gb/s" for key in keys), "objective.response_price=1"]
    said = " ".join(load("city", changes).warnings)
    assert all(f"{key} has no effect" in said for key in (*keys, "objective.response_price"))
    for log, warning in (
        ("slot,item,ttl\n0,a,5\n", "ttl column has no effect"),
        ("time,key,op,ttl\n0,a,GET,0\n1,a,SET,9\n", "no request has a ttl above 0"),
    ):
        scenario = made(tmp_path, requests=log)
        assert scenario.world.timing is None and warning in " ".join(scenario.warnings)


def test_a_sites_own_log_gives_arrivals_and_lifetimes(tmp_path):
    line = (
        '{{"time": {}, "site": "s0", "user": "u", "method": "GET", "url": "/{}", "status": 200, '
        '"size": 9, "transferred": 9, "served_from": "origin", "duration": {}, "ttl": {}}}\n'
    )
    log = line.format(1700000002.5, "a", 0.25, 60.0) + line.format(1700000003.0, "b", 2.0, "null")
    scenario = made(tmp_path, requests=log).changed([CLOCK])
    assert times(scenario) == [0, 1.25] and [row[2] for row in rows(scenario)] == ["/b", "/a"]
    assert scenario.world.items.ttl.tolist() == [60, 0]


def test_a_warm_up_may_be_a_duration(tmp_path):
    log = made(tmp_path, requests="time,item,hit\n0,a,0\n0.35,a,0\n0.9,a,1\n")
    tenths = log.changed(["workload.slot_length=100ms"])
    assert tenths.changed(["run.warmup=300ms"]).settings.run.warmup == 3
    later = tenths.changed(["run.warmup=0.31s"])
    assert later.settings.run.warmup == 4 and later.inputs.logged_cache.hit_ratio == 1
    assert later.fingerprint == tenths.changed(["run.warmup=4"]).fingerprint
    assert "leaves none" in refusal(tenths.changed, ["run.warmup=1h"])
    assert "no length" in refusal(build, run={"warmup": "1h"})
    assert "whole number of slots" in refusal(build, run={"warmup": 1.5})
