"""Finds twins: pairs of policies that follow one rule, at the sites and at the coordinator."""

from collections.abc import Mapping
from itertools import permutations

from edgeflock.coordinator.policy import CentralPolicy, CoordinatedCache
from edgeflock.runtime.plan import Policy
from edgeflock.study.registry import parameters, policy_classes


def twins_among(policies: Mapping[str, Policy]) -> list[list[str]]:
    """The labels of each decentralized policy and its centralized twin, if their parameters agree.

    >>> from edgeflock.study.registry import policy_from
    >>> twins_among({name: policy_from(name) for name in ("flock", "ol-medc")})
    []
    """
    return [
        [label, other]
        for (label, local), (other, central) in permutations(policies.items(), 2)
        if is_centralized(central)
        and not is_centralized(local)
        and (_names(local, central) or _names(central, local))
        and _parameters_agree(local, central)
    ]


def twin_of(policy: Policy) -> str | None:
    """The twin that a policy's own class names. A subclass may change the rule, so it has none."""
    name = vars(type(policy)).get("twin")
    return name if isinstance(name, str) else None


def is_centralized(policy: Policy) -> bool:
    return isinstance(policy, CentralPolicy | CoordinatedCache)


def _names(policy: Policy, other: Policy) -> bool:
    """Whether `policy` names `other` as its twin, by a policy's name or by a class's."""
    if (name := twin_of(policy)) is None:
        return False
    return name == type(other).__name__ or policy_classes().get(name) is type(other)


def _parameters_agree(one: Policy, other: Policy) -> bool:
    """Parameters of both must be equal, and one that only either has must be at its default."""
    for policy, twin in ((one, other), (other, one)):
        shared = parameters(type(twin))
        for name, parameter in parameters(type(policy)).items():
            expected = getattr(twin, name, None) if name in shared else parameter.default
            if getattr(policy, name, expected) != expected:
                return False
    return True
