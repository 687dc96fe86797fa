"""Key files: versioned JSON that only its owner can read, with secrets under a passphrase.

A file is written in a private folder beside its place, flushed, and renamed, so it is never seen
half written or readable by others. Public fields are plain. With a passphrase, a secret is
encrypted by Fernet under a key that scrypt derives from the passphrase and a random salt; without
one it is stored as it is, and only the file's mode guards it.
"""

import base64
import getpass
import json
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cryptography.fernet import Fernet, InvalidToken
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from edgeflock.crypto.encoding import Rejected
from edgeflock.model.errors import InputError

FORMAT = 1
PASSPHRASE = "EDGEFLOCK_PASSPHRASE"
_MAX_BYTES = 1 << 16


def write_private(path: Path, data: bytes) -> None:
    """Replaces `path` all at once, with a file that only its owner can read."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
            with (draft := Path(folder, "draft")).open("wb") as file:
                draft.chmod(0o600)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another place.") from None


def to_json(kind: str, fields: dict[str, Any]) -> bytes:
    return json.dumps({"format": FORMAT, "kind": kind, **fields}, indent=2).encode() + b"\n"


@contextmanager
def reading(path: Path, kind: str, cure: str, also: str | None = None) -> Iterator[dict[str, Any]]:
    """The fields of a key file. A field that the block cannot make sense of is the file's fault."""
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(_MAX_BYTES))
        if fields["kind"] not in (kind, also or kind):
            raise ValueError
        if fields["format"] != FORMAT:
            raise InputError(f"{path} is of a newer format than {FORMAT}. Upgrade edgeflock.")
        yield fields
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. {cure}") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, Rejected):
        raise InputError(f"{path} is damaged, or is no {kind} file. {cure}") from None


def seal(secret: bytes, passphrase: str | None) -> dict[str, str]:
    if passphrase is None:
        return {"plain": secret.hex()}
    salt = secrets.token_bytes(16)
    return {"salt": salt.hex(), "sealed": _cipher(passphrase, salt).encrypt(secret).decode()}


def unseal(path: Path, sealed: dict[str, str], passphrase: str | None) -> bytes:
    """Without `passphrase`, one that is needed comes from the environment or the terminal."""
    if "plain" in sealed:
        return bytes.fromhex(sealed["plain"])
    cipher = _cipher(passphrase or ask_passphrase(path), bytes.fromhex(sealed["salt"]))
    try:
        return cipher.decrypt(sealed["sealed"])
    except InvalidToken:
        raise InputError(f"that is not the passphrase of {path}. Try again.") from None


def ask_passphrase(path: Path, *, new: bool = False) -> str:
    if given := os.environ.get(PASSPHRASE):
        return given
    if not sys.stdin.isatty():
        raise InputError(f"{path} needs a passphrase. Set {PASSPHRASE}, or use a terminal.")
    typed = getpass.getpass(f"Passphrase for {path}: ")
    if new and (not typed or typed != getpass.getpass("Once more: ")):
        raise InputError("the passphrases are empty or differ. Try again.")
    return typed


def _cipher(passphrase: str, salt: bytes) -> Fernet:
    key = Scrypt(salt, length=32, n=1 << 17, r=8, p=1).derive(os.fsencode(passphrase))
    return Fernet(base64.urlsafe_b64encode(key))
