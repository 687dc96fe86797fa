"""The settings of a live service, as plain data."""

from dataclasses import dataclass

from edgeflock.runtime.plan import Plan
from edgeflock.serve.proxy.server import ProxySettings


@dataclass(frozen=True)
class ServiceConfig:
    """What a service runs: its network, its policy and how its proxies behave."""

    plan: Plan
    """Each site is one zone. Items have numbers and sizes only once they have been asked for."""
    distances: list[list[float]]
    settings: ProxySettings
    slot_seconds: float
    warnings: tuple[str, ...]
