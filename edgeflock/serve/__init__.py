"""Live sites, and their client.

`site.py` is one site. `proxy/` is its HTTP cache, where `fetch.py` fetches a miss; `fleet/` is what
it tells its peers; and `planner.py` runs its policy. `process.py` runs a site alone, from the file
that `site_file.py` reads, and `service.py` runs several in Ray actors.
"""

from edgeflock.serve.client import Client

__all__ = ["Client"]
