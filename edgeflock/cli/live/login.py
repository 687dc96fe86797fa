"""`edgeflock login`: a token for other HTTP clients."""

from typing import Annotated

from typer import Argument

from edgeflock.cli import options


def command(
    url: Annotated[str, Argument(metavar="URL", help="https://HOST:PORT")],
    wallet: options.Wallet,
    contracts: options.Contracts = None,
) -> None:
    """Shake hands with a site and print a token for `Authorization: Bearer`.

    The token is for that site alone, and short-lived.

    \b
    Example:
      TOKEN=$(edgeflock login https://127.0.0.1:8443 --wallet me.wallet)
      curl --cacert operator/ca.pem -H "Authorization: Bearer $TOKEN" \\
        https://127.0.0.1:8443/content/a.txt
    """
    from edgeflock.serve import Client

    with Client(wallet, contracts=contracts) as client:
        print(client.login(url))
