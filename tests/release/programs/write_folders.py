"""Has a release write each kind of folder that it knows, both whole and interrupted."""

from pathlib import Path
from unittest.mock import patch

from edgeflock.cli import COMMANDS, build

CACHES = "--set objective.name=traffic --set workload.requests=40 --policy lru:cooperate=true"
# By the folder that each writes.
LINES = {
    "run": "run town.toml",
    "sweep": "sweep town.toml --vary network.capacity=4,8 --repeats 2",
    "events": f"run town.toml {CACHES} --policy lru:route=hash --policy dca --events --bound",
    "compare": "compare town.toml --policy flock --repeats 2",
    "size": f"size town.toml {CACHES} --policy lru --capacity 3,6,12 --storage-price 0.01 "
    "--target hit_ratio=30%",
}


def command(line):
    build()(line.split(), standalone_mode=False)


def interrupted(line, cls, after):
    """Presses Ctrl-C once `cls.add` has been called so many times."""
    add, calls = cls.add, []

    def counted(*arguments):
        add(*arguments)
        calls.append(arguments)
        if len(calls) == after:
            raise KeyboardInterrupt

    with patch.object(cls, "add", counted):
        command(line)


if __name__ == "__main__":
    from edgeflock.records.folder import Tables
    from edgeflock.records.sweep import Journal

    stops = {"run": (Tables, 3), "sweep": (Journal, 2), "compare": (Journal, 2)}
    # The first release had neither `compare` and `size` nor per-request caches.
    for folder in LINES if "compare" in COMMANDS else ("run", "sweep"):
        line = f"{LINES[folder]} --engine inline --out"
        command(f"{line} {folder}")
        if stop := stops.get(line.split()[0]):
            interrupted(f"{line} half-{folder}", *stop)
    for file in [*Path().glob("*/report.html"), *Path().glob("*/.lock")]:
        file.unlink()
