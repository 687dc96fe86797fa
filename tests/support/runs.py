"""Plays a world on an engine, without a scenario or a folder."""

from edgeflock.coordinator.engine.inline import InlineEngine
from edgeflock.coordinator.plan import Plan
from edgeflock.coordinator.slots import SlotLoop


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
    failures = dict(zip(policies, (standing.failure for standing in loop.standings), strict=True))
    assert not any(failures.values()), failures
    return {label: [turns[label] for turns in slots] for label in policies}
