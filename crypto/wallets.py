"""A user's files: the wallet, the enrolment that goes into it, and the contracts it has signed."""

import base64
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from edgeflock.crypto import keyfile
from edgeflock.crypto.contract import Terms, verify_contract
from edgeflock.crypto.credentials import Credential, Wallet
from edgeflock.crypto.encoding import Rejected
from edgeflock.crypto.keys import KeyPair
from edgeflock.crypto.tls import client_context
from edgeflock.model.errors import InputError, RunError

_MAKE = "Make one with `edgeflock keys wallet FILE`."


class Enrolment(NamedTuple):
    """What an operator hands to a user. None of it is secret."""

    credential: Credential
    operator: bytes
    authority: str
    """The operator's TLS certificate, as PEM."""

    def fields(self) -> dict[str, str]:
        return {
            "credential": self.credential.encode().hex(),
            "operator": self.operator.hex(),
            "authority": self.authority,
        }

    @classmethod
    def of(cls, fields: dict[str, Any]) -> Self:
        credential = Credential.decode(bytes.fromhex(fields["credential"]))
        operator = bytes.fromhex(fields["operator"])
        credential.check(operator, now=float("-inf"))
        try:
            client_context(fields["authority"])
        except OSError as error:
            raise ValueError from error
        return cls(credential, operator, fields["authority"])

    @classmethod
    def read(cls, path: Path) -> Self:
        with keyfile.reading(path, "enrolment", "`edgeflock keys enroll` writes one.") as fields:
            return cls.of(fields)


def create_wallet(path: Path, passphrase: str | None = None) -> bytes:
    """Writes a wallet that is not yet enrolled, and gives its public key."""
    if path.exists():
        raise InputError(f"{path} exists, and a key is never overwritten. Choose another name.")
    key = KeyPair.generate()
    secret = keyfile.seal(key.private.private_bytes_raw(), passphrase)
    fields = {"public": key.public.hex(), "secret": secret}
    keyfile.write_private(path, keyfile.to_json("wallet", fields))
    return key.public


def accept(path: Path, enrolment: Enrolment) -> None:
    """Puts `enrolment` into the wallet, in place of any earlier one."""
    with keyfile.reading(path, "wallet", _MAKE) as fields:
        if bytes.fromhex(fields["public"]) != enrolment.credential.public:
            raise InputError(f"the enrolment is not for the key in {path}. Enroll that key.")
    keyfile.write_private(path, keyfile.to_json("wallet", fields | enrolment.fields()))


def public_key(text: str) -> bytes:
    """From its 64 hexadecimal digits, or from the name of a wallet or of a site's identity."""
    if re.fullmatch(r"[0-9a-fA-F]{64}", text):
        return bytes.fromhex(text)
    cure = "Give a wallet, or a public key as 64 hexadecimal digits."
    with keyfile.reading(Path(text), "wallet", cure, also="site") as fields:
        return bytes.fromhex(fields["public"])


def enrolment_in(path: Path, also: str | None = None) -> Enrolment:
    """`also` is another kind of file than a wallet that will do."""
    with keyfile.reading(path, "wallet", _MAKE, also) as fields:
        if "credential" not in fields:
            raise InputError(
                f"{path} is not enrolled. Have the operator run `edgeflock keys enroll "
                f"{bytes.fromhex(fields['public']).hex()}`, then run `edgeflock keys accept`."
            )
        return Enrolment.of(fields)


def open_wallet(path: Path, passphrase: str | None = None) -> Wallet:
    enrolment = enrolment_in(path)
    with keyfile.reading(path, "wallet", _MAKE) as fields:
        key = KeyPair.from_seed(keyfile.unseal(path, fields["secret"], passphrase))
    return Wallet(key, enrolment.credential, enrolment.operator)


def contract_line(contract: bytes) -> bytes:
    return base64.b64encode(contract) + b"\n"


def keep_contract(path: Path, contract: bytes) -> None:
    try:
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(contract_line(contract))
    except OSError as error:
        raise InputError(
            f"cannot keep the contract in {path}: {error.strerror}. Name another with --contracts."
        ) from None


def verify_contracts(path: Path, operator: bytes) -> Iterator[Terms]:
    """The terms on each line of a file of contracts. Raises `RunError` at one that is not valid."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check its name.") from None
    with file:
        for number, line in enumerate(iter(lambda: file.readline(4096), b""), 1):
            try:
                yield verify_contract(base64.b64decode(line.strip(), validate=True), operator)
            except (Rejected, ValueError) as error:
                raise RunError(f"{path}, line {number}: not a valid contract: {error}") from None
