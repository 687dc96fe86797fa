"""`edgeflock init` writes a scenario and a policy to start from."""

import shlex
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from typer import Argument

from edgeflock.cli.printing import say
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write the two files.")],
) -> None:
    """Write a commented scenario and a policy to start from.

    \b
    Example:
      edgeflock init my-town
    """
    path, policy = folder / "scenario.toml", folder / "policy.py"
    shown = printable(str(path))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("edgeflock.scenario").joinpath("starter.toml").read_bytes())
        written = shown
        with suppress(FileExistsError), policy.open("xb") as file:
            file.write(files("edgeflock.cli").joinpath("starter_policy.py.txt").read_bytes())
            written += f" and {printable(str(policy))}"
    except OSError as error:
        raise InputError(f"{shown}: {error.strerror}. Name another folder.") from None
    say(f"Wrote {written}. Edit, and then:")
    for verb in ("check", "run"):
        say(f"  edgeflock {verb} {shlex.quote(shown)}")
    if written != shown:
        own = shlex.quote(f"{printable(str(policy))}:MyPolicy")
        say(f"  edgeflock run {shlex.quote(shown)} --policy {own} --policy flock")
