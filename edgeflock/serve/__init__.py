"""The live service and its client.

`service.py` starts and supervises the actors, `site.py` is one site's actor, and `proxy/` is its
HTTP cache, where `fetch.py` fetches a miss.
"""

from edgeflock.serve.client import Client

__all__ = ["Client"]
