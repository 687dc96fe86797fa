"""Writes `stored/` with the release: PYTHONPATH=tests python tests/release/record.py

What is stored stands for what users have. Add to it, but never edit it to make a test pass.
"""

import json
import shutil
from pathlib import Path

from support.release import PROGRAMS, STORED, release_path, release_python, release_scenarios

FINGERPRINTS = """
import json, sys, edgeflock
print(json.dumps([edgeflock.load(file).fingerprint for file in sys.argv[1:]]))
"""


def write(name, content):
    """A line for each entry of each table, so that the file can be read."""

    def table(entries):
        if not isinstance(entries, dict):
            return json.dumps(entries)
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}"

    tables = (f"{json.dumps(key)}: {table(value)}" for key, value in content.items())
    (STORED / name).write_text("{\n" + ",\n".join(tables) + "\n}\n")


def printed(*arguments):
    return json.loads(release_python(*arguments, cwd=STORED, timeout=1800))


if __name__ == "__main__":
    for folder in filter(Path.is_dir, list(STORED.iterdir())):
        shutil.rmtree(folder)
    write("interface.json", printed(PROGRAMS / "interface.py"))
    names = [f"edgeflock/scenario/builtin/{name}.toml" for name in ("city", "paper-dynamic")]
    names += ["examples/four-sites/scenario.toml"]
    digests = printed("-c", FINGERPRINTS, *(release_path() / name for name in names))
    write("fingerprints.json", dict(zip(names, digests, strict=True)))
    release_python(PROGRAMS / "write_folders.py", cwd=STORED, timeout=1800)
    write("results.json", printed(PROGRAMS / "results.py", *release_scenarios(release_path())))
