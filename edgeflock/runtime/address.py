"""Reads the address of a cluster's head. It needs no Ray, so a mistake is reported at once."""

from edgeflock.model.errors import InputError


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--address {address!r} is not HOST:PORT. Write it as in 10.0.0.1:6379.")
    return host, int(port)
