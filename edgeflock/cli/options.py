"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Engine(StrEnum):
    ray = "ray"
    inline = "inline"


Scenario = Annotated[
    str, Argument(metavar="SCENARIO", help="A TOML file, or a built-in name such as city.")
]
ScenarioOrLogs = Annotated[
    list[str] | None,
    Argument(metavar="[SCENARIO]", help="A TOML file, a built-in name, or logs.  [default: city]"),
]
Policies = Annotated[
    list[str] | None,
    Option(
        "--policy",
        metavar="P",
        help="name, name:key=value,... or file.py:Class, perhaps after LABEL=. Repeatable.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="TABLE.KEY=VALUE", help="Change a scenario key. Repeatable."),
]
Seed = Annotated[int | None, Option(min=0, help="Replaces run.seed.")]
Data = Annotated[
    Path | None, Option(metavar="DIR", help="Where to look for files not beside the scenario.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The folder to write. By default a new one in runs/.")
]
Address = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Use this Ray cluster, not a local one.")
]
SweepEngine = Annotated[Engine, Option("--engine", help="Ray tasks, or one process.")]
Jobs = Annotated[
    int | None, Option(min=1, metavar="N", help="Ray tasks at once.  [default: one a core]")
]
FirstSeed = Annotated[int | None, Option(min=0, help="The first seed. Replaces run.seed.")]
Json = Annotated[bool, Option("--json", help="Print JSON, not a table.")]
Wallet = Annotated[Path, Option(metavar="FILE", help="A wallet from `edgeflock keys wallet`.")]
Contracts = Annotated[
    Path | None,
    Option(metavar="FILE", help="Where to keep signed contracts. By default WALLET.contracts."),
]
