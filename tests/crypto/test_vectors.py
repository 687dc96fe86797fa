"""The vectors in docs/security.md, against the code and against the page's own description."""

import hashlib
import re

import msgpack
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from edgeflock.crypto.credentials import Wallet, issue
from edgeflock.crypto.handshake import HandshakeClient, HandshakeServer
from edgeflock.crypto.keys import KeyPair
from support.places import TOP

NOW, LATER = 1_700_000_000.0, 1_800_000_000.0


def by_the_code():
    operator, site, user = (KeyPair.from_seed(bytes([n]) * 32) for n in (1, 2, 3))

    def wallet(key, role, name):
        return Wallet(key, issue(operator, key.public, role, name, LATER), operator.public)

    gate = HandshakeServer(wallet(site, "site", "s0"), entropy=lambda count: b"\x05" * count)
    visit = HandshakeClient(wallet(user, "user", ""), "s0", entropy=lambda count: b"\x04" * count)
    offer = gate.offer(hello := visit.hello(), NOW)
    contract = visit.sign(offer, NOW)
    return [hello, offer, contract, gate.admit(contract, NOW)]


def by_the_description():
    operator, site, user = (
        Ed25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (1, 2, 3)
    )

    def pack(kind, *fields):
        return msgpack.packb([1, f"edgeflock/{kind}", *fields])

    def credential(key, role, name):
        claim = pack("claim", key.public_key().public_bytes_raw(), role, name, LATER)
        return pack("credential", claim, operator.sign(claim))

    users, sites = credential(user, "user", ""), credential(site, "site", "s0")
    terms = pack("terms", users, sites, b"\x04" * 16, b"\x05" * 32, NOW, NOW + 900)
    signature = site.sign(pack("offered", terms))
    return [
        pack("hello", users, "s0", b"\x04" * 16),
        pack("offer", terms, signature),
        pack("contract", terms, signature, user.sign(pack("accepted", terms))),
        pack("grant", b"\x05" * 32),
    ]


def test_the_code_the_description_and_the_vectors_agree():
    messages = by_the_code()
    assert messages == by_the_description()
    page = (TOP / "docs" / "security.md").read_text()
    listed = re.findall(r"\| (\d+) \| `([0-9a-f]{64})` \|", page)
    assert listed == [(str(len(m)), hashlib.sha256(m).hexdigest()) for m in messages]
    assert messages[2].hex() in "".join(page.split())
