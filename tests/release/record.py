"""Has a release write its folder in `stored/`.

    PYTHONPATH=tests python tests/release/record.py COMMIT

What is stored stands for what users have. It is written once, and never edited to make a test pass.
"""

import json
import shutil
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from support.release import (
    PROGRAMS,
    STORED,
    release_environment,
    release_path,
    release_python,
    release_scenario,
)
from support.released_site import REQUESTS, answer, origin, routes, serving
from support.serving import free_ports

FINGERPRINTS = """
import json, sys, edgeflock
print(json.dumps([edgeflock.load(file).fingerprint for file in sys.argv[1:]]))
"""
# Built-in scenarios with their policies. A release is held to those that the one before it lacked.
RESULTS = {
    "5d2d665": dict.fromkeys(("city", "outage"), "flock planner ol-medc dca none"),
    "32c4034": {"cdn": "gdsf:cooperate=true lru:cooperate=true lru:route=hash lru none"},
}


def write(file, content):
    """A line for each entry of each table, so that the file can be read."""

    def table(entries):
        if not isinstance(entries, dict):
            return json.dumps(entries)
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"

    tables = (f"{json.dumps(key)}: {table(value)}" for key, value in content.items())
    file.write_text("{\n" + ",\n".join(tables) + "\n}\n")


def record(commit, folder, scratch):
    def printed(*arguments):
        return json.loads(release_python(commit, *arguments, cwd=folder))

    interface = printed(PROGRAMS / "interface.py")
    write(folder / "interface.json", interface)

    names = [f"edgeflock/scenario/builtin/{name}.toml" for name in ("city", "paper-dynamic", "cdn")]
    names += ["examples/four-sites/scenario.toml"]
    files = {name: file for name in names if (file := release_path(commit) / name).exists()}
    digests = printed("-c", FINGERPRINTS, *files.values())
    write(folder / "fingerprints.json", dict(zip(files, digests, strict=True)))

    shutil.copy(PROGRAMS / "town.toml", folder)
    release_python(commit, PROGRAMS / "write_folders.py", cwd=folder)

    results = {
        name: printed(
            PROGRAMS / "results.py", release_scenario(commit, name, scratch), *policies.split()
        )
        for name, policies in RESULTS[commit].items()
    }
    write(folder / "results.json", results)

    if "--public" in interface["commands"]["edgeflock serve"]:
        record_public_sites(commit, folder / "public", scratch)


def record_public_sites(commit, folder, scratch):
    """Two sites under `flock-cache`. One is removed, a third is added, and the first is drained."""
    edgeflock = partial(release_python, commit, "-m", "edgeflock", cwd=scratch)
    port = free_ports(6)
    admin = port + 3
    flags = f"--state state --public --no-tls --sites 2 --port {port} --admin-port {admin}"
    flags += " --capacity 1MiB --slot 1s --max-items 256 --access-log logs"
    with (
        origin("released") as url,
        serving(scratch, f"--origin {url} {flags}", 2, release_environment(commit)),
    ):
        edgeflock("sites", "state", "--add", "s2")
        edgeflock("sites", "state", "--remove", "s1")
        edgeflock("keys", "wallet", "admin", "--operator", "state/operator", "--role", "operator")
        for site in (0, 2) * 3:
            for request in [*REQUESTS, ("/purged", "en")]:
                answer(port + site, *request)
        token = edgeflock("login", f"https://127.0.0.1:{admin + 2}", "--wallet", "admin").strip()
        answered = routes(port + 2, admin + 2, scratch / "state/operator/ca.pem", token)
        edgeflock("sites", "state", "--drain", "s0")
        answers = {
            f"s{site}": {" ".join(request): answer(port + site, *request) for request in REQUESTS}
            for site in (0, 2)
        }
    # No private key is stored. A public service whose state has no operator makes one.
    without = shutil.ignore_patterns("operator", "*lock")
    shutil.copytree(scratch / "state", folder / "state", ignore=without)
    shutil.copytree(scratch / "logs", folder / "logs")
    (folder / "requests.csv").write_text(edgeflock("export", "state"))
    write(folder / "answers.json", answers)
    write(folder / "routes.json", answered)


if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    (STORED / commit).mkdir()
    with TemporaryDirectory() as scratch:
        record(commit, STORED / commit, Path(scratch))
