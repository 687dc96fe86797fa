"""Edge caching by a network of agents, centralized or decentralized.

The names in `__all__` are the public interface, and keep working from release to release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgeflock.agents.forecast.base import Forecaster as Forecaster
    from edgeflock.agents.log import History as History
    from edgeflock.agents.log import RequestLog as RequestLog
    from edgeflock.agents.neighbourhood import Neighbourhood as Neighbourhood
    from edgeflock.agents.policies.caches.custom import CachePolicy as CachePolicy
    from edgeflock.agents.policy import Exchange as Exchange
    from edgeflock.agents.policy import Site as Site
    from edgeflock.agents.policy import SitePolicy as SitePolicy
    from edgeflock.agents.policy import Wait as Wait
    from edgeflock.coordinator.policy import CentralPolicy as CentralPolicy
    from edgeflock.coordinator.policy import View as View
    from edgeflock.model.arrays import Floats as Floats
    from edgeflock.model.arrays import Ints as Ints
    from edgeflock.model.arrays import Rows as Rows
    from edgeflock.model.demand import Demand as Demand
    from edgeflock.model.errors import InputError as InputError
    from edgeflock.model.errors import RunError as RunError
    from edgeflock.model.network import Catalogue as Catalogue
    from edgeflock.model.network import Network as Network
    from edgeflock.model.placement import Placement as Placement
    from edgeflock.model.scoring.objective import Objective as Objective
    from edgeflock.model.scoring.service import Costs as Costs
    from edgeflock.model.scoring.service import Outcome as Outcome
    from edgeflock.model.world import World as World
    from edgeflock.protocol.envelope import Envelope as Envelope
    from edgeflock.protocol.message import Items as Items
    from edgeflock.protocol.message import Message as Message
    from edgeflock.protocol.message import Sites as Sites
    from edgeflock.protocol.message import Zones as Zones
    from edgeflock.protocol.slot import Totals as Totals
    from edgeflock.records.result import Result as Result
    from edgeflock.records.sweep import SweepResult as SweepResult
    from edgeflock.scenario import Scenario as Scenario
    from edgeflock.scenario import build as build
    from edgeflock.scenario import load as load
    from edgeflock.study.episode import Episode as Episode
    from edgeflock.study.policy_check import check_policy as check_policy
    from edgeflock.study.run import run as run
    from edgeflock.study.sweep import sweep as sweep

# Imported on first use: every actor and every `--help` passes through this file.
_MODULES = {
    "agents.forecast.base": ["Forecaster"],
    "agents.log": ["History", "RequestLog"],
    "agents.neighbourhood": ["Neighbourhood"],
    "agents.policies.caches.custom": ["CachePolicy"],
    "agents.policy": ["Exchange", "Site", "SitePolicy", "Wait"],
    "coordinator.policy": ["CentralPolicy", "View"],
    "model.arrays": ["Floats", "Ints", "Rows"],
    "model.demand": ["Demand"],
    "model.errors": ["InputError", "RunError"],
    "model.network": ["Catalogue", "Network"],
    "model.placement": ["Placement"],
    "model.scoring.objective": ["Objective"],
    "model.scoring.service": ["Costs", "Outcome"],
    "model.world": ["World"],
    "protocol.envelope": ["Envelope"],
    "protocol.message": ["Items", "Message", "Sites", "Zones"],
    "protocol.slot": ["Totals"],
    "records.result": ["Result"],
    "records.sweep": ["SweepResult"],
    "scenario": ["Scenario", "build", "load"],
    "study.episode": ["Episode"],
    "study.policy_check": ["check_policy"],
    "study.run": ["run"],
    "study.sweep": ["sweep"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'edgeflock' has no attribute {name!r}")
        return getattr(import_module(f"edgeflock.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
