"""Finds a user's address and scheme behind the balancers that the operator trusts."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network


class Balancers:
    """Believes X-Forwarded-For and X-Forwarded-Proto only as far as trusted hops wrote them."""

    def __init__(self, trusted: Iterable[str]) -> None:
        self._trusted = [ip_network(each, strict=False) for each in trusted]

    def user(self, peer: str, forwarded_for: str | None) -> str:
        """Each hop appends its caller, so the user is the last one that is not trusted."""
        if not self._trusted:
            return peer.removeprefix("::ffff:")
        address, hops = _address(peer), (forwarded_for or "").split(",")
        while hops and self._trusts(address) and (before := _address(hops.pop())):
            address = before
        return str(address or peer)

    def scheme(self, peer: str, forwarded_proto: str | None, own: str) -> str:
        said = (forwarded_proto or "").rpartition(",")[2].strip().lower()
        return said if said in ("http", "https") and self._trusts(_address(peer)) else own

    def _trusts(self, address: IPv4Address | IPv6Address | None) -> bool:
        return address is not None and any(address in network for network in self._trusted)


def _address(text: str) -> IPv4Address | IPv6Address | None:
    """Some balancers add a port. A socket for both families gives IPv4 addresses as IPv6."""
    text = text.strip()
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return (address.ipv4_mapped if isinstance(address, IPv6Address) else None) or address
