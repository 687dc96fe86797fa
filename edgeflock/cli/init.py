"""`edgeflock init`"""

import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from typer import Argument

from edgeflock.cli.printing import say
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write scenario.toml.")],
) -> None:
    """Write a commented scenario to start from.

    \b
    Example:
      edgeflock init my-town
    """
    path = folder / "scenario.toml"
    shown = printable(str(path))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(files("edgeflock.scenario").joinpath("starter.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{shown}: {error.strerror}. Name another folder.") from None
    say(f"Wrote {shown}. Edit it, and then:")
    for verb in ("check", "run"):
        say(f"  edgeflock {verb} {shlex.quote(shown)}")
