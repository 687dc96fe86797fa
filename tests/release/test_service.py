"""An operator, wallets and a site's state that a release wrote serve on.

The release makes them afresh for each test run, so that no private key is stored.
"""

import csv
import ssl
from io import StringIO
from shutil import copytree, ignore_patterns
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import pytest

from edgeflock import InputError, RunError
from edgeflock.cli import build
from edgeflock.crypto.wallets import open_wallet, public_key
from edgeflock.serve import Client
from support.release import PROGRAMS, RELEASES, release_python
from support.released_site import serving
from support.serving import free_ports

pytestmark = pytest.mark.slow

READ = """
import sys
from edgeflock.serve import Client
with Client("user.wallet") as client:
    print(client.read(sys.argv[1]).decode(), end="")
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def written(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    (folder / "www").mkdir()
    for name in ("kept.txt", "purged.txt"):
        (folder / "www" / name).write_text("as the release fetched it")
    release_python(release, PROGRAMS / "write_service.py", release, cwd=folder)
    for file in (folder / "www").iterdir():
        file.write_text("changed since")
    return folder


@pytest.fixture
def command(written, monkeypatch, capsys):
    monkeypatch.chdir(written)

    def run(line):
        build()(line.split(), standalone_mode=False)
        return capsys.readouterr().out

    return run


def test_a_wallet_under_a_passphrase_opens(written):
    wallet = open_wallet(written / "locked.wallet", "a test passphrase")
    assert wallet.key.public == public_key(str(written / "locked.wallet"))


def test_the_log_and_the_contracts_are_read(written, command):
    asked = [0, 0]
    for row in csv.DictReader(StringIO(command("export state"))):
        assert (row["user"], row["site"], row["size"]) == (
            public_key("user.wallet").hex(),
            "s0",
            "25",
        )
        asked[["/kept.txt", "/purged.txt"].index(row["item"])] += int(row["count"])
    assert asked == [2, 1]
    (written / "site.contracts").write_text(command("export state --contracts"))
    assert command("keys verify site.contracts --operator operator").count("valid") == 2
    assert command("keys verify user.wallet.contracts --wallet user.wallet").count("valid") == 1


def test_the_site_serves_its_cache_to_the_same_users(release, written, command, tmp_path):
    command(f"keys wallet {tmp_path / 'new.wallet'} --operator operator")
    copy = copytree(written, tmp_path / "copy", ignore=ignore_patterns("www"))
    (copy / "www").symlink_to(written / "www")
    port = free_ports()
    site = f"https://127.0.0.1:{port}"
    flags = f"--origin www --operator operator --state state --sites 1 --port {port} --slot 1h"
    with serving(copy, flags, sites=1):
        for wallet in (copy / "user.wallet", tmp_path / "new.wallet"):
            with Client(wallet) as client:
                assert client.read(f"{site}/content/kept.txt") == b"as the release fetched it"
                assert client.read(f"{site}/content/purged.txt") == b"changed since"
        by_its_client = release_python(release, "-c", READ, f"{site}/content/kept.txt", cwd=copy)
        assert by_its_client == "as the release fetched it"
        refused = pytest.raises((InputError, RunError), match="revoked")
        with Client(copy / "revoked.wallet") as client, refused:
            client.login(site)
        with Client(copy / "admin.wallet") as client:
            session = {"Authorization": f"Bearer {client.login(site)}"}
        trust = ssl.create_default_context(cafile=copy / "operator" / "ca.pem")
        web = build_opener(ProxyHandler({}), HTTPSHandler(context=trust))
        for route, expected in [("healthz", b'"ok"'), ("metrics", b"edgeflock_requests_total")]:
            with web.open(Request(f"{site}/{route}", headers=session)) as response:
                assert expected in response.read()
