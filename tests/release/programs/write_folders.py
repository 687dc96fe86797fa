"""Has the release write a run and a sweep of town.toml, each once whole and once interrupted."""

from pathlib import Path
from unittest.mock import patch

from edgeflock.cli import build
from edgeflock.records.folder import Tables
from edgeflock.records.sweep import Journal

RUN = "run town.toml --engine inline --out"
SWEEP = "sweep town.toml --vary network.capacity=4,8 --repeats 2 --engine inline --out"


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


command(f"{RUN} run")
command(f"{SWEEP} sweep")
interrupted(f"{RUN} half-run", Tables, 3)
interrupted(f"{SWEEP} half-sweep", Journal, 2)
for file in [*Path().glob("*/report.html"), *Path().glob("*/.lock")]:
    file.unlink()
