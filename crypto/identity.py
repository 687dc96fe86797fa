"""A site's identity: all that it needs from its operator, in one file, without the root key."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from edgeflock.crypto import keyfile
from edgeflock.crypto.credentials import Wallet
from edgeflock.crypto.keys import KeyPair
from edgeflock.crypto.tls import server_context
from edgeflock.crypto.wallets import Enrolment
from edgeflock.model.errors import InputError

MAX_NAME_BYTES = 64
_MAKE = "Make one with `edgeflock keys site NAME --operator DIR -o FILE`."


@dataclass(frozen=True)
class SiteIdentity:
    """A site's key and credential, its operator's TLS authority, and its own certificate."""

    wallet: Wallet
    authority: str
    tls: bytes = field(repr=False)
    """Its TLS key and certificate, as PEM. They expire with the credential."""

    @property
    def name(self) -> str:
        return self.wallet.credential.name

    @property
    def expires(self) -> float:
        return self.wallet.credential.expires

    def write(self, path: Path) -> None:
        key = self.wallet.key
        fields = {
            "name": self.name,
            "public": key.public.hex(),
            "secret": keyfile.seal(key.private.private_bytes_raw(), None),
            **Enrolment(self.wallet.credential, self.wallet.operator, self.authority).fields(),
            "tls": self.tls.decode(),
        }
        keyfile.write_private(path, keyfile.to_json("site", fields))

    @classmethod
    def read(cls, path: Path) -> Self:
        with keyfile.reading(path, "site", _MAKE) as fields:
            credential, operator, authority = Enrolment.of(fields)
            key = KeyPair.from_seed(bytes.fromhex(fields["secret"]["plain"]))
            if (credential.role, credential.public) != ("site", key.public):
                raise ValueError
            try:
                server_context(tls := fields["tls"].encode())
            except OSError as error:
                raise ValueError from error
        return cls(Wallet(key, credential, operator), authority, tls)

    def check_current(self, path: Path) -> None:
        if time.time() >= self.expires:
            raise InputError(f"the identity in {path} has expired. {_MAKE}")
