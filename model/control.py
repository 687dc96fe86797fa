"""The cost model by which deciding takes time: the `[control]` table of a scenario."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ControlTime:
    """Stated times, in seconds. Nothing is measured, so that results repeat."""

    slot_seconds: float
    latency_seconds: float
    """For a message to travel one unit of latency."""
    message_seconds: float
    """For a node to send or take in a message."""
    kilobyte_seconds: float
    """For a node to work out, or decide on, each 1,000 bytes that it sends or takes in."""
    coordinator_latency: float
    """From any site to the coordinator, in units of latency."""
