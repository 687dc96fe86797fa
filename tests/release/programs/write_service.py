"""Has a release write an operator, wallets and one site's state into the current folder.

The site is the release's own proxy, without the Ray actor around it. Its origin is `www`.
The one argument is the release's commit.
"""

import asyncio
import sys
from pathlib import Path

from edgeflock.crypto.operator import Operator
from edgeflock.crypto.wallets import accept, create_wallet
from edgeflock.serve import Client

operator = Operator.create(Path("operator"))
for name, role, passphrase in [
    ("user", "user", None),
    ("locked", "user", "a test passphrase"),
    ("revoked", "user", None),
    ("admin", "operator", None),
]:
    public = create_wallet(wallet := Path(f"{name}.wallet"), passphrase)
    accept(wallet, operator.enroll(public, role, 1))
    if name == "revoked":
        operator.revoke(public)


def use(content):
    with Client("user.wallet") as client:
        for name in ("kept.txt", "kept.txt", "purged.txt"):
            client.read(f"{content}/{name}")
    with Client("admin.wallet") as client:
        client.purge(f"{content}/purged.txt")


async def proxy_of_5d2d665(wallet, folder, www):
    from edgeflock.agents.front.front import Front, Rules

    site = Front(wallet, operator.authority, folder, 1e6, Rules(www, fresh_seconds=3600))
    await site.load()
    return site, lambda: site.close(0.1)


async def proxy_of_32c4034(wallet, folder, www):
    from edgeflock.serve.proxy.cache import SiteCache
    from edgeflock.serve.proxy.server import ProxyServer
    from edgeflock.serve.proxy.settings import ProxySettings

    cache = SiteCache(wallet, operator.authority, folder, 1e6, ProxySettings(www, True, 3600), None)
    site = ProxyServer(wallet, cache)
    await cache.load()

    async def close():
        await site.stop_listening()
        await cache.close()

    return site, close


async def serve(proxy):
    wallet, identity = operator.equip("s0", ["127.0.0.1"])
    (folder := Path("state/site-s0")).mkdir(parents=True)
    site, close = await proxy(wallet, folder, str(Path("www").resolve()))
    port = site.listen("127.0.0.1", 0, identity)
    await asyncio.to_thread(use, f"https://127.0.0.1:{port}/content")
    await close()


asyncio.run(serve({"5d2d665": proxy_of_5d2d665, "32c4034": proxy_of_32c4034}[sys.argv[1]]))
