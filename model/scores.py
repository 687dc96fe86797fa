"""The objectives: each turns what happened in a slot into parts, and parts into a score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from edgeflock.model.placement import Placement
from edgeflock.model.service import Fills, Service
from edgeflock.model.world import World


@dataclass(frozen=True)
class Facts:
    """What the referee saw of one policy in one slot."""

    world: World
    held: Placement
    service: Service
    fills: Fills


@dataclass(frozen=True)
class Scoring:
    parts: Callable[[Facts], dict[str, float]]
    """The objective's own measures of a slot. They add up over slots."""
    score: Callable[[Mapping[str, float]], float]
    """The score of a slot or a run, from the sums of its parts and of the common measures."""
    higher_is_better: bool


SCORINGS = {
    "revenue": Scoring(lambda _: {}, lambda sums: sums["revenue"], higher_is_better=True),
}
