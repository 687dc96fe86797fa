"""Finds the cheapest capacity, the smallest that meets a target, and what the best policy saves."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from edgeflock.records.sizing import TARGETS

Point = dict[str, float]
Curves = Mapping[str, Sequence[Point]]
"""For each policy, its points by rising capacity."""


def cheapest(curves: Curves) -> dict[str, float]:
    """Each policy's capacity with the least `total_cost`; of equals, the smallest."""
    return {
        label: min(curve, key=lambda point: point["total_cost"])["capacity"]
        for label, curve in curves.items()
    }


def least_meeting(curves: Curves, targets: Mapping[str, float]) -> dict[str, float | None]:
    """Each policy's least capacity that meets every target, or None."""

    def meets(point: Point) -> bool:
        return all(
            point[name] >= limit if TARGETS[name] else point[name] <= limit
            for name, limit in targets.items()
        )

    return {
        label: next((point["capacity"] for point in curve if meets(point)), None)
        for label, curve in curves.items()
    }


def savings(curves: Curves, own: float) -> list[dict[str, Any]]:
    """The capacity at which the best policy matches the bill of each other one.

    They are compared at the capacity, of those that all ran at, that is nearest in ratio to `own`,
    and the best is the one with the lowest bill there. Nearest rivals come first.
    """
    bills = {label: {p["capacity"]: p["bill"] for p in curve} for label, curve in curves.items()}
    shared = [
        c for c in next(iter(bills.values()), ()) if all(c in bill_at for bill_at in bills.values())
    ]
    if not shared:
        return []
    capacity = min(shared, key=lambda c: max(c / own, own / c) if own else c)
    best, *others = sorted(bills, key=lambda k: (bills[k][capacity], fmean(bills[k].values())))
    found = []
    for other in others:
        bill = bills[other][capacity]
        # A policy whose bill no longer falls may have been given more than it needs.
        theirs, _ = _capacity_for(curves[other], bill)
        needed, at_most = _capacity_for(curves[best], bill)
        found.append(
            {"policy": best, "against": other, "bill": bill, "capacity": theirs}
            | {"needed": needed, "saved": 1 - needed / theirs, "at_least": at_most}
        )
    return found


def _capacity_for(curve: Sequence[Point], bill: float) -> tuple[float, bool]:
    """Where the curve first falls to `bill`, and whether it was already below at its first point.

    Between two points the bill is taken to be a straight line in the logarithm of capacity.
    """
    at = next(number for number, point in enumerate(curve) if point["bill"] <= bill)
    after = curve[at]
    if at == 0 or after["bill"] == bill:
        return after["capacity"], after["bill"] < bill
    before = curve[at - 1]
    part = (before["bill"] - bill) / (before["bill"] - after["bill"])
    return before["capacity"] * (after["capacity"] / before["capacity"]) ** part, False
