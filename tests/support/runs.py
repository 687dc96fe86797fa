"""Plays a world on an engine, without a scenario or a folder."""

from contextlib import contextmanager
from typing import get_args

import numpy as np

from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.faults import Fault, Kind
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan


def play(world, workload, policies, engine=None, **plan):
    """Each policy's turns. Demand is observed unless a `forecaster` is given.

    For Ray, use the `cluster` fixture and pass `engine=RayEngine(actors=2)`.
    """
    engine = engine or InlineEngine()
    loop = SlotLoop(Plan(world, policies, **{"authenticate": False, **plan}), workload, engine)
    try:
        loop.start()
        slots = [loop.play() for _ in range(workload.slots)]
    finally:
        engine.stop()
    failures = dict(zip(policies, (state.failure for state in loop.policy_states), strict=True))
    assert not any(failures.values()), failures
    return {label: [turns[label] for turns in slots] for label in policies}


def last_state(world, workload, policy, **plan):
    """One policy's state after the last slot, or after the slot in which it failed."""
    loop = SlotLoop(Plan(world, {"": policy}, authenticate=False, **plan), workload, InlineEngine())
    loop.start()
    while loop.slot < workload.slots and not loop.policy_states[0].failure:
        loop.play()
    return loop.policy_states[0]


@contextmanager
def kept(engine):
    """Keeps its actors from run to run, since starting them is most of the work."""
    stop, engine.stop = engine.stop, lambda: None
    try:
        yield engine
    finally:
        stop()


def untimed(played):
    """What `play` returned, in a form to compare: everything but the timings."""
    return {
        label: [(turn.held, turn.measures | {"decide_seconds": None}) for turn in turns]
        for label, turns in played.items()
    }


def random_faults(world, seed, slots):
    """One fault of every kind."""
    random = np.random.default_rng([seed, 4])

    def fault(kind):
        start = int(random.integers(slots))
        sites = tuple(random.choice(world.sites, 2, replace=False).tolist())
        links = tuple(random.permutation(len(world.network.source))[:2].tolist())
        end = start + int(random.integers(1, 3))
        return Fault(kind, start, end, sites, links, bool(random.integers(2)), rate=0.3, rounds=2)

    return tuple(map(fault, get_args(Kind)))
