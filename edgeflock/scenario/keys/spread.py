"""Values that may differ from one site, link or item to the next.

A spread is a number, a uniform range `[low, high]`, or a normal distribution
`{mean, deviation, min, max}`.
"""

from typing import Any

import numpy as np

from edgeflock.model.arrays import Floats, floats
from edgeflock.model.errors import suggest
from edgeflock.scenario.keys.units import BYTES, amount, quantity

_NORMAL = ("mean", "deviation", "min", "max")


def parts(spread: Any) -> list[Any]:
    if isinstance(spread, dict):
        return list(spread.values())
    return spread if isinstance(spread, list) else [spread]


def has_unit(spread: Any) -> bool:
    return any(
        isinstance(part, str) and quantity(part, BYTES) is not None for part in parts(spread)
    )


def checked(spread: Any, *, units: bool = False) -> Any:
    """`spread` itself, or a ValueError that says what is wrong with it."""
    if isinstance(spread, dict):
        for key in spread.keys() - set(_NORMAL):
            raise ValueError(f"{key!r} is not a key of a distribution. {suggest(key, _NORMAL)}")
        if not spread.keys() & {"mean", "max"}:
            raise ValueError("a distribution needs a mean or a max. Write {mean = 3}, say.")
    elif isinstance(spread, list) and len(spread) != 2:
        raise ValueError("a range has two ends. Write [low, high].")
    for part in parts(spread):
        if isinstance(part, str) and not units:
            raise ValueError(
                f"{part!r} is text. Write a number, [low, high] or {{mean = 3, deviation = 1}}."
            )
        amount(part)
    low, high = ends(spread)
    if low > high:
        raise ValueError(f"its low end, {low:g}, is above its high end, {high:g}. Swap them.")
    return spread


def ends(spread: Any) -> tuple[float, float]:
    """The least and the most that can be drawn."""
    if isinstance(spread, dict):
        return amount(spread.get("min", 0)), amount(spread["max"]) if "max" in spread else np.inf
    return amount(parts(spread)[0]), amount(parts(spread)[-1])


def draw(spread: Any, random: np.random.Generator, count: int, *, whole: bool = False) -> Floats:
    """With `whole`, a spread that is written in whole numbers gives whole numbers."""
    low, high = ends(spread)
    whole = whole and all(amount(part).is_integer() for part in parts(spread))
    if isinstance(spread, dict):
        mean = amount(spread.get("mean", high / 2))
        drawn = random.normal(mean, amount(spread.get("deviation", 1)), count)
        return floats(np.clip(np.rint(drawn) if whole else drawn, low, high))
    if whole:
        return floats(np.minimum(np.floor(random.uniform(low, high + 1, count)), high))
    return random.uniform(low, high, count)


def fill(values: Floats, spread: Any, random: np.random.Generator, whole: bool = False) -> Floats:
    """`values`, with a draw wherever one is missing."""
    return np.where(np.isnan(values), draw(spread, random, len(values), whole=whole), values)
