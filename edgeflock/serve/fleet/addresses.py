"""Addresses as users write them, `HOST:PORT`, and the machines that a name stands for."""

import asyncio
import ipaddress
import logging
import re
import socket
from collections.abc import Sequence
from typing import NamedTuple, Self

from edgeflock.model.errors import InputError

ANYWHERE = ("0.0.0.0", "::")
LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
HOST = re.compile(r"[0-9a-fA-F:.]*:[0-9a-fA-F:.]*|([\w*-]{1,63}\.)*[\w-]{1,63}\.?")
_LOOK_UP_SECONDS = 2.0
_log = logging.getLogger(__name__)


class Address(NamedTuple):
    """A host's name or number, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises `ValueError` unless it is `HOST:PORT`.

        >>> Address.parse("[::1]:7443")
        Address(host='::1', port=7443)
        """
        found = re.fullmatch(r"(?:\[([^\]]+)\]|([^:]+)):([0-9]{1,5})", text)
        if not (found and HOST.fullmatch(host := found[1] or found[2]) and int(found[3]) < 65536):
            raise ValueError(
                f'{text!r} is not an address. Write HOST:PORT, such as "10.0.0.2:7443" or '
                '"[::1]:7443".'
            )
        return cls(host, int(found[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"https://{self}"

    @property
    def is_numeric(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    def seen_from(self, remote: str) -> "Address":
        """Where to reach a listener with this address, whose own call came from `remote`."""
        if self.host not in ANYWHERE:
            return self
        return self._replace(host=remote.removeprefix("::ffff:"))


def check_host(host: str) -> None:
    if not HOST.fullmatch(host):
        raise InputError(f"{host!r} is not a host. Give a name or an address, with no port.")


class Resolver:
    """Looks names up. While a look-up fails, the name keeps the addresses that it last had."""

    def __init__(self) -> None:
        self.known: dict[Address, set[Address]] = {}

    async def resolve(self, addresses: Sequence[Address], ipv6: bool) -> set[Address]:
        """Of a name that has both kinds of address, only those of this kind: one for each site."""
        found = await asyncio.gather(*(self._resolve_one(each, ipv6) for each in addresses))
        self.known = dict(zip(addresses, found, strict=True))
        return set().union(*found)

    async def _resolve_one(self, address: Address, ipv6: bool) -> set[Address]:
        if address.is_numeric:
            return {address}
        try:
            async with asyncio.timeout(_LOOK_UP_SECONDS):
                rows = await asyncio.get_running_loop().getaddrinfo(
                    *address, type=socket.SOCK_STREAM
                )
        except (OSError, UnicodeError):
            if address not in self.known:
                _log.warning("%r has no address yet. It is looked up again.", address.host)
            return self.known.get(address, set())
        rows = [row for row in rows if (row[0] == socket.AF_INET6) == ipv6] or rows
        return {Address(str(row[4][0]), address.port) for row in rows}
