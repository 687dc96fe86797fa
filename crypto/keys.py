"""Ed25519 keys. A public key is its 32 bytes, and is all that names a user."""

import secrets
from functools import lru_cache
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from edgeflock.crypto.encoding import Rejected

KEY_BYTES = 32


class KeyPair:
    """An Ed25519 signing key and its public half."""

    def __init__(self, private: Ed25519PrivateKey) -> None:
        self.private = private
        self.public = private.public_key().public_bytes_raw()

    @classmethod
    def generate(cls) -> Self:
        return cls.from_seed(secrets.token_bytes(KEY_BYTES))

    @classmethod
    def from_seed(cls, seed: bytes) -> Self:
        return cls(Ed25519PrivateKey.from_private_bytes(seed))

    def sign(self, data: bytes) -> bytes:
        return self.private.sign(data)

    def __reduce__(self) -> tuple[object, ...]:
        # Ray hands a site's key to its actor.
        return self.from_seed, (self.private.private_bytes_raw(),)


# In an emulation, a site checks its offer just after the user has. Failures are not kept.
@lru_cache(maxsize=4)
def verify(public: bytes, signature: bytes, data: bytes, whose: str) -> None:
    """Raises `Rejected` unless the owner of `public` signed `data`."""
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, data)
    except (InvalidSignature, ValueError):
        raise Rejected(f"{whose} signature is not valid") from None
