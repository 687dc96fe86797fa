"""An operator's folder: its root key, its TLS authority and the keys that it has revoked."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from filelock import FileLock

from edgeflock.crypto import keyfile, tls
from edgeflock.crypto.credentials import Role, Wallet, issue, read_revocations, sign_revocations
from edgeflock.crypto.encoding import Rejected
from edgeflock.crypto.identity import SiteIdentity
from edgeflock.crypto.keys import KEY_BYTES, KeyPair
from edgeflock.crypto.wallets import Enrolment
from edgeflock.model.errors import InputError

KEYS, AUTHORITY, REVOKED = "operator.key", "ca.pem", "revoked"
SITE_KEYS = "site-keys"
DAY = 86_400
SITE_DAYS = 397
_MAKE = "Make an operator with `edgeflock keys init DIR`."


@dataclass(frozen=True)
class Operator:
    """The root of trust of one network: it issues and revokes users' and sites' credentials."""

    folder: Path
    key: KeyPair
    authority: str
    authority_secret: bytes = field(repr=False)

    @classmethod
    def create(cls, folder: Path, passphrase: str | None = None) -> Self:
        if (folder / KEYS).exists():
            raise InputError(f"{folder} already holds an operator's keys. Choose another folder.")
        key = KeyPair.generate()
        secret, authority = tls.new_authority(key.public)
        fields = {
            "public": key.public.hex(),
            "authority": authority,
            "secret": keyfile.seal(key.private.private_bytes_raw() + secret, passphrase),
        }
        keyfile.write_private(folder / AUTHORITY, authority.encode())
        keyfile.write_private(folder / REVOKED, sign_revocations(key, ()))
        keyfile.write_private(folder / KEYS, keyfile.to_json("operator", fields))
        return cls(folder, key, authority, secret)

    @classmethod
    def open(cls, folder: Path, passphrase: str | None = None) -> Self:
        with keyfile.reading(folder / KEYS, "operator", _MAKE) as fields:
            secret = keyfile.unseal(folder / KEYS, fields["secret"], passphrase)
            key = KeyPair.from_seed(secret[:KEY_BYTES])
            return cls(folder, key, fields["authority"], secret[KEY_BYTES:])

    def enroll(self, public: bytes, role: Role, days: float) -> Enrolment:
        if public in self.revoked():
            raise InputError("that key has been revoked, which is final. Make a new wallet.")
        # A user's credential has no name in it: sites know a key and nothing more.
        credential = issue(self.key, public, role, "", time.time() + days * DAY)
        return Enrolment(credential, self.key.public, self.authority)

    def identity(self, site: str, hosts: Iterable[str], days: float = SITE_DAYS) -> SiteIdentity:
        """A new identity for a site that is reached at `hosts`."""
        wallet, certified = self.equip(site, hosts, days)
        return SiteIdentity(wallet, self.authority, certified)

    def equip(
        self, site: str, hosts: Iterable[str], days: float = SITE_DAYS
    ) -> tuple[Wallet, bytes]:
        """A new wallet for a site, and its TLS key and certificate."""
        key, expires = KeyPair.generate(), time.time() + days * DAY
        wallet = Wallet(key, issue(self.key, key.public, "site", site, expires), self.key.public)
        return wallet, tls.certify(self.authority_secret, self.authority, site, hosts, expires)

    def revoked(self) -> frozenset[bytes]:
        return read_revocations(self.revocations(), self.key.public)

    def revocations(self) -> bytes:
        """The signed list of revoked keys."""
        path = self.folder / REVOKED
        try:
            read_revocations(signed := path.read_bytes(), self.key.public)
        except (OSError, Rejected) as error:
            raise InputError(f"cannot use {path}: {error}. Restore it from a backup.") from None
        return signed

    def revoke(self, public: bytes) -> list[bytes]:
        """Also revokes the keys that the same site had before this one. Gives them all."""
        with FileLock(self.folder / f".{REVOKED}.lock", mode=0o600):
            issued = self._site_keys()
            keys = [key for key, name in issued.items() if name == issued.get(public)] or [public]
            del keys[keys.index(public) + 1 :]
            listed = sign_revocations(self.key, self.revoked() | {*keys})
            keyfile.write_private(self.folder / REVOKED, listed)
        return keys

    def record(self, identity: SiteIdentity) -> None:
        """Notes a site's key, so that it can be revoked when its file has been replaced."""
        with FileLock(self.folder / f".{REVOKED}.lock", mode=0o600):
            issued = self._site_keys() | {identity.wallet.key.public: identity.name}
            lines = "".join(f"{key.hex()} {name}\n" for key, name in issued.items())
            keyfile.write_private(self.folder / SITE_KEYS, lines.encode())

    def _site_keys(self) -> dict[bytes, str]:
        """Each one's site, in the order that they were issued."""
        path = self.folder / SITE_KEYS
        try:
            rows = (line.partition(" ") for line in path.read_text("utf-8").splitlines())
            return {bytes.fromhex(key): name for key, _, name in rows}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError) as error:
            raise InputError(f"cannot use {path}: {error}. Restore it from a backup.") from None


def operator_key(folder: Path) -> bytes:
    """The operator's public key, which takes no passphrase."""
    with keyfile.reading(folder / KEYS, "operator", _MAKE) as fields:
        return bytes.fromhex(fields["public"])
