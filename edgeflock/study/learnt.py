"""Brings the policy objects of a finished run back from the hosts that ran them.

Only their attributes travel. Each set is put on a copy of the object that the caller gave, so what
comes back is an instance of the caller's own class, on either engine.
"""

from copy import copy, deepcopy
from typing import Any, NamedTuple

from edgeflock.coordinator.policy import CentralPolicy
from edgeflock.model.errors import RunError
from edgeflock.protocol.envelope import COORDINATOR, FORECAST_CHANNEL
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.host import Host
from edgeflock.runtime.plan import Plan


class Learnt(NamedTuple):
    policies: dict[str, Any]
    """By label: a centralized policy, or a list of each site's."""
    forecasters: list[Any]


def learnt(plan: Plan, engine: Engine) -> Learnt:
    try:
        by_host = engine.call(Host.learnt, dict.fromkeys(engine.owner.tolist()))
        # Ray's arrays are read-only, and lie in memory that goes with the cluster.
        nodes = {at: deepcopy(parts) for host in by_host.values() for at, parts in host.items()}
    except TypeError as error:
        raise RunError(
            f"The policies cannot be brought back: {error}. Keep open files, locks and `site` out "
            "of their attributes, or leave out keep_policies."
        ) from None

    def at(address: int, channel: int, prototype: object) -> object:
        part = copy(prototype)
        vars(part).update(nodes[address][channel])
        return part

    def at_sites(channel: int, prototype: object) -> list[Any]:
        return [at(site, channel, prototype) for site in range(plan.world.sites)]

    policies = {
        label: at(COORDINATOR, channel, policy)
        if isinstance(policy, CentralPolicy)
        else at_sites(channel, policy)
        for channel, (label, policy) in enumerate(plan.policies.items())
    }
    return Learnt(policies, at_sites(FORECAST_CHANNEL, plan.forecaster) if plan.forecaster else [])
