"""Keeps calling the addresses at which peers should be, for as long as they are wanted.

An address is wanted while it is listed in the site's settings, directly or through a name, or while
a site that gave it as its own is reading this site's stream. Each has a task that makes a link,
waits for it to end, and tries again: soon at first, and then every few seconds.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import aiohttp

from edgeflock.crypto.handshake import Rejected
from edgeflock.serve.fleet.addresses import Address, Resolver
from edgeflock.serve.fleet.streams import SILENCE_SECONDS
from edgeflock.serve.proxy.tasks import BackgroundTasks

RESOLVE_SECONDS = 5.0
RETRY_SECONDS = 2.0
"""The longest wait before an address is called again."""
REFUSED_SECONDS = 10.0
"""The wait after either site has refused the other."""
MAX_LISTED = 128
_log = logging.getLogger(__name__)


@dataclass
class Target:
    """An address that is being called."""

    address: Address
    name: str | None = None
    """Of the site that last answered there."""
    tried: bool = False
    """Whether a call has been answered, or has failed."""


class Dialler:
    """Calls `link` for each wanted address, again whenever it returns or raises."""

    def __init__(
        self,
        link: Callable[[Target], Awaitable[None]],
        failures: tuple[type[Exception], ...],
        tasks: BackgroundTasks,
    ) -> None:
        """`failures` are the errors that a site which is down causes. Others get a warning."""
        self.listed: set[Address] | None = set()
        """None while names are looked up for the first time."""
        self._link, self._failures, self._tasks = link, failures, tasks
        self._callers: dict[str, Address] = {}
        self._calling: dict[Address, tuple[Target, asyncio.Task[None]]] = {}
        self._resolver = Resolver()
        self._resolving: asyncio.Task[None] | None = None
        self._hurry = asyncio.Event()
        self._stopped = False

    @property
    def targets(self) -> list[Target]:
        return [target for target, _ in self._calling.values()]

    @property
    def unresolved(self) -> list[Address]:
        """The listed names that have no address."""
        return [name for name, found in self._resolver.known.items() if not found]

    def call_at(self, addresses: Iterable[Address], ipv6: bool) -> None:
        if self._resolving:
            self._resolving.cancel()
        self.listed = None
        self._resolving = self._tasks.start(self._resolve(tuple(addresses), ipv6))

    def call_back(self, name: str, address: Address | None) -> None:
        """A site that reads this one's stream wants to be called there. With None, no longer."""
        self._callers.pop(name, None)
        if address:
            self._callers[name] = address
        self._update()

    def hurry(self) -> None:
        """Tries every address that is waiting, since a site has just come up."""
        self._hurry.set()
        self._hurry.clear()

    def hang_up(self, for_good: bool) -> None:
        self._stopped |= for_good
        while self._calling:
            self._calling.popitem()[1][1].cancel()
        self._update()

    async def _resolve(self, addresses: tuple[Address, ...], ipv6: bool) -> None:
        while True:
            self.listed = await self._resolver.resolve(addresses, ipv6)
            self._update()
            if all(address.is_numeric for address in addresses):
                return
            await asyncio.sleep(RESOLVE_SECONDS)

    def _update(self) -> None:
        if self.listed is None or self._stopped:
            return
        wanted = {*sorted(self.listed)[:MAX_LISTED], *self._callers.values()}
        for address in self._calling.keys() - wanted:
            self._calling.pop(address)[1].cancel()
        for target in map(Target, wanted - self._calling.keys()):
            self._calling[target.address] = target, self._tasks.start(self._keep_calling(target))

    async def _keep_calling(self, target: Target) -> None:
        wait, told = 0.0, ""
        while True:
            began = time.monotonic()
            trouble, target.tried = await self._call(target), True
            if trouble and trouble != told:
                _log.warning("there is no link with the site at %s: %s", target.address, trouble)
            lasted = time.monotonic() - began > SILENCE_SECONDS
            told, wait = trouble, 0.05 if lasted else min(2 * wait + 0.05, RETRY_SECONDS)
            with suppress(TimeoutError):
                async with asyncio.timeout(REFUSED_SECONDS if trouble else wait):
                    await self._hurry.wait()
            # Two sites that refuse each other would otherwise hurry each other on without end.
            await asyncio.sleep(1 if trouble else 0.01)

    async def _call(self, target: Target) -> str:
        """What the operator should be told of the link's end, if anything."""
        try:
            await self._link(target)
        except Rejected as error:
            return str(error)
        except aiohttp.ClientConnectorCertificateError as error:
            why = getattr(error.certificate_error, "verify_message", "")
            return f"its certificate is not this operator's, or has expired ({why})"
        except Exception as error:
            return "" if isinstance(error, self._failures) else repr(error)
        return ""
