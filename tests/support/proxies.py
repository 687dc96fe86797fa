"""Sites without agents, and an origin that does as it is told, on real loopback sockets."""

import asyncio
import random
import time
from collections import namedtuple
from contextlib import asynccontextmanager, suppress
from email.utils import formatdate

import aiohttp
from aiohttp import web
from yarl import URL

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.keys import KeyPair
from edgeflock.crypto.operator import Operator
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.proxy.cache import SiteCache
from edgeflock.serve.proxy.http.site_client import SiteClient, http_session
from edgeflock.serve.proxy.server import ProxyServer
from edgeflock.serve.proxy.settings import ProxySettings

Got = namedtuple("Got", "status headers body source")


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def source_of(cache_status):
    if cache_status.endswith("; hit"):
        return "local"
    return cache_status.partition("detail=")[2].partition(";")[0]


def wallet_of(operator, role="user", days=1):
    key = KeyPair.generate()
    return Wallet(key, operator.enroll(key.public, role, days).credential, operator.key.public)


def stored_bytes(folder):
    """The size of the files that hold a site's bodies."""
    total = 0
    for file in (folder / "items").iterdir():
        with suppress(FileNotFoundError):
            total += file.stat().st_size
    return total


async def until(condition, seconds=20, pause=0.01):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(pause)


class Origin:
    """Serves under /base. `pages` has a handler for each path."""

    def __init__(self):
        self.pages, self.seen, self.otherwise = {}, [], None

    def put(self, path, body, status=200, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}

        async def page(request):
            if request.headers.get("If-None-Match", "") == headers.get("ETag"):
                return web.Response(status=304, headers=headers)
            return web.Response(status=status, body=body, headers=headers)

        self.pages[f"/base{path}"] = page

    def put_halves(self, path, body, *, cut=False, sized=True):
        """Sends half, waits for the event that it gives, and then sends the rest or hangs up."""
        go = asyncio.Event()

        async def page(request):
            response = web.StreamResponse()
            response.content_length = len(body) if sized else None
            await response.prepare(request)
            await response.write(body[: len(body) // 2])
            await go.wait()
            if cut:
                request.transport.close()
            else:
                await response.write(body[len(body) // 2 :])
            return response

        self.pages[f"/base{path}"] = page
        return go

    async def start(self):
        async def handle(request):
            self.seen.append(request)
            page = self.pages.get(request.path, self.otherwise)
            response = await page(request) if page else web.Response(status=404)
            # aiohttp's own Date would not follow a clock that a test has moved.
            if not response.prepared:
                response.headers.setdefault("Date", formatdate(time.time(), usegmt=True))
            return response

        self.runner = web.ServerRunner(web.Server(handle), shutdown_timeout=0.01)
        await self.runner.setup()
        await web.TCPSite(self.runner, "127.0.0.1", 0).start()
        self.root = f"http://127.0.0.1:{self.runner.addresses[0][1]}"
        return self

    async def stop(self):
        if self.runner.sites:
            await self.runner.cleanup()


class Network:
    """Sites 0, 1, 2, ... stand in a line."""

    def __init__(self, folder, origin):
        self.folder, self.origin = folder, origin
        self.operator = Operator.create(folder / "operator")
        self.user = wallet_of(self.operator)
        self.http = http_session(self.operator.authority, 20)
        self.proxies, self.urls, self.contracts, self._clients = {}, {}, [], {}
        self.caches, self.public_urls = {}, {}

    async def start(self, *sites, capacity=1e9, origin=None, tls=None, **settings):
        for site in sites:
            wallet, identity = self.operator.equip(f"s{site}", ["127.0.0.1"])
            (folder := self.folder / f"s{site}").mkdir(exist_ok=True)
            chosen = ProxySettings(origin or f"{self.origin.root}/base", **settings)
            cache = SiteCache(wallet, self.operator.authority, folder, capacity, chosen)
            proxy = ProxyServer(wallet, cache)
            await cache.load()
            cache.ready.set()
            if chosen.public:
                port = proxy.listen_publicly("127.0.0.1", 0, tls)
                self.public_urls[site] = f"http{'s' if tls else ''}://127.0.0.1:{port}"
            self.urls[site] = f"https://127.0.0.1:{proxy.listen('127.0.0.1', 0, identity)}"
            self.proxies[site], self.caches[site] = proxy, cache
        for site, cache in self.caches.items():
            others = {other: url for other, url in self.urls.items() if other != site}
            cache.peers.distances = {f"s{other}": abs(other - site) for other in others}
            cache.fleet.call_at(Address("127.0.0.1", URL(url).port) for url in others.values())
        await until(self.linked)

    def linked(self):
        names = {cache.name for cache in self.caches.values()}
        return all(
            cache.fleet.peers.keys() == names - {cache.name} and not cache.purges.behind
            for cache in self.caches.values()
        )

    async def stop(self, site):
        self.caches[site].fleet.leave()
        await self.proxies.pop(site).stop_listening(0.02)
        await self.caches.pop(site).close()

    def client(self, site, wallet=None):
        key = self.urls[site], wallet or self.user
        if key not in self._clients:
            authority, keep = self.operator.authority, self.contracts.append
            self._clients[key] = SiteClient(key[0], f"s{site}", key[1], authority, keep, 20)
        return self._clients[key]

    async def get(self, site, path, method="GET", wallet=None, under="/content", **headers):
        """A body that was cut off is None."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return await _got(self.client(site, wallet).request(method, under + path, headers))

    async def public(self, site, path, method="GET", data=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        url = URL(self.public_urls[site]).with_path(path, encoded=True)
        options = {"headers": headers, "data": data, "allow_redirects": False}
        return await _got(self.http.request(method, url, **options))

    async def bare(self, site, path, method="GET", token=None, data=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        url = URL(self.urls[site] + path, encoded=True)
        return await _got(self.http.request(method, url, headers=headers, data=data))

    def files(self, site):
        return list((self.folder / f"s{site}" / "items").iterdir())

    async def close(self):
        for client in self._clients.values():
            await client.close()
        await self.http.close()
        for site in list(self.proxies):
            await self.stop(site)
        await self.origin.stop()


async def _got(request):
    async with await request as response:
        try:
            body = await response.read()
        except aiohttp.ClientPayloadError:
            body = None
        status = response.headers.get("Cache-Status", "")
        return Got(response.status, response.headers, body, source_of(status))


@asynccontextmanager
async def network(folder):
    made = Network(folder, await Origin().start())
    try:
        yield made
    finally:
        await made.close()
