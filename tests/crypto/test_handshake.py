import gc
import pickle
import tracemalloc
from dataclasses import replace

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeflock.crypto.contract import Terms, accepted, offered, verify_contract
from edgeflock.crypto.credentials import Wallet, issue, read_revocations, sign_revocations
from edgeflock.crypto.encoding import pack, unpack
from edgeflock.crypto.handshake import HandshakeClient, HandshakeServer, Rejected
from edgeflock.crypto.keys import KeyPair

OPERATOR, RIVAL = KeyPair.generate(), KeyPair.generate()


def wallet(role, name, *, operator=OPERATOR, expires=10_000):
    key = KeyPair.generate()
    return Wallet(key, issue(operator, key.public, role, name, expires), OPERATOR.public)


USER, NORTH, SOUTH = wallet("user", "u"), wallet("site", "north"), wallet("site", "south")


def signed(gate, user=USER, now=0):
    visit = HandshakeClient(user, gate.wallet.credential.name)
    return visit, visit.sign(gate.offer(visit.hello(), now), now)


def session(gate, user=USER, now=0):
    visit, contract = signed(gate, user, now)
    return visit.finish(gate.admit(contract, now))


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def test_a_session_names_its_user_until_it_expires():
    gate = HandshakeServer(NORTH, session_seconds=60)
    token = session(gate).token
    assert gate.holder(token, 59) == USER.key.public
    with pytest.raises(Rejected, match="expired"):
        gate.holder(token, 60)


def test_a_session_ends_with_the_credential():
    assert session(HandshakeServer(NORTH), wallet("user", "u", expires=5)).expires == 5


def test_a_contract_verifies_later_and_does_not_hold_the_token():
    opened = session(HandshakeServer(NORTH))
    terms = verify_contract(opened.contract, OPERATOR.public)
    assert (terms.user, terms.site) == (USER.credential, NORTH.credential)
    assert opened.token not in opened.contract
    with pytest.raises(Rejected):
        verify_contract(opened.contract, RIVAL.public)


def test_a_forged_contract_is_refused():
    gate = HandshakeServer(NORTH)
    thief = replace(USER, key=KeyPair.generate())
    with pytest.raises(Rejected, match="user's signature"):
        gate.admit(signed(gate, thief)[1], 0)


def test_terms_that_the_user_improved_are_refused():
    gate = HandshakeServer(NORTH)
    body, by_site, _ = unpack(signed(gate)[1], "contract", bytes, bytes, bytes)
    longer = Terms.decode(body)._replace(expires=9999.0).encode()
    with pytest.raises(Rejected, match="site's signature"):
        gate.admit(pack("contract", longer, by_site, USER.key.sign(accepted(longer))), 0)


def test_a_signature_serves_one_purpose():
    gate = HandshakeServer(NORTH)
    body, by_site, _ = unpack(signed(gate)[1], "contract", bytes, bytes, bytes)
    with pytest.raises(Rejected, match="user's signature"):
        gate.admit(pack("contract", body, by_site, USER.key.sign(offered(body))), 0)


def test_a_change_to_any_byte_is_refused():
    gate, visit = HandshakeServer(NORTH), HandshakeClient(USER, "north")
    offer = gate.offer(visit.hello(), 0)
    for at in range(len(offer)):
        with pytest.raises(Rejected):
            visit.sign(flipped(offer, at), 0)
    contract = visit.sign(offer, 0)
    for at in range(len(contract)):
        with pytest.raises(Rejected):
            gate.admit(flipped(contract, at), 0)
    assert gate.admit(contract, 0)


def test_a_contract_works_once_and_at_one_site():
    gate = HandshakeServer(NORTH)
    _, contract = signed(gate)
    gate.admit(contract, 0)
    for other, why in [
        (gate, "used before"),
        (HandshakeServer(SOUTH), "another site"),
        (HandshakeServer(NORTH), "exp"),
    ]:
        with pytest.raises(Rejected, match=why):
            other.admit(contract, 1)


def test_setting_the_clock_back_allows_no_replay():
    gate = HandshakeServer(NORTH, session_seconds=60)
    contract = session(gate).contract
    session(gate, now=100)
    assert len(gate) == 1
    with pytest.raises(Rejected, match="expired"):
        gate.admit(contract, 1)


def test_an_old_offer_is_refused_by_both():
    gate, visit = HandshakeServer(NORTH, session_seconds=60), HandshakeClient(USER, "north")
    offer = gate.offer(visit.hello(), 0)
    with pytest.raises(Rejected, match="another hello"):
        HandshakeClient(USER, "north").sign(offer, 0)
    with pytest.raises(Rejected, match="expired"):
        visit.sign(offer, 60)
    with pytest.raises(Rejected, match="expired"):
        gate.admit(visit.sign(offer, 0), 30)


@pytest.mark.parametrize(
    ("user", "why"),
    [
        (wallet("user", "u", operator=RIVAL), "not issued"),
        (replace(USER, credential=replace(USER.credential, signature=b"")), "not issued"),
        (replace(USER, credential=replace(USER.credential, role="operator")), "not issued"),
        (wallet("user", "u", expires=0), "expired"),
    ],
)
def test_a_user_without_a_good_credential_gets_no_offer(user, why):
    with pytest.raises(Rejected, match=why):
        HandshakeServer(NORTH).offer(HandshakeClient(user, "north").hello(), 0)


@pytest.mark.parametrize(
    ("site", "why"),
    [
        (SOUTH, "site 'south', not 'north'"),
        (replace(SOUTH, credential=NORTH.credential), "site's signature"),
        (wallet("site", "north", operator=RIVAL), "not issued"),
        (wallet("user", "north"), "not come from a site"),
        (wallet("site", "north", expires=0), "expired"),
    ],
)
def test_a_site_cannot_pose_as_another(site, why):
    visit = HandshakeClient(USER, "north")
    credential, _, nonce = unpack(visit.hello(), "hello", bytes, str, bytes)
    offer = HandshakeServer(site).offer(pack("hello", credential, site.credential.name, nonce), 0)
    with pytest.raises(Rejected, match=why):
        visit.sign(offer, 0)


def test_a_token_is_for_one_site():
    with pytest.raises(Rejected, match="no such session"):
        HandshakeServer(SOUTH).holder(session(HandshakeServer(NORTH)).token, 0)


def test_revocation_ends_sessions_and_handshakes():
    gate = HandshakeServer(NORTH)
    token, (visit, contract) = session(gate).token, signed(gate)
    gate.revoke(read_revocations(sign_revocations(OPERATOR, [USER.key.public]), OPERATOR.public))
    for step, data in [(gate.holder, token), (gate.admit, contract), (gate.offer, visit.hello())]:
        with pytest.raises(Rejected, match="revoked"):
            step(data, 0)
    with pytest.raises(Rejected):
        read_revocations(sign_revocations(RIVAL, [USER.key.public]), OPERATOR.public)


def test_unfinished_handshakes_take_no_memory():
    gate, hello = HandshakeServer(NORTH), HandshakeClient(USER, "north").hello()
    tracemalloc.start()
    for _ in range(1000):
        gate.offer(hello, 0)
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 10_000


values = st.recursive(
    st.none() | st.integers(0, 2) | st.floats() | st.binary() | st.text(), st.lists, max_leaves=5
)
kinds = st.sampled_from(["hello", "offer", "contract", "grant"])


@given(
    st.binary()
    | values.map(msgpack.packb)
    | st.builds(lambda kind, fields: pack(kind, *fields), kinds, st.lists(values, max_size=3))
)
def test_nonsense_is_rejected(data):
    gate, visit = HandshakeServer(NORTH), HandshakeClient(USER, "north")
    for step in (gate.offer, gate.admit, gate.holder, visit.sign, lambda d, _: visit.finish(d)):
        with pytest.raises(Rejected):
            step(data, 0)


def test_size_and_version_are_checked():
    with pytest.raises(Rejected, match="longer than"):
        HandshakeServer(NORTH).offer(bytes(3000), 0)
    with pytest.raises(Rejected, match="version"):
        HandshakeServer(NORTH).offer(msgpack.packb([2, "edgeflock/hello"]), 0)


def test_a_wallet_can_be_handed_to_an_actor():
    assert session(HandshakeServer(pickle.loads(pickle.dumps(NORTH)))).token
