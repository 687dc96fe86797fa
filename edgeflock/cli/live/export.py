"""`edgeflock export`: a service's request log as a table."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.model.errors import InputError


def command(
    state: Annotated[
        Path, Argument(metavar="STATE", help="The folder of `serve --state`, or a site's `state`.")
    ],
    last: Annotated[
        str | None, Option(metavar="TIME", help="Only the latest stretch, such as 1d.")
    ] = None,
    contracts: Annotated[
        bool, Option("--contracts", help="Print the signed contracts, for `keys verify`.")
    ] = False,
) -> None:
    """Print a service's request log as a requests table, to replay under other policies.

    \b
    Example:
      edgeflock export state --last 1d > requests.csv
    """
    from edgeflock.model.units import seconds
    from edgeflock.serve.site_logs import export_contracts, export_requests

    try:
        since = time.time() - seconds(last) if last else 0
    except ValueError as error:
        raise InputError(f"--last: {error}") from None
    (export_contracts if contracts else export_requests)(state, sys.stdout, since)
