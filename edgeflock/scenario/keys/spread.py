"""Values that may differ from one site, link or item to the next.

A spread is a number, a uniform range `[low, high]`, a normal distribution
`{mean, deviation, min, max}`, or a log-normal one `{median, sigma, min, max}`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from edgeflock.model.arrays import Floats, floats
from edgeflock.model.errors import suggest
from edgeflock.model.units import BYTES, amount, quantity

_NORMAL = ("mean", "deviation", "min", "max")
_LOG_NORMAL = ("median", "sigma", "min", "max")
_MOST_SIGMA = 10


def parts(spread: Any) -> list[Any]:
    if isinstance(spread, dict):
        return [value for key, value in spread.items() if key != "sigma"]
    return spread if isinstance(spread, list) else [spread]


def in_numbers(spread: Any, read: Callable[[object], float]) -> Any:
    """A spread of lifetimes or bandwidths as one of plain numbers, which `read` gives."""
    if isinstance(spread, dict):
        return {key: each if key == "sigma" else read(each) for key, each in spread.items()}
    return [read(each) for each in spread] if isinstance(spread, list) else read(spread)


def has_unit(spread: Any) -> bool:
    return any(
        isinstance(part, str) and quantity(part, BYTES) is not None for part in parts(spread)
    )


def checked(spread: Any, *, units: bool = False) -> Any:
    """`spread` itself, or a ValueError that says what is wrong with it."""
    if isinstance(spread, dict):
        known = _LOG_NORMAL if spread.keys() & {"median", "sigma"} else _NORMAL
        for key in spread.keys() - set(known):
            raise ValueError(f"{key!r} is not a key of this distribution. {suggest(key, known)}")
        if known is _LOG_NORMAL:
            _check_log_normal(spread)
        elif not spread.keys() & {"mean", "max"}:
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


def _check_log_normal(spread: dict[str, Any]) -> None:
    sigma = spread.get("sigma", 1)
    if amount(spread.get("median", 0)) <= 0:
        raise ValueError("a log-normal distribution needs a median above 0. Write {median = 3}.")
    if isinstance(sigma, str) or amount(sigma) > _MOST_SIGMA:
        raise ValueError(
            f"sigma is the deviation of the logarithm: a plain number from 0 to {_MOST_SIGMA}."
        )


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
        if "median" in spread:
            drawn = amount(spread["median"]) * random.lognormal(0, spread.get("sigma", 1), count)
        else:
            mean = amount(spread.get("mean", high / 2))
            drawn = random.normal(mean, amount(spread.get("deviation", 1)), count)
        return floats(np.clip(np.rint(drawn) if whole else drawn, low, high))
    if whole:
        return floats(np.minimum(np.floor(random.uniform(low, high + 1, count)), high))
    return random.uniform(low, high, count)


def fill(values: Floats, spread: Any, random: np.random.Generator, whole: bool = False) -> Floats:
    """`values`, with a draw wherever one is missing."""
    return np.where(np.isnan(values), draw(spread, random, len(values), whole=whole), values)


def fill_limits(
    values: Floats, spread: Any, read: Callable[[object], float], random: np.random.Generator
) -> Floats:
    """As `fill`, for a limit that is infinite unless `spread` gives one."""
    if spread is None or (plain := in_numbers(spread, read)) == np.inf:
        return np.where(np.isnan(values), np.inf, values)
    return fill(values, plain, random)
