"""Replays requests through live sites one at a time, and emulates the same ones."""

import http.client
import random
from urllib.parse import urlsplit

from edgeflock import load, run


class User:
    """A kept-alive connection to each of some plain HTTP sites."""

    def __init__(self, urls):
        self._sites = [http.client.HTTPConnection(urlsplit(url).netloc, timeout=60) for url in urls]

    def get(self, site, path, **headers):
        """The status, the Cache-Status header and the body."""
        self._sites[site].request("GET", path, headers=headers)
        response = self._sites[site].getresponse()
        return response.status, response.headers.get("Cache-Status", ""), response.read()

    def close(self):
        for connection in self._sites:
            connection.close()


def zipf_requests(count, items, sites=3, seed=0):
    """Each item's size by its path, and (site, path) for each request."""
    draw = random.Random(seed)
    sizes = {f"/{number}": draw.randrange(2_000, 30_000) for number in range(items)}
    paths = draw.choices(list(sizes), [rank**-0.8 for rank in range(1, items + 1)], k=count)
    return sizes, [(draw.randrange(sites), path) for path in paths]


def origin_bytes(log):
    """The bytes of body in an nginx log of the combined format."""
    return sum(int(line.split('"')[2].split()[1]) for line in log.read_text().splitlines())


def replay(user, requests, sizes):
    for site, path in requests:
        status, _, body = user.get(site, path)
        assert (status, len(body)) == (200, sizes[path])


def emulate(folder, logs, policy, capacity, slot, overrides=()):
    """The totals of `policy` on three sites, linked as `serve` links them, given access logs."""
    (file := folder / "emulated.toml").write_text(
        f'network = {{ sites = 3, neighbours = 2, capacity = "{capacity}" }}\n'
        f'workload = {{ requests = "{logs}/*.log", slot_length = "{slot}" }}\n'
        'objective = { name = "traffic", size_unit = "10MiB" }\n'
    )
    return run(load(file, overrides), [policy], engine="inline").summary["policies"][policy]
