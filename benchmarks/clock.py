"""The clock's speed: timed against untimed replay, and time and memory against a run's length."""

import resource
import subprocess
import sys
import time

from harness import QUICK, figure

import edgeflock
from edgeflock.emulation.slots import SlotLoop
from edgeflock.runtime.inline import InlineEngine
from edgeflock.study.planning import plan_for

POLICY = "lru:cooperate=true"
REQUESTS_A_SLOT, SLOTS = (20_000, 2) if QUICK else (500_000, 4)
# `cdn`, with as many requests an hour as keep its busiest links nearly half busy.
TIMING = [
    "timing.latency_time=1ms",
    "timing.origin_bandwidth=200Mb/s",
    "timing.link_bandwidth=200Mb/s",
]


class Drawn:
    """A workload's first slots, drawn beforehand so that drawing is not timed."""

    def __init__(self, scenario: edgeflock.Scenario) -> None:
        self.slots = scenario.workload.slots
        self.requests = [scenario.workload.requests(slot) for slot in range(self.slots)].__getitem__


def scenario_of(slots: int, changes: list[str]) -> edgeflock.Scenario:
    common = [f"workload.requests={REQUESTS_A_SLOT}", f"workload.slots={slots}", "run.warmup=0"]
    return edgeflock.load("cdn", [*common, "run.authenticate=false", *changes])


def play(scenario: edgeflock.Scenario, drawn: bool) -> tuple[float, SlotLoop]:
    """The processor's seconds, and the finished loop."""
    workload = Drawn(scenario) if drawn else scenario.workload
    loop = SlotLoop(plan_for(scenario, POLICY), workload, InlineEngine())
    loop.start()
    began = time.process_time()
    while loop.slot < workload.slots:
        loop.play()
    assert not loop.policy_states[0].failure, loop.policy_states[0].failure
    return time.process_time() - began, loop


def rates() -> None:
    timed, untimed = scenario_of(SLOTS, TIMING), scenario_of(SLOTS, [])
    with_clock, without = (min(play(each, True)[0] for _ in range(3)) for each in (timed, untimed))
    totals = play(timed, True)[1].policy_states[0].clock_totals
    figure(
        "busiest link: share of the time in use", totals.link_busy_seconds.max() / totals.seconds
    )
    figure("timed: million requests a second", REQUESTS_A_SLOT * SLOTS / with_clock / 1e6)
    figure("timed rate / untimed rate", without / with_clock, at_least=0.05)


def growth() -> None:
    """Each length runs in a process of its own, which reports its seconds and its peak memory."""
    (short, small), (long, large) = (
        map(float, subprocess.check_output([sys.executable, *sys.argv, "--slots", str(n)]).split())
        for n in (SLOTS, 10 * SLOTS)
    )
    figure("ten times the slots: time", long / short, at_most=12)
    figure("ten times the slots: peak memory", large / small, at_most=1.1)


if "--slots" in sys.argv:
    play(scenario_of(1, TIMING), False)
    seconds, _ = play(scenario_of(int(sys.argv[-1]), TIMING), False)
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
else:
    rates()
    growth()
