"""What the folder of a run, a sweep or a sizing records of the kinds of its policies."""

from collections.abc import Mapping
from typing import Any

from edgeflock.agents.policy import RequestPolicy
from edgeflock.runtime.plan import Policy
from edgeflock.study.registry import kind_of, where_decided


def kinds_of(policies: Mapping[str, Policy]) -> dict[str, Any]:
    """The keys `kinds`, `decided` and `uses_demand` of summary.json and sweep.json."""
    caches = {label: each for label, each in policies.items() if isinstance(each, RequestPolicy)}
    places = {label: where_decided(type(cache)) for label, cache in caches.items()}
    return {
        "kinds": {label: kind_of(type(policy)) for label, policy in policies.items()},
        "decided": {label: place for label, place in places.items() if place},
        "uses_demand": any(
            label != "none" and getattr(policy, "uses_demand", True)
            for label, policy in policies.items()
        ),
    }
