"""A site's file and identity: what is refused, and what changes without a restart."""

import asyncio
import ssl
import subprocess
import sys
import time

import pytest

from edgeflock.cli import build
from edgeflock.crypto.identity import SiteIdentity
from edgeflock.crypto.operator import Operator
from edgeflock.model.errors import InputError
from edgeflock.serve import process
from edgeflock.serve.site_file import SiteFile
from support.live import toml
from support.places import edgeflock
from support.proxies import until

GOOD = {"identity": "north.site", "listen": "127.0.0.1:8080", "public": True, "origin": "www"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (made := tmp_path_factory.mktemp("site")).joinpath("www").mkdir()
    operator = Operator.create(made / "operator")
    assert edgeflock(*f"keys site north --operator {made}/operator -o {made}/north.site".split())
    operator.identity("old", [], days=1e-9).write(made / "expired.site")
    return made


def read(folder, **changes):
    (file := folder / "north.toml").write_text(toml(GOOD | changes))
    return SiteFile(file).config


def test_paths_are_beside_the_file_and_units_are_read(folder):
    config = read(folder, capacity="2GiB", fresh="0s", slot="1m", state="kept", access_log="logs")
    assert (config.capacity, config.settings.fresh_seconds) == (2 << 30, 0)
    assert (config.folder, config.planning.slot_seconds) == (folder / "kept/site-north", 60)
    assert (config.settings.origin, config.settings.access_log) == (
        f"{folder}/www",
        f"{folder}/logs",
    )


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"capacty": "1GiB"}, "capacty: there is no such key. Did you mean 'capacity'?"),
        ({"port": 80}, "port: there is no such key. Write listen"),
        ({"identity": None}, "identity: it is missing. Name the file"),
        ({"identity": "none.site"}, "identity: cannot read .* Make one"),
        ({"identity": "operator/operator.key"}, "identity: .* is no site file"),
        ({"identity": "expired.site"}, "identity: .* has expired"),
        ({"listen": "8080"}, "listen: '8080' is not an address. Write HOST:PORT"),
        ({"listen": 8080}, "listen: 8080 cannot be used. Write text"),
        ({"listen": None}, "listen: a public site needs it"),
        ({"peer_listen": "127.0.0.1:8080"}, "peer_listen: it is the same as listen"),
        ({"peers": "a:1"}, "peers: write a list"),
        ({"peers": ["a:99999"]}, "peers: 'a:99999' is not an address"),
        ({"peers": ["a:7443"]}, "peer_listen: it is missing"),
        ({"public": "yes"}, "public: 'yes' cannot be used. Write true or false"),
        ({"public": False, "tls": False}, "tls: it is for public sites"),
        ({"cert": "north.toml"}, "cert: cannot use the certificate"),
        ({"capacity": "lots"}, "capacity: 'lots' is not a size"),
        ({"slot": "1ms"}, "slot: it is too short"),
        ({"policy": "lruu"}, "policy: .* Did you mean 'lru'?"),
        ({"policy": "lru", "coordinator": True}, "coordinator: 'lru' needs none"),
        ({"forecaster": "ewma"}, "forecaster: it is for slot policies"),
        ({"objective.cloud_cots": 1}, "objective.cloud_cots: .* Did you mean 'cloud_cost'?"),
        ({"objective.link_cost": -1}, "objective.link_cost: -1 cannot be used"),
        ({"origin": None}, "origins: there is none"),
        ({"origin": "."}, "origin: .* which it would serve"),
        ({"rules": [{"fresh": "soon"}]}, r"rules\[1\].fresh: 'soon' is not a length of time"),
        ({"revoked": "north.site"}, "revoked: cannot use"),
        ({"[": 1}, "is not TOML: .*line 5"),
    ],
)
def test_a_mistake_gets_the_key_and_the_cure(folder, changes, said):
    with pytest.raises(InputError, match=f"north.toml:? {said}"):
        read(folder, **changes)


@pytest.mark.medium
def test_a_site_imports_neither_ray_nor_the_scenario_readers_and_check_writes_nothing(folder):
    read(folder)
    program = (
        "import sys; from edgeflock.cli import build;"
        "build()(['site', 'north.toml', '--check'], standalone_mode=False);"
        "print({'ray', 'polars', 'matplotlib'} & sys.modules.keys())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, capture_output=True, text=True
    )
    assert done.stdout == "north.toml is good: site 'north', policy flock-cache\nset()\n", (
        done.stderr
    )
    assert not (folder / "state").exists()


def test_an_identity_is_private_lacks_the_root_key_and_replaces_only_its_like(folder):
    file, operator = folder / "north.site", Operator.open(folder / "operator")
    assert file.stat().st_mode & 0o777 == 0o600
    assert operator.key.private.private_bytes_raw().hex() not in file.read_text()
    assert operator.authority_secret.decode().splitlines()[1] not in file.read_text()
    for name, out, status in (
        ("south", file, 2),
        ("north", folder / "operator/ca.pem", 2),
        ("", "x", 2),
    ):
        assert (
            edgeflock("keys", "site", name, "--operator", operator.folder, "-o", out).returncode
            == status
        )
    assert "role      site" in edgeflock("keys", "show", file).stdout


def test_revoking_an_identity_revokes_that_sites_earlier_ones_only(tmp_path):
    operator = Operator.create(tmp_path / "operator")
    keys = [
        edgeflock("keys", "site", name, "--operator", operator.folder, "-o", tmp_path / name).stdout
        for name in ("north", "south", "north", "north")
    ]
    edgeflock("keys", "revoke", keys[2].strip(), "--operator", operator.folder)
    assert operator.revoked() == {bytes.fromhex(keys[0]), bytes.fromhex(keys[2])}


async def test_a_reload_takes_new_rules_and_peers_and_a_bad_one_changes_nothing(
    sites, origin, caplog
):
    await sites.start("a")
    await sites.start("b", peers=[], linked=False)
    origin.put("/x", b"x")
    await sites.get("a", "/x")
    sites.write("a", rules=[{"bypass": True}], drain=True, peers=["nonsense"])
    await sites.processes["a"].reload()
    assert "peers: 'nonsense' is not an address" in caplog.text
    assert ((await sites.get("a", "/x")).source, (await sites.metrics("a"))["config_ok"]) == (
        "local",
        0,
    )

    sites.write("a", peers=[sites.address("b")], capacity="5GiB")
    await sites.processes["a"].reload()
    await until(sites.all_linked)
    assert ((await sites.get("a", "/x")).source, (await sites.metrics("a"))["config_ok"]) == (
        "origin",
        1,
    )
    assert (await sites.get("a", "/.edgeflock/ready")).status == 503
    assert sites["b"].metrics.peer_states() == {"a": "draining"}
    assert "capacity: the change takes effect at the next restart" in caplog.text

    sites.write("a", peers=[])
    await sites.processes["a"].reload()
    await until(lambda: not sites["a"].cache.fleet.peers and not sites["b"].cache.fleet.peers)


async def certificate_at(port):
    return await asyncio.to_thread(ssl.get_server_certificate, ("127.0.0.1", port))


async def test_an_identity_is_replaced_without_a_restart(sites, origin, caplog, monkeypatch):
    monkeypatch.setattr(process, "WATCH_SECONDS", 0.02)
    sites.issue("a", days=10)
    await sites.start("a", tls=True)
    await sites.start("b")
    assert "the site's identity expires at" in caplog.text
    old, watching = sites["a"].config.identity, asyncio.create_task(sites.processes["a"].follow())
    try:
        assert (await sites.metrics("a"))["identity_expiry_seconds"] == pytest.approx(old.expires)
        sites.issue("a")
        await until(lambda: sites["a"].config.identity != old)
        new = SiteIdentity.read(sites.folder / "a.site")
        for port in (sites["a"].user_port, sites["a"].peer_port):
            assert (await certificate_at(port)).encode() in new.tls
        assert (await sites.metrics("a"))["identity_expiry_seconds"] > time.time() + 300 * 86_400

        sites.operator.revoke(old.wallet.key.public)
        await sites["b"].cache.revocations.add(sites.operator.revocations())
        await until(lambda: sites.all_linked() and sites["a"].cache.fleet.revoked)
        assert sites["b"].cache.fleet.peers["a"].client.site_key == new.wallet.key.public

        sites.operator.identity("another", []).write(sites.folder / "a.site")
        await until(lambda: "not that of the running 'a'" in caplog.text)
    finally:
        watching.cancel()


async def test_a_revoked_site_is_shut_out_by_all_its_peers_for_good(sites, origin, caplog):
    await sites.start("a", "b", "c", "d")
    await sites.stop("d")
    origin.put("/x", b"x")
    await sites.get("c", "/x")
    words = ["keys", "revoke", sites.folder / "c.site", "--operator", sites.operator.folder]
    words += ["--site", sites.address("a")]
    await asyncio.to_thread(build(), list(map(str, words)), standalone_mode=False)

    def peers_of(name):
        return set(sites[name].cache.fleet.peers)

    await until(lambda: [peers_of(name) for name in "abc"] == [{"b"}, {"a"}, set()])
    assert (await sites.get("b", "/x")).source == "origin"
    await sites.stop("a", "b")
    await sites.start("b", "d", linked=False)
    await until(lambda: [peers_of(name) for name in "bcd"] == [{"d"}, set(), {"b"}])
    assert "its key has been revoked" in caplog.text
