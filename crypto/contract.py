"""The terms of one session, and the proof that both sides agreed to them.

The site signs the encoded terms as an offer, and the user signs the same bytes as an acceptance. A
contract is those bytes with both signatures. The terms carry both credentials, so the operator's
public key is all that is needed to verify one. The two sides sign under different labels, so
neither's signature can pass for the other's.
"""

from functools import lru_cache
from typing import NamedTuple, Self

from edgeflock.crypto.credentials import Credential
from edgeflock.crypto.encoding import Rejected, pack, unpack
from edgeflock.crypto.keys import verify


class Terms(NamedTuple):
    """What both sides of a handshake sign: who they are, their nonces, and the session's times."""

    user: Credential
    site: Credential
    user_nonce: bytes
    site_nonce: bytes
    issued: float
    expires: float

    def encode(self) -> bytes:
        return pack("terms", self.user.encode(), self.site.encode(), *self[2:])

    @classmethod
    @lru_cache(maxsize=1)
    def decode(cls, data: bytes) -> Self:
        user, site, *rest = unpack(data, "terms", bytes, bytes, bytes, bytes, float, float)
        return cls(Credential.decode(user), Credential.decode(site), *rest)


def offered(terms: bytes) -> bytes:
    """What the site signs."""
    return pack("offered", terms)


def accepted(terms: bytes) -> bytes:
    """What the user signs."""
    return pack("accepted", terms)


def verify_contract(contract: bytes, operator: bytes) -> Terms:
    """The terms of a contract that a site of `operator` and one of its users both signed.

    Credentials count as of the time of signing, so a contract can be verified years later.
    """
    body, site_signature, user_signature = unpack(contract, "contract", bytes, bytes, bytes)
    terms = Terms.decode(body)
    check_offer(terms, body, site_signature, operator, terms.issued)
    terms.user.check(operator, terms.issued)
    verify(terms.user.public, user_signature, accepted(body), "the user's")
    return terms


def check_offer(terms: Terms, body: bytes, signature: bytes, operator: bytes, now: float) -> None:
    """Raises `Rejected` unless a site of `operator` offered `terms`, which `body` encodes."""
    terms.site.check(operator, now)
    if terms.site.role != "site":
        raise Rejected("the offer does not come from a site")
    verify(terms.site.public, signature, offered(body), "the site's")
