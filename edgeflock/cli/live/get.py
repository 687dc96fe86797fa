"""`edgeflock get`: one item from a site."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.cli import options


def command(
    url: Annotated[str, Argument(metavar="URL", help="https://HOST:PORT/content/PATH")],
    wallet: options.Wallet,
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="Written once it is whole.")],
    contracts: options.Contracts = None,
) -> None:
    """Shake hands with a site and fetch an item.

    \b
    Example:
      edgeflock get https://127.0.0.1:8443/content/a.mp4 --wallet me.wallet -o a.mp4
    """
    from edgeflock.serve import Client

    with Client(wallet, contracts=contracts) as client:
        status = client.get(url, out)
    print(f"Cache-Status: {ascii(status)[1:-1]}", file=sys.stderr)
