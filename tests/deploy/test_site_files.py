"""The files in deploy/site: their validators pass them, and their own commands make a fleet.

No systemd, Docker or Kubernetes runs here. Each file's command and settings run on two hosts, with
the file's paths moved under a folder, and its host names in that process's own /etc/hosts.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import yaml

from support.fleet import BRIDGE, hosts
from support.hosts import why_not
from support.places import TOP
from support.waiting import wait_until

pytestmark = pytest.mark.slow
FILES = TOP / "deploy" / "site"
BIN = Path(sys.executable).parent
UNIT = (FILES / "edgeflock-site.service").read_text()


def moved(text, root):
    text = text.replace("/opt/edgeflock/.venv/bin", str(BIN))
    return re.sub(r"/(etc|var|run|home)/", rf"{root}/\1/", text)


def under_systemd(_):
    """The command, the files by path (None is the identity), the peers' name and the probe."""
    command = re.search(r"^ExecStart=(.+)", UNIT, re.MULTILINE)[1].split()
    files = {command[-1]: (FILES / "site.toml").read_text(), "/etc/edgeflock/identity.site": None}
    return command, files, "sites.example", None


def under_compose(number):
    document = yaml.safe_load((FILES / "compose.yaml").read_text())
    service = list(document["services"].values())[number]
    ((config,), (secret,)) = service["configs"], service["secrets"]
    settings = (FILES / document["configs"][config["source"]]["file"]).read_text()
    files = {config["target"]: settings, f"/run/secrets/{secret['target']}": None}
    port, path = re.search(r":(\d+)(/.*)", service["healthcheck"]["test"][-1]).groups()
    return (
        service["command"],
        files,
        service["networks"]["default"]["aliases"][0],
        (path, int(port)),
    )


def under_kubernetes(number):
    settings, peers, *_, sites = yaml.safe_load_all((FILES / "kubernetes.yaml").read_text())
    assert (peers["spec"]["clusterIP"], sites["kind"]) == ("None", "StatefulSet")
    (container,) = sites["spec"]["template"]["spec"]["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    pod = f"{sites['metadata']['name']}-{number}"
    files = {f"{mounts['settings']}/{name}": text for name, text in settings["data"].items()}
    files |= {f"{mounts['identities']}/{pod}.site": None, f"{mounts['state']}/.volume": ""}
    probe = container["readinessProbe"]["httpGet"]
    port = next(
        each["containerPort"] for each in container["ports"] if each["name"] == probe["port"]
    )
    command = ["env", f"{container['env'][0]['name']}={pod}", *container["command"]]
    return command, files, peers["metadata"]["name"], (probe["path"], port)


@pytest.mark.skipif(bool(why_not()), reason=why_not() or "")
@pytest.mark.parametrize("described", [under_systemd, under_compose, under_kubernetes])
def test_a_files_own_command_and_settings_make_sites_that_share(tmp_path, described):
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    with hosts(tmp_path, ["a", "b"]) as fleet, ExitStack() as stack:
        sites = []
        for number, name in enumerate(fleet.names):
            (command, files, peers, probe), root = described(number), tmp_path / name
            for path, text in files.items():
                (file := Path(moved(path, root))).parent.mkdir(parents=True, exist_ok=True)
                identity = (root / "identity.site").read_text()
                file.write_text(identity if text is None else moved(text, root))
            known = [
                f"{BRIDGE} origin.example",
                *(f"{at} {peers}" for at in fleet.address.values()),
            ]
            (root / "hosts").write_text("\n".join([*known, ""]))
            enter = ["nsenter", "--net", "--target", str(fleet.holders[name]), "unshare", "--mount"]
            enter += ["sh", "-ec", 'mount --bind "$0" /etc/hosts; exec "$@"', root / "hosts"]
            with (root / "site.err").open("w") as said:
                site = subprocess.Popen(
                    [*enter, *(moved(word, root) for word in command)],
                    env=environment | {"RESOLV_MULTI": "on"},
                    stdout=said,
                    stderr=said,
                )
            stack.enter_context(site)
            stack.callback(site.kill)
            sites.append(site)

        def shared(tries=iter(range(10**6))):  # noqa: B008
            assert all(site.poll() is None for site in sites), fleet.said("a") + fleet.said("b")
            with suppress(OSError):
                path = f"/{next(tries)}-100"
                return [fleet.get(name, path)[1] for name in "aab"] == ["origin", "local", "peer"]

        wait_until(shared)
        if probe:
            assert json.loads(fleet.get("a", *probe)[2]) == {"status": "ready", "site": "a"}
        wait_until(lambda: " pid " in fleet.said("a"))
        sites[0].send_signal(signal.SIGHUP)
        wait_until(lambda: "was read again" in fleet.said("a"))
        for site in sites:
            site.terminate()
        assert [site.wait(60) for site in sites] == [0, 0]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (unit := tmp_path / "site.service").write_text(
        UNIT.replace("/opt/edgeflock/.venv/bin", str(BIN))
    )
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, "site.service" in done.stderr) == (0, False), done.stderr


@pytest.mark.parametrize(
    ("command", "name", "mistake"),
    [
        (
            ["check-jsonschema", "--builtin-schema", "vendor.compose-spec"],
            "compose.yaml",
            "restart:",
        ),
        (["kubernetes-validate", "--strict"], "kubernetes.yaml", "replicas:"),
    ],
    ids=["compose", "kubernetes"],
)
def test_a_file_fits_its_tools_schema(tmp_path, command, name, mistake):
    if not (BIN / command[0]).exists():
        pytest.skip(f"{command[0]} is not installed")
    (wrong := tmp_path / name).write_text(
        (FILES / name).read_text().replace(mistake, f"x{mistake}")
    )
    good, bad = (
        subprocess.run([BIN / command[0], *command[1:], file], capture_output=True, text=True)
        for file in (FILES / name, wrong)
    )
    assert (good.returncode, bad.returncode) == (0, 1), good.stdout + good.stderr
    assert "WARN" not in good.stdout
