"""`edgeflock sites`: lists, adds, drains or removes the sites of a running service."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable, printable_errors


def command(
    state: Annotated[Path, Argument(metavar="STATE", help="The folder of `serve --state`.")],
    add: Annotated[
        str | None, Option(metavar="SITE", help="Start a site, or bring back a drained one.")
    ] = None,
    drain: Annotated[
        str | None, Option(metavar="SITE", help="Move a site's users and items to the others.")
    ] = None,
    remove: Annotated[
        str | None, Option(metavar="SITE", help="Stop a site. Its folder is kept.")
    ] = None,
) -> None:
    """List or change the sites of a running service, on the machine that runs `serve`.

    \b
    Example:
      edgeflock sites state --add s3
      edgeflock sites state --drain s0
    """
    from edgeflock.serve.membership import Action, ask_service

    given: dict[Action, str | None] = {"add": add, "drain": drain, "remove": remove}
    changes = [(action, site) for action, site in given.items() if site is not None]
    if len(changes) > 1:
        raise InputError("give one of --add, --drain and --remove at a time.")
    action, site = changes[0] if changes else ("list", "")
    with printable_errors():
        for line in ask_service(state, action, site):
            print(printable(line))
