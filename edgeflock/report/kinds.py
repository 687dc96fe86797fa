"""What kind of policy each label is, and what follows from that for a report."""

from collections.abc import Mapping
from typing import Any

# Folders without the key "decided" name their policies as they were typed.
_DECIDED = {"flock-cache": "decentralized", "central-cache": "centralized"}


def kind_shown(label: str, kind: str) -> str:
    """`none` runs in the agents, but it would be unfair to let it stand for them."""
    return "no cache" if label == "none" else kind


def kinds_in_full(about: Mapping[str, Any]) -> dict[str, str]:
    """Each label's kind. That of a per-request cache that confers also says where it decides.

    >>> kinds_in_full({"kinds": {"lru": "per-request", "flock-cache": "per-request"}})
    {'lru': 'per-request', 'flock-cache': 'decentralized, per-request'}
    """
    kinds = {}
    for label, kind in about["kinds"].items():
        place = about.get("decided", _DECIDED).get(label) or _DECIDED.get(label.partition(":")[0])
        kinds[label] = f"{place}, {kind}" if place else kind_shown(label, kind)
    return kinds


def caches_alone(about: Mapping[str, Any]) -> bool:
    """Whether all that ran were per-request caches, but perhaps for `none`."""
    kinds = {kind_shown(label, kind) for label, kind in about["kinds"].items()}
    return kinds - {"no cache"} == {"per-request"}


def uses_demand(about: Mapping[str, Any]) -> bool:
    """Whether any policy was given a slot's demand, forecast or observed."""
    return bool(about.get("uses_demand")) or not caches_alone(about)


def ranked_by_bill(about: Mapping[str, Any]) -> bool:
    """Revenue charges for every fill and for no miss, so it ranks caches by how little they do."""
    return about["objective"] == "revenue" and caches_alone(about)
