"""Whole sites in this process, each from its own file, on loopback. They start at once."""

import asyncio
import json
import re
from contextlib import asynccontextmanager

import aiohttp
from yarl import URL

from edgeflock.crypto.operator import Operator
from edgeflock.model.network import name_hash
from edgeflock.serve.process import SiteProcess
from edgeflock.serve.site_file import SiteFile
from support.proxies import _got, until
from support.serving import enrolled

NEVER = "100y"
"""A slot's length for tests that say themselves when each slot begins."""
PATIENT = 240
"""Enough for the first use of a policy, which compiles its kernels."""


def toml(keys):
    """A list of dicts becomes [[tables]]. None leaves a key out."""

    def lines(table):
        return "".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items() if v is not None)

    tables = {k: v for k, v in keys.items() if isinstance(v, list) and v and isinstance(v[0], dict)}
    plain = lines({key: value for key, value in keys.items() if key not in tables})
    return plain + "".join(f"[[{k}]]\n{lines(row)}" for k, rows in tables.items() for row in rows)


def metrics_in(text):
    rows = re.findall(r"^edgeflock_(\S+) (\S+)$", text, re.MULTILINE)
    return {name: float(value) for name, value in rows}


class Sites:
    """Public sites by name. Each lists those that were running when it started."""

    def __init__(self, folder, origin, **keys):
        self.folder, self.processes = folder, {}
        made = folder / "operator"
        self.operator = Operator.open(made) if made.exists() else Operator.create(made)
        self.admin = folder / "admin.wallet"
        if not self.admin.exists():
            enrolled(self.operator, self.admin, "operator")
        ports = dict.fromkeys(("listen", "peer_listen", "metrics_listen"), "127.0.0.1:0")
        self.keys = ports | {"public": True, "tls": False, "slot": NEVER, "max_items": 1000}
        self.keys |= {
            "origin": origin,
            "policy": "lru:cooperate=true",
            "stop_timeout": "50ms",
        } | keys
        self.http = aiohttp.ClientSession()
        self._keys = {}

    def __getitem__(self, name):
        return self.processes[name].site

    def issue(self, name, days=397):
        self.operator.identity(name, ["127.0.0.1"], days).write(self.folder / f"{name}.site")

    def write(self, name, **changes):
        self._keys[name] |= changes
        (file := self.folder / f"{name}.toml").write_text(toml(self._keys[name]))
        return file

    async def start(self, *names, linked=True, **keys):
        for name in names:
            if not (self.folder / f"{name}.site").exists():
                self.issue(name)
            peers = [self.address(other) for other in self.processes]
            self._keys[name] = self.keys | {"identity": f"{name}.site", "peers": peers}
            if keys.get("coordinator"):
                keys |= {"listen": None, "access_log": None}
            self.processes[name] = SiteProcess(SiteFile(self.write(name, **keys)))
            await self[name].open()
            await self[name].start(PATIENT)
        if linked:
            await until(self.all_linked, PATIENT)

    def all_linked(self):
        """Whether each has all the others as peers, and has taken them into its plan."""
        for name, process in self.processes.items():
            fleet, planner = process.site.cache.fleet, process.site.planner
            if fleet.peers.keys() != self.processes.keys() - {name} or not planner.settled:
                return False
            if any(
                peer.status != self[other].cache.fleet.status for other, peer in fleet.peers.items()
            ):
                return False
        return not any(self[name].cache.purges.behind for name in self.processes)

    def all_informed(self):
        """Whether none is fetching ahead, and each knows just what all the others hold."""
        caches = [process.site.cache for process in self.processes.values()]
        held = {cache.name: set(map(name_hash, cache.store.paths())) for cache in caches}
        return all(task.done() for cache in caches for task in cache._prefetchers) and all(
            peer.holdings.keys() == held[name]
            for cache in caches
            for name, peer in cache.fleet.peers.items()
        )

    async def stop(self, *names):
        for name in names:
            await self.processes.pop(name).site.close()

    def address(self, name):
        return f"127.0.0.1:{self[name].peer_port}"

    def url(self, name):
        return f"http://127.0.0.1:{self[name].user_port}"

    async def get(self, name, path, method="GET", **headers):
        url = URL(self.url(name) + path, encoded=True)
        headers = {key.replace("_", "-"): value for key, value in headers.items()}
        return await _got(self.http.request(method, url, headers=headers))

    async def metrics(self, name):
        async with self.http.get(f"http://127.0.0.1:{self[name].metrics_port}/metrics") as answer:
            return metrics_in(await answer.text())

    async def play_slot(self):
        """Begins a slot now, and waits until the sites have planned it and fetched ahead."""
        sites = [process.site for process in self.processes.values()]
        slot = 1 + max(99, *(site.planner.rounds.slot for site in sites))
        for site in sites:
            site.planner.rounds.call(slot)

        def busy(site):
            rounds, fetching = site.planner.rounds, site.cache._prefetchers
            return rounds.slot < slot or rounds.running or not all(task.done() for task in fetching)

        await until(lambda: not any(map(busy, sites)), PATIENT)

    async def close(self):
        await self.http.close()
        await self.stop(*self.processes)
        await asyncio.sleep(0)


@asynccontextmanager
async def live_sites(folder, origin, **keys):
    sites = Sites(folder, origin, **keys)
    try:
        yield sites
    finally:
        await sites.close()
