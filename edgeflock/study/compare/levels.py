"""A level of a factor, and the scenario keys that make it.

Most levels set keys or add faults. Those of `distance`, `links` and `slot` name times, from which
the keys of `[control]` are worked out together, so that slower links leave the coordinator as far
away as it was. A short slot keeps the requests of a full one, since a log has few in any one
second. It is made by slowing control in proportion: deciding then takes the share of the slot that
it would take of the short one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from edgeflock.model.units import seconds
from edgeflock.scenario import Scenario
from edgeflock.study.sweep.vary import as_toml

LINK_SECONDS = 0.005
"""The time over a link of mean latency, where the scenario does not let control take time."""
SLOT_SECONDS = 3600
"""The length of a slot, where the scenario gives none."""


@dataclass(frozen=True)
class Level:
    """One change to the user's scenario."""

    name: str
    keys: tuple[str, ...] = ()
    faults: tuple[Mapping[str, object], ...] = ()
    times: Mapping[str, float] = field(default_factory=dict)
    """Seconds, of any of "link", "coordinator" and "slot"."""
    bandwidth: str | None = None
    """That of the links between sites, which needs the emulation's clock."""
    extreme: bool = False
    """Whether it is worse than a working network should ever be."""
    below: bool = False
    """Whether it comes before the scenario as given, along its factor."""

    def __and__(self, other: "Level") -> "Level":
        """Both changes at once."""
        return Level(
            f"{self.name} and {other.name}",
            self.keys + other.keys,
            self.faults + other.faults,
            {**self.times, **other.times},
            self.bandwidth or other.bandwidth,
            self.extreme or other.extreme,
        )

    def changes(self, scenario: Scenario, clock: bool = False) -> tuple[str, ...]:
        """With `clock`, a level that names times turns on `[timing]`, which delays caches too."""
        changes = list(self.keys)
        if self.faults:
            own = [fault.model_dump(exclude_defaults=True) for fault in scenario.settings.faults]
            changes.append(f"faults={as_toml([*own, *self.faults])}")
        if self.times:
            changes += _control_keys(scenario, self.times)
        if self.bandwidth or (self.times and clock):
            changes += clock_keys(scenario)
        if self.bandwidth:
            changes.append(f"timing.link_bandwidth={self.bandwidth}")
        return tuple(changes)


def clock_keys(scenario: Scenario) -> list[str]:
    """What turns on the emulation's clock, unless it is on."""
    if scenario.settings.timing.latency_time is not None:
        return []
    return [*_slot_keys(scenario), f"timing.latency_time={_unit_seconds(scenario):.6g}s"]


def coordinator_seconds(scenario: Scenario) -> float:
    """How far the coordinator is in the cases that do not move it."""
    far = scenario.settings.control.coordinator_latency
    far = scenario.world.objective.cloud_latency if far is None else far
    return far * _unit_seconds(scenario)


def link_seconds(scenario: Scenario) -> float:
    """The time over a link of mean latency, in the cases that do not slow the links."""
    return _unit_seconds(scenario) * _mean_latency(scenario)


def _control_keys(scenario: Scenario, times: Mapping[str, float]) -> list[str]:
    control, slot = scenario.settings.control, scenario.slot_seconds or SLOT_SECONDS
    unit = times.get("link", link_seconds(scenario)) / _mean_latency(scenario)
    far = times.get("coordinator", coordinator_seconds(scenario))
    slowed = slot / times.get("slot", slot)
    return [
        *_slot_keys(scenario),
        f"control.coordinator_latency={far / unit}",
        f"control.latency_time={unit * slowed:.6g}s",
        f"control.message_time={seconds(control.message_time) * slowed:.6g}s",
        f"control.kilobyte_time={seconds(control.kilobyte_time) * slowed:.6g}s",
    ]


def _slot_keys(scenario: Scenario) -> list[str]:
    return [] if scenario.slot_seconds else [f"workload.slot_length={SLOT_SECONDS}s"]


def _unit_seconds(scenario: Scenario) -> float:
    own = scenario.control.latency_seconds if scenario.control else 0
    return own or LINK_SECONDS / _mean_latency(scenario)


def _mean_latency(scenario: Scenario) -> float:
    latency = scenario.world.network.latency
    return float(latency.mean()) if latency.any() else 1.0


def duration(seconds: float) -> str:
    """
    >>> [duration(seconds) for seconds in (0.3, 90, 360, 7200)]
    ['300ms', '90s', '6min', '2h']
    """
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds and round(seconds, 6) % length == 0:
            return f"{seconds / length:g}{unit}"
    return f"{seconds:g}s" if seconds >= 1 else f"{seconds * 1000:.3g}ms"
