"""The operator's requests to a site's port for peers: purges, and the list of revoked keys."""

import asyncio
import json
from collections.abc import Callable
from typing import Any

import aiohttp

from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.handshake import Rejected
from edgeflock.crypto.keys import KeyPair
from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError, RunError
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.proxy.http.site_client import SiteClient, http_session, who_answers

_CONNECT_SECONDS = 10.0
# A purge of everything deletes every item before it is acknowledged.
_ANSWER_SECONDS = 120.0


def site_address(text: str) -> Address:
    try:
        return Address.parse(text.removeprefix("https://").rstrip("/"))
    except ValueError as error:
        raise InputError(f"--site: {error}") from None


def send_purge(
    site: Address,
    wallet: Wallet,
    authority: str,
    keep: Callable[[bytes], object],
    what: dict[str, object],
) -> dict[str, Any]:
    """The site's report. `what` is the body of `POST /purge`, and `keep` is given the contract."""
    body = json.dumps(what).encode()
    return asyncio.run(_post(site, wallet, authority, keep, "/purge", body))


def send_revocations(site: Address, operator: Operator) -> str:
    """Gives the name of the site, once that has the list on disk."""
    key = KeyPair.generate()
    wallet = Wallet(key, operator.enroll(key.public, "operator", 1).credential, operator.key.public)
    sent = _post(site, wallet, operator.authority, len, "/revocations", operator.revocations())
    return str(asyncio.run(sent)["site"])


async def _post(
    site: Address,
    wallet: Wallet,
    authority: str,
    keep: Callable[[bytes], object],
    path: str,
    body: bytes,
) -> dict[str, Any]:
    """Any site of the operator's will do, so its certificate need not name the address."""
    cure = "Give the address of a running site's `peer_listen`, or the admin port of `serve`."
    try:
        async with http_session(authority, _CONNECT_SECONDS, any_host=True) as http:
            name, _ = await who_answers(http, site.url)
        client = SiteClient(site.url, name, wallet, authority, keep, _ANSWER_SECONDS)
        try:
            async with await client.request("POST", path, body=body) as response:
                status, text = response.status, await response.text(errors="replace")
        finally:
            await client.close()
    except Rejected as error:
        raise RunError(f"{site}: the handshake failed: {str(error)!r}") from None
    except aiohttp.ClientConnectorCertificateError:
        raise RunError(f"{site} is not certified by this operator. {cure}") from None
    except (aiohttp.ClientError, TimeoutError) as error:
        why = getattr(error, "strerror", None) or "no site answers there"
        raise RunError(f"cannot reach {site}: {why}. {cure}") from None
    if status != 200:
        kind = InputError if status in (400, 403) else RunError
        raise kind(f"site {name!r} refused: {text.strip()}")
    return dict(json.loads(text))
