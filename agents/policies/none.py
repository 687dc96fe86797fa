"""The baseline without caches."""

from dataclasses import dataclass
from typing import ClassVar

from edgeflock.agents.policy import Site, SitePolicy


@dataclass
class NoCache(SitePolicy):
    """Caches nothing: every request goes to the origin."""

    source: ClassVar[str] = "Hoang et al. 2018"
    uses_demand: ClassVar[bool] = False

    def decide(self, site: Site) -> None:
        return None
