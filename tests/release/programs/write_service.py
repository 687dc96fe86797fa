"""Has the release write an operator, wallets and one site's state into the current folder.

The site is the release's own proxy, without the Ray actor around it. Its origin is `www`.
"""

import asyncio
from pathlib import Path

from edgeflock.agents.front.front import Front, Rules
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


async def serve():
    wallet, identity = operator.equip("s0", ["127.0.0.1"])
    (folder := Path("state/site-s0")).mkdir(parents=True)
    rules = Rules(str(Path("www").resolve()), fresh_seconds=3600)
    site = Front(wallet, operator.authority, folder, 1e6, rules)
    await site.load()
    port = site.listen("127.0.0.1", 0, identity)
    await asyncio.to_thread(use, f"https://127.0.0.1:{port}/content")
    await site.close(0.1)


asyncio.run(serve())
