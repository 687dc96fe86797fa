"""`edgeflock purge`: drops an item everywhere."""

import sys
from typing import Annotated

from typer import Argument

from edgeflock.cli import options


def command(
    url: Annotated[str, Argument(metavar="URL", help="The item, at any one site.")],
    wallet: options.Wallet,
    contracts: options.Contracts = None,
) -> None:
    """Drop an item from every site. It takes a wallet of role operator.

    \b
    Example:
      edgeflock keys wallet admin.wallet --operator operator --role operator
      edgeflock purge https://127.0.0.1:8443/content/a.mp4 --wallet admin.wallet
    """
    from edgeflock.serve import Client

    with Client(wallet, contracts=contracts) as client:
        for site in client.purge(url):
            print(f"site {site!r} is down, and will purge when it is back", file=sys.stderr)
    print(f"purged {url}")
