"""Real content through the same agents: the service, and its client."""

from edgeflock.serve.client import Client

__all__ = ["Client"]
