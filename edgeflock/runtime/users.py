"""Emulated users, and the emulated operator who enrols them.

The first time that a user's request reaches a site, both sides of the real handshake are played in
memory, and the token is kept for later slots. The agent is handed tokens, as a live site would be,
and learns each user's public key from its own sessions. With `run.authenticate` off, a user's
number stands in for both.
"""

from dataclasses import replace
from hashlib import sha256

from edgeflock.agents.agent import Agent
from edgeflock.agents.numbering import renumber
from edgeflock.crypto.credentials import Role, Wallet, issue
from edgeflock.crypto.handshake import HandshakeClient, HandshakeServer
from edgeflock.crypto.keys import KeyPair
from edgeflock.model.demand import Requests

# The emulation's clock counts slots, and nothing that it issues runs out within a run.
_FOR_THE_RUN = 1e12


class EmulatedUsers:
    """Keys come from the seed, so that a user is the same on every host and after a restart.

    They protect nothing: anyone who knows the seed can make them.
    """

    def __init__(self, seed: int, authenticate: bool) -> None:
        self._seed = seed
        self._authenticate = authenticate
        self._operator = self._key("operator")
        self._tokens: dict[int, dict[int, bytes]] = {}

    def new_handshake_server(self, site: int) -> HandshakeServer | None:
        """One for `site`, at which nobody has a session yet."""
        self._tokens[site] = {}
        if not self._authenticate:
            return None
        return HandshakeServer(self._wallet("site", site), session_seconds=_FOR_THE_RUN)

    def visit(self, agent: Agent, requests: Requests, now: float) -> None:
        """Makes `requests` of `agent`. Each user who is new there first signs a contract."""
        users, position = renumber(requests.user)
        if agent.handshakes is None:
            tokens = users.astype(">u8").view("V8").tolist()
        else:
            site = agent.neighbourhood.site
            tokens = [self._token(agent.handshakes, site, user, now) for user in users.tolist()]
        agent.receive(tokens, replace(requests, user=position), now)

    def _token(self, handshakes: HandshakeServer, site: int, user: int, now: float) -> bytes:
        tokens = self._tokens[site]
        if user not in tokens:
            visit = HandshakeClient(self._wallet("user", user), f"site {site}")
            offer = handshakes.offer(visit.hello(), now)
            tokens[user] = visit.finish(handshakes.admit(visit.sign(offer, now), now)).token
        return tokens[user]

    def _wallet(self, role: Role, number: int) -> Wallet:
        name = f"{role} {number}"
        key = self._key(name)
        credential = issue(self._operator, key.public, role, name, 2 * _FOR_THE_RUN)
        return Wallet(key, credential, self._operator.public)

    def _key(self, name: str) -> KeyPair:
        return KeyPair.from_seed(sha256(f"{self._seed} {name}".encode()).digest())
