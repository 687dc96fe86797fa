"""What an operator signs: who a key belongs to, and which keys no longer count.

The operator's key is the only root of trust. A credential is its signature over a public key, a
role, a name and an expiry, so any holder of the operator's public key can check one without asking
anybody. Revocations are one signed list of keys. `Credential.check` does not read that list: the
handshake does.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Self, get_args

from edgeflock.crypto.encoding import Rejected, pack, unpack
from edgeflock.crypto.keys import KEY_BYTES, KeyPair, verify

Role = Literal["user", "site", "operator"]

MAX_NAME_BYTES = 255
MAX_REVOKED = 500_000


@dataclass(frozen=True)
class Credential:
    """The operator's signed statement of a public key's role, name and expiry."""

    public: bytes
    role: Role
    name: str
    expires: float
    signature: bytes

    def claim(self) -> bytes:
        return pack("claim", self.public, self.role, self.name, self.expires)

    def encode(self) -> bytes:
        return pack("credential", self.claim(), self.signature)

    # A handshake carries each of its two credentials several times.
    @classmethod
    @lru_cache(maxsize=4)
    def decode(cls, data: bytes) -> Self:
        claim, signature = unpack(data, "credential", bytes, bytes)
        public, role, name, expires = unpack(claim, "claim", bytes, str, str, float)
        if role not in get_args(Role):
            raise Rejected("the credential is malformed")
        return cls(public, role, name, expires, signature)

    def check(self, operator: bytes, now: float) -> None:
        """Raises `Rejected` unless `operator` issued it and it holds at `now`."""
        _check_issuer(self, operator)
        if now >= self.expires:
            raise Rejected(f"the {self.role}'s credential has expired")


# The same few sites and returning users are checked again and again. Failures are not kept.
@lru_cache(maxsize=4096)
def _check_issuer(credential: Credential, operator: bytes) -> None:
    try:
        verify(operator, credential.signature, credential.claim(), "the operator's")
    except Rejected:
        raise Rejected(
            f"the {credential.role}'s credential was not issued by this operator"
        ) from None


def issue(operator: KeyPair, public: bytes, role: Role, name: str, expires: float) -> Credential:
    if len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"a name may take at most {MAX_NAME_BYTES} bytes")
    unsigned = Credential(public, role, name, float(expires), b"")
    return Credential(public, role, name, unsigned.expires, operator.sign(unsigned.claim()))


@dataclass(frozen=True)
class Wallet:
    """A key, the credential for it, and the public key of the one operator whom it trusts."""

    key: KeyPair
    credential: Credential
    operator: bytes


def sign_revocations(operator: KeyPair, keys: Iterable[bytes]) -> bytes:
    listed = pack("revoked", b"".join(sorted(keys)))
    return pack("revocations", listed, operator.sign(listed))


def read_revocations(data: bytes, operator: bytes) -> frozenset[bytes]:
    """The keys that `operator` has revoked."""
    limit = MAX_REVOKED * KEY_BYTES + 256
    listed, signature = unpack(data, "revocations", bytes, bytes, limit=limit)
    verify(operator, signature, listed, "the operator's")
    (keys,) = unpack(listed, "revoked", bytes, limit=limit)
    return frozenset(keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES))
