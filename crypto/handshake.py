"""The signed-contract handshake, without I/O: bytes and the time go in, bytes come out.

    HandshakeClient                                              HandshakeServer
    hello()   -- credential, site's name, nonce -->    offer()
    sign()    <-- terms, signed by the site --
              -- the contract, signed by both -->      admit()
    finish()  <-- token --
              -- token, with each request -->          holder()

The token is a secret, so the channel must be private. docs/security.md has the details.
"""

import secrets
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from edgeflock.crypto.contract import Terms, accepted, check_offer, offered, verify_contract
from edgeflock.crypto.credentials import Credential, Role, Wallet
from edgeflock.crypto.encoding import Rejected, pack, unpack

__all__ = ["Admission", "HandshakeClient", "HandshakeServer", "Rejected", "Session"]

NONCE_BYTES = 16
TOKEN_BYTES = 32
OFFER_SECONDS = 30.0
SESSION_SECONDS = 900.0

Entropy = Callable[[int], bytes]
"""Gives that many random bytes. Only test vectors replace it."""


@dataclass(frozen=True)
class Session:
    """What a user keeps from a handshake: the bearer token, its expiry and the contract."""

    token: bytes = field(repr=False)
    expires: float
    contract: bytes


class Admission(NamedTuple):
    """What a site knows of an open session."""

    public: bytes
    role: Role
    expires: float
    credential: Credential


class HandshakeServer:
    """A site's side of handshakes, and its sessions. It keeps nothing until a user has signed."""

    def __init__(
        self,
        wallet: Wallet,
        *,
        session_seconds: float = SESSION_SECONDS,
        entropy: Entropy = secrets.token_bytes,
    ) -> None:
        self.wallet = wallet
        self.revoked: set[bytes] = set()
        self._session_seconds = session_seconds
        self._entropy = entropy
        # Every nonce begins with this, so a restarted site, which has forgotten what it
        # admitted, takes no contract from before.
        self._epoch = entropy(NONCE_BYTES)
        self._sessions: dict[bytes, Admission] = {}
        self._spent: set[bytes] = set()
        self._admitted: deque[tuple[float, bytes, bytes]] = deque()
        self._forgotten = float("-inf")

    def offer(self, hello: bytes, now: float) -> bytes:
        credential, name, user_nonce = unpack(hello, "hello", bytes, str, bytes)
        user, site = Credential.decode(credential), self.wallet.credential
        if len(user_nonce) != NONCE_BYTES:
            raise Rejected("the hello is malformed")
        if name != site.name:
            raise Rejected("the hello is meant for another site")
        user.check(self.wallet.operator, now)
        self._check_not_revoked(user.public)
        expires = min(now + self._session_seconds, user.expires, site.expires)
        nonce = self._epoch + self._entropy(NONCE_BYTES)
        body = Terms(user, site, user_nonce, nonce, float(now), float(expires)).encode()
        return pack("offer", body, self.wallet.key.sign(offered(body)))

    def admit(self, signed: bytes, now: float) -> bytes:
        """Opens a session. `signed` is the contract, for the site to keep."""
        terms = verify_contract(signed, self.wallet.operator)
        if terms.site != self.wallet.credential:
            raise Rejected("the contract was made with another site")
        self._forget(now)
        last_chance = min(terms.issued + OFFER_SECONDS, terms.expires)
        if max(now, self._forgotten) >= last_chance or not terms.site_nonce.startswith(self._epoch):
            raise Rejected("the offer has expired")
        if terms.site_nonce in self._spent:
            raise Rejected("the contract has been used before")
        self._check_not_revoked(terms.user.public)
        token, user = self._entropy(TOKEN_BYTES), terms.user
        self._spent.add(terms.site_nonce)
        self._sessions[token] = Admission(user.public, user.role, terms.expires, user)
        self._admitted.append((terms.expires, terms.site_nonce, token))
        return pack("grant", token)

    def admission(self, token: bytes, now: float) -> Admission:
        found = self._sessions.get(token)
        if found is None:
            raise Rejected("this site has no such session")
        if now >= found.expires:
            raise Rejected("the session has expired")
        self._check_not_revoked(found.public)
        return found

    def holder(self, token: bytes, now: float) -> bytes:
        """The public key of the user whose session this is."""
        return self.admission(token, now).public

    def revoke(self, keys: Iterable[bytes]) -> None:
        """Ends these keys' sessions and refuses them from now on."""
        self.revoked.update(keys)

    def __len__(self) -> int:
        """How many sessions are remembered."""
        return len(self._sessions)

    def _check_not_revoked(self, public: bytes) -> None:
        if public in self.revoked:
            raise Rejected("the key has been revoked")

    def _forget(self, now: float) -> None:
        while self._admitted and self._admitted[0][0] <= now:
            expires, nonce, token = self._admitted.popleft()
            # Should the clock be set back, a forgotten contract must still be too old.
            self._forgotten = max(self._forgotten, expires)
            self._spent.remove(nonce)
            del self._sessions[token]


class HandshakeClient:
    """A user's side of one handshake with the site called `site`."""

    def __init__(
        self, wallet: Wallet, site: str, *, entropy: Entropy = secrets.token_bytes
    ) -> None:
        self._wallet = wallet
        self._site = site
        self._nonce = entropy(NONCE_BYTES)
        self._signed: tuple[float, bytes] | None = None

    def hello(self) -> bytes:
        return pack("hello", self._wallet.credential.encode(), self._site, self._nonce)

    def sign(self, offer: bytes, now: float) -> bytes:
        """Checks the site and its terms, and gives the contract."""
        body, signature = unpack(offer, "offer", bytes, bytes)
        terms = Terms.decode(body)
        check_offer(terms, body, signature, self._wallet.operator, now)
        if terms.site.name != self._site:
            raise Rejected(f"the offer comes from site {terms.site.name!r}, not {self._site!r}")
        if (terms.user, terms.user_nonce) != (self._wallet.credential, self._nonce):
            raise Rejected("the offer answers another hello")
        if now >= terms.expires:
            raise Rejected("the offer has expired")
        contract = pack("contract", body, signature, self._wallet.key.sign(accepted(body)))
        self._signed = terms.expires, contract
        return contract

    def finish(self, grant: bytes) -> Session:
        (token,) = unpack(grant, "grant", bytes)
        if self._signed is None:
            raise Rejected("a grant came before any contract was signed")
        return Session(token, *self._signed)
