"""Docker, Kubernetes and systemd do not run in CI, so their files are read instead."""

import configparser
import os
import re
import shutil
import subprocess
import tomllib

import pytest
import yaml

from support.places import TOP

DEPLOY = TOP / "deploy"
SCRIPT = DEPLOY / "edgeflock-node"


def known_options(command):
    return set(re.findall(r"--\w+", command)) <= set(re.findall(r"(--\w+)\)", SCRIPT.read_text()))


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_the_scripts_pass_shellcheck():
    subprocess.run(["shellcheck", SCRIPT, TOP / ".ci" / "run", TOP / ".ci" / "lint"], check=True)


def test_no_node_starts_without_a_token():
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_AUTH")}
    command = [SCRIPT, "head", "--ip", "127.0.0.1"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=30)
    assert (done.returncode, "no token" in done.stderr) == (2, True)


@pytest.mark.parametrize("role", ["head", "worker"])
def test_a_unit_starts_the_script_with_a_token_and_known_variables(role):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(DEPLOY / "systemd" / f"edgeflock-{role}.service")
    start = unit["Service"]["ExecStart"]
    defined = re.findall(r"^(\w+)=", (DEPLOY / "systemd" / "node.env").read_text(), re.MULTILINE)
    assert f"edgeflock-node {role} " in start
    assert known_options(start)
    assert set(re.findall(r"\$\{(\w+)\}", start)) <= set(defined)
    assert "RAY_AUTH_TOKEN_PATH=" in unit["Service"]["Environment"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in (DEPLOY / "systemd").glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/edgeflock", str(TOP)))
    command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, str(tmp_path) in done.stderr) == (0, False), done.stderr


def test_the_image_has_every_source_folder():
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    copied = {source for words in lines if words[:1] == ["COPY"] for source in words[1:-1]}
    project = tomllib.loads((TOP / "pyproject.toml").read_text())
    assert copied >= set(project["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"])
    assert all((TOP / source).exists() for source in copied)


def test_compose_needs_a_token_and_publishes_no_port():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert len(services) == 3
    for service in services.values():
        assert service["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")
        assert known_options(service["command"][-1])
        assert "ports" not in service


def test_kuberay_has_token_authentication_and_the_pinned_ray():
    cluster = yaml.safe_load((DEPLOY / "kuberay.yaml").read_text())
    assert (cluster["apiVersion"], cluster["kind"]) == ("ray.io/v1", "RayCluster")
    assert cluster["spec"]["authOptions"] == {"mode": "token"}
    assert f"ray=={cluster['spec']['rayVersion']}" in (TOP / "constraints.txt").read_text().split()


def test_kuberay_has_labels_and_replicas_where_its_operator_accepts_them():
    (group,) = yaml.safe_load((DEPLOY / "kuberay.yaml").read_text())["spec"]["workerGroupSpecs"]
    assert ("labels" in group["rayStartParams"], group["labels"]) == (False, {"host": "edge"})
    assert group["minReplicas"] <= group["replicas"] <= group["maxReplicas"]
