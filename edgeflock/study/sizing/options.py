"""Reads the capacities, the price of storage and the targets that `edgeflock size` is given."""

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from edgeflock.model import units
from edgeflock.model.errors import InputError, suggest
from edgeflock.records.sizing import TARGETS, TIMED_MEASURES
from edgeflock.scenario import Scenario

MOST_CAPACITIES = 200
_DEFAULT_COUNT = 10


def capacities_from(texts: Iterable[str], scenario: Scenario) -> list[float]:
    """Each site's capacities to try, rising. Each text is a list such as "1%,2GB,500"."""
    words = [word.strip() for text in texts for word in text.split(",")]
    if len(words) > MOST_CAPACITIES:
        raise InputError(f"--capacity: there are more than {MOST_CAPACITIES} values. Give fewer.")
    return sorted({_capacity(word, scenario) for word in words}) or _around_own(scenario)


def _around_own(scenario: Scenario) -> list[float]:
    """Doublings of the sites' mean capacity, from a sixteenth of it, and up to all items' size."""
    size = scenario.world.items.size
    own = float(scenario.world.network.capacity.mean()) or float(size.mean())
    top = min(own * 32, float(size.sum()))
    steps = np.append(own * 2.0 ** np.arange(-64, 6), top)
    steps = np.unique(steps[(steps <= top) & ((steps >= size.min()) | (steps == top))])
    return [float(step) for step in steps[-_DEFAULT_COUNT:]]


def _capacity(word: str, scenario: Scenario) -> float:
    items = scenario.world.items
    if (share := units.share(word)) is not None:
        capacity = share * float(items.size.sum())
    elif (amount := units.quantity(word, units.BYTES)) is not None:
        if not items.in_bytes:
            raise InputError(
                f"--capacity {word}: this scenario's sizes are plain numbers. Leave out the unit."
            )
        capacity = amount
    else:
        capacity = _number(word)
    if not 0 < capacity < 1e100:
        raise InputError(
            f"--capacity: {word[:40]!r} cannot be used. Write amounts above 0, as in 1%,2GB,500."
        )
    return capacity


def storage_price_from(text: str, scenario: Scenario) -> float:
    """The price of one unit of capacity at one site for one slot, from PRICE[/SIZE[/TIME]]."""
    price, *per = (part.strip() for part in text.split("/"))
    # "GB" stands for "1GB".
    per = [part if part[:1].isdigit() else f"1{part}" for part in per]
    size, slots = scenario.world.objective.size_unit, 1.0
    if per:
        size = units.quantity(per[0], units.BYTES) or _number(per[0])
        if math.isnan(_number(per[0])) and size > 0 and not scenario.world.items.in_bytes:
            raise InputError(
                f"--storage-price {text}: this scenario's sizes are plain numbers. Give the size "
                "without a unit."
            )
    if per[1:]:
        if scenario.slot_seconds is None:
            raise InputError(
                f"--storage-price {text}: slots have no length here. Set workload.slot_length, or "
                "leave out the time to give a price for one slot."
            )
        slots = (units.quantity(per[1], units.SECONDS) or math.nan) / scenario.slot_seconds
    if len(per) > 2 or not (0 <= _number(price) < 1e100 and 0 < size < 1e100 and slots > 0):
        raise InputError(
            f"--storage-price: {text[:40]!r} cannot be used. Write PRICE, PRICE/SIZE or "
            "PRICE/SIZE/TIME, as in 0.02/GB/30d."
        )
    return float(price) / size / slots


def targets_from(texts: Iterable[str], timed: bool = False) -> dict[str, float]:
    """The limit on each measure, from texts such as "byte_hit_ratio=80%".

    Only a `timed` scenario can have one on response times.
    """
    targets = {}
    for text in texts:
        name, _, given = (part.strip() for part in text.partition("="))
        if name not in TARGETS:
            raise InputError(f"--target {text[:40]!r}: no such measure. {suggest(name, TARGETS)}")
        if name in TIMED_MEASURES and not timed:
            raise InputError(
                f"--target {text[:40]!r}: the scenario has no clock. Set timing.latency_time."
            )
        ratio = name.endswith("ratio")
        share = units.share(given) if ratio else None
        value = _number(given) if share is None else share
        if name in TIMED_MEASURES and math.isnan(value):
            with suppress(ValueError):
                value = units.seconds(given, zero=True)
        if not 0 <= value <= (1 if ratio else 1e300) or name in targets:
            example = "80% or 0.8" if ratio else "a number, 0 or more"
            example = "a time, such as 250ms" if name in TIMED_MEASURES else example
            raise InputError(f"--target {text[:40]!r}: give {name} once, as {example}.")
        targets[name] = value
    return targets


def _number(text: str) -> float:
    """NaN, which fails every comparison, if it is none."""
    try:
        return float(text)
    except ValueError:
        return math.nan
