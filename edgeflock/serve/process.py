"""The process of `edgeflock site`: one site, which follows its files and its signals."""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgeflock.crypto.keyfile import write_private
from edgeflock.model.errors import InputError
from edgeflock.serve.config import SiteConfig
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.fleet.links import MAX_PEERS
from edgeflock.serve.site import COMPILE_SECONDS, LiveSite, tune_process
from edgeflock.serve.site_file import KEYS, RELOADED_KEYS, SiteFile

WATCH_SECONDS = 1.0
"""How often the identity's file and the list of revoked keys are looked at."""
WARM_POLICY_SECONDS = 2.5
"""A site that has items to serve waits only this long for its policy."""
CALLERS_SECONDS = 30.0
_CURE = "Change it in the site's file, or stop what is using it."
_log = logging.getLogger(__name__)


def run_site(file: SiteFile, announce: Callable[[str], None]) -> None:
    """Serves until SIGTERM or SIGINT."""
    tune_process()
    try:
        from uvloop import run
    except ImportError:
        from asyncio import run  # type: ignore[assignment]
    run(_until_signal(SiteProcess(file), announce))


async def _until_signal(process: "SiteProcess", announce: Callable[[str], None]) -> None:
    loop, serving = asyncio.get_running_loop(), asyncio.create_task(process.serve(announce))
    loop.set_exception_handler(_report)
    loop.add_signal_handler(signal.SIGHUP, process.reload_asked.set)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, serving.cancel)
    try:
        with suppress(asyncio.CancelledError):
            await serving
    finally:
        await process.site.close()


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """uvloop prints a traceback when TLS tries to answer on a connection that has just closed."""
    on_closed = "TCPTransport closed=True" in str(context.get("exception"))
    if not (on_closed and context["message"] == "Fatal error on SSL protocol"):
        loop.default_exception_handler(context)


class SiteProcess:
    """A faulty file or identity never reaches the site, which keeps its last good settings."""

    def __init__(self, file: SiteFile) -> None:
        # Sites that list this one, but that it does not list, may have purges for it too.
        self._callers_file = file.config.folder / "callers"
        self._callers = self._remembered = _read_addresses(self._callers_file)
        self._began, self._file_ok = time.monotonic(), True
        peers = (*file.config.peers, *self._remembered)
        self.site = LiveSite(replace(file.config, peers=peers), _CURE)
        self.reload_asked = asyncio.Event()
        self._first = self._file = file
        self._seen = self._key_files()

    async def serve(self, announce: Callable[[str], None]) -> None:
        site = self.site
        await site.open()
        await site.start(WARM_POLICY_SECONDS if site.cache.store.entries else COMPILE_SECONDS)
        announce(self._line())
        await self.follow()

    async def follow(self) -> None:
        """Reloads when it is asked to, and when the identity or the revoked keys change."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(WATCH_SECONDS):
                    await self.reload_asked.wait()
            if self.reload_asked.is_set():
                self.reload_asked.clear()
                await self.reload()
            elif self._seen != (versions := self._key_files()):
                self._seen = versions
                await self._reload_keys()
            await self._remember_callers()

    async def reload(self) -> None:
        """Reads the file again, and takes up what can change in a running site."""
        try:
            file = await asyncio.to_thread(SiteFile, self._file.path)
            new, old = file.config, self.site.config
            kept = ("public", "keep_misses", "session_seconds", "access_log")
            await self._apply(
                replace(
                    old,
                    identity=new.identity,
                    revocations=new.revocations,
                    peers=new.peers,
                    draining=new.draining,
                    stop_seconds=new.stop_seconds,
                    settings=replace(new.settings, **{k: getattr(old.settings, k) for k in kept}),
                )
            )
        except InputError as error:
            self._file_ok = False
            self._refuse(error)
            return
        self._file, self._file_ok, self.site.metrics.config_ok = file, True, True
        _log.info("%s was read again", file.path)
        for key in KEYS:
            if key not in RELOADED_KEYS and file.document.get(key) != self._first.document.get(key):
                _log.warning("%s: %s: the change takes effect at the next restart", file.path, key)

    async def _remember_callers(self) -> None:
        """Those of the last run are called until any peer has been linked for a while."""
        site, fleet = self.site, self.site.cache.fleet
        if self._remembered and fleet.peers and time.monotonic() > self._began + CALLERS_SECONDS:
            self._remembered, self._callers = (), ()
            await site.reconfigure(replace(site.config, peers=self._file.config.peers))
        if new := fleet.callers() - {*self._callers}:
            self._callers = (*self._callers, *sorted(new))[-MAX_PEERS:]
            text = "".join(f"{address}\n" for address in self._callers)
            with suppress(InputError):
                await asyncio.to_thread(write_private, self._callers_file, text.encode())

    async def _reload_keys(self) -> None:
        try:
            identity, revocations = await asyncio.to_thread(self._file.read_keys)
            await self._apply(replace(self.site.config, identity=identity, revocations=revocations))
            self.site.metrics.config_ok = self._file_ok
        except InputError as error:
            self._refuse(error)

    async def _apply(self, config: SiteConfig) -> None:
        new, old = config.identity, self.site.config.identity
        if (new.name, new.wallet.operator) != (old.name, old.wallet.operator):
            cure = "Restart the site to change its name or its operator."
            raise self._file.error(
                "identity", f"it is not that of the running {old.name!r}. {cure}"
            )
        await self.site.reconfigure(config)
        if new.wallet.credential != old.wallet.credential:
            _log.info("the new identity is in use")

    def _refuse(self, error: InputError) -> None:
        self.site.metrics.config_ok = False
        _log.error("%s The last good settings stay in use.", error)

    def _key_files(self) -> list[tuple[int, int] | None]:
        return [_version(path) for path in (self._file.identity_file, self._file.revoked_file)]

    def _line(self) -> str:
        """As `serve` prints it."""
        site, config = self.site, self.site.config
        admin = config.peer_listen._replace(port=site.peer_port).url
        where = f"-  admin {admin}" if config.coordinator else admin
        if config.listen:
            users = config.listen._replace(port=site.user_port)
            where = f"http{'s' if config.tls else ''}://{users}  admin {admin}"
        if config.metrics_listen:
            where += f"  metrics http://{config.metrics_listen._replace(port=site.metrics_port)}"
        return f"{config.identity.name}  {where}  pid {os.getpid()}"


def _read_addresses(path: Path) -> tuple[Address, ...]:
    with suppress(OSError, ValueError):
        return tuple(map(Address.parse, path.read_text().split()))
    return ()


def _version(path: Path | None) -> tuple[int, int] | None:
    with suppress(OSError):
        if path:
            return (facts := path.stat()).st_ino, facts.st_ctime_ns
    return None
