import json
import stat

import pytest
from typer.testing import CliRunner

from edgeflock.cli import build
from edgeflock.crypto.handshake import HandshakeClient, HandshakeServer
from edgeflock.crypto.operator import Operator
from edgeflock.crypto.wallets import keep_contract, open_wallet
from edgeflock.model.errors import InputError, RunError

APP = build()


def edgeflock(line):
    result = CliRunner().invoke(APP, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout.strip()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EDGEFLOCK_PASSPHRASE", raising=False)
    edgeflock("keys init op")
    edgeflock("keys wallet me --operator op")
    return tmp_path


def contract(folder, name):
    gate = HandshakeServer(Operator.open(folder / "op").equip("s", [])[0])
    visit = HandshakeClient(open_wallet(folder / name), "s")
    signed = visit.sign(gate.offer(visit.hello(), 0), 0)
    return visit.finish(gate.admit(signed, 0)).contract


def test_an_operator_enrolls_a_user_from_the_public_key_alone(folder):
    public = edgeflock("keys wallet you")
    with pytest.raises(InputError, match=f"not enrolled.*{public}"):
        open_wallet(folder / "you")
    edgeflock(f"keys enroll {public} --operator op -o enrolment")
    with pytest.raises(InputError, match="not for the key"):
        edgeflock("keys accept enrolment --wallet me")
    edgeflock("keys accept enrolment --wallet you")
    assert contract(folder, "you")
    assert edgeflock("keys show you --ca") == (folder / "op/ca.pem").read_text().strip()
    modes = {stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*") if path.is_file()}
    assert modes == {0o600}


def test_revocation_is_final(folder):
    edgeflock("keys revoke me --operator op")
    assert Operator.open(folder / "op").revoked() == {open_wallet(folder / "me").key.public}
    with pytest.raises(InputError, match="revoked"):
        edgeflock("keys enroll me --operator op")


def test_a_passphrase_seals_the_key(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("EDGEFLOCK_PASSPHRASE", "right")
        edgeflock("keys wallet sealed --operator op --passphrase")
    secret = open_wallet(folder / "sealed", "right").key.private.private_bytes_raw()
    assert secret.hex() not in (folder / "sealed").read_text()
    with pytest.raises(InputError, match="not the passphrase"):
        open_wallet(folder / "sealed", "wrong")
    with pytest.raises(InputError, match="EDGEFLOCK_PASSPHRASE"):
        edgeflock("login https://127.0.0.1:1 --wallet sealed")


def test_kept_contracts_verify_and_an_altered_one_does_not(folder):
    keep_contract(folder / "kept", signed := contract(folder, "me"))
    assert edgeflock("keys verify kept --wallet me").startswith("valid  1970-01-01")
    keep_contract(folder / "kept", signed[:-1] + bytes([signed[-1] ^ 1]))
    with pytest.raises(RunError, match="line 2"):
        edgeflock("keys verify kept --operator op")


SERVE = "serve --operator op --state state --origin"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("keys init op", "already holds"),
        ("keys wallet me", "never overwritten"),
        ("keys wallet you --operator nowhere", "keys init"),
        ("keys wallet you --operator op --days nan", "--days"),
        ("keys revoke abc --operator op", "64 hexadecimal"),
        ("keys show op/operator.key", "is no wallet"),
        ("keys show op/revoked", "is no wallet"),
        ("keys show later", "newer format"),
        ("keys show empty", "damaged"),
        ("get http://127.0.0.1:1/content/a --wallet me -o a", "https://HOST"),
        ("get https://127.0.0.1:1/content/a --wallet me -o no/a", "cannot write"),
        ("export nowhere", "serve --state"),
        (f"{SERVE} .", "which it would serve"),
        (f"{SERVE} nowhere", "no such folder"),
        (f"{SERVE} ftp://127.0.0.1", "http://"),
        (f"{SERVE} http://127.0.0.1:1 --slot 5", "--slot"),
        (f"{SERVE} http://127.0.0.1:1 --capacity much", "--capacity"),
        (f"{SERVE} http://127.0.0.1:1 --sites 65", "at most 64"),
        (f"{SERVE} http://127.0.0.1:1 --policy flok", "flock"),
    ],
)
def test_a_mistake_names_its_cure(folder, line, said):
    wallet = json.loads((folder / "me").read_text())
    (folder / "later").write_text(json.dumps(wallet | {"format": 2}))
    (folder / "empty").write_text(json.dumps(wallet | {"authority": ""}))
    with pytest.raises(InputError, match=said):
        edgeflock(line)
