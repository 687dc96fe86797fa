"""`edgeflock purge`: drops items everywhere."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import warn
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable, printable_errors


def command(
    wallet: options.Wallet,
    url: Annotated[
        str | None,
        Argument(metavar="[URL]", help="As users write it; without --site, under /content/."),
    ] = None,
    site: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Any one site's peer_listen, or admin port under serve."),
    ] = None,
    prefix: Annotated[bool, Option("--prefix", help="All that starts with URL.")] = False,
    tag: Annotated[
        list[str] | None,
        Option(metavar="T", help="All with this Surrogate-Key or Cache-Tag. Repeatable."),
    ] = None,
    everything: Annotated[bool, Option("--everything", "--all", help="All items.")] = False,
    contracts: options.Contracts = None,
) -> None:
    """Drop items from every site, and say how many. It takes a wallet of role operator.

    \b
    Example:
      edgeflock keys wallet admin.wallet --operator operator --role operator
      edgeflock purge https://a.example/app.js --site 10.0.0.1:7443 --wallet admin.wallet
      edgeflock purge --tag news --site 10.0.0.1:7443 --wallet admin.wallet
      edgeflock purge https://127.0.0.1:8443/content/a.mp4 --wallet admin.wallet
    """
    from edgeflock.crypto.wallets import enrolment_in, keep_contract, open_wallet
    from edgeflock.serve.admin import send_purge, site_address

    if [url is not None, bool(tag), everything].count(True) != 1 or (prefix and url is None):
        raise InputError("give one of: a URL, a URL with --prefix, --tag, or --everything.")
    what: dict[str, object] = {"tags": tag} if tag else {"everything": True}
    named = f"tag {', '.join(tag)}" if tag else "everything"
    with printable_errors():
        if url is not None:
            site, target = (site, url) if site else _site_and_path(url)
            what, named = {"prefix" if prefix else "url": target}, url + "*" * prefix
        if site is None:
            raise InputError("give --site HOST:PORT, the `peer_listen` of any one site.")
        keep = partial(keep_contract, contracts or Path(f"{wallet}.contracts"))
        address, authority = site_address(site), enrolment_in(wallet).authority
        report = send_purge(address, open_wallet(wallet), authority, keep, what)
    total = sum(report["dropped"].values())
    print(printable(f"purged {named}"))
    each = ", ".join(f"{count:,} at {name}" for name, count in report["dropped"].items())
    print(printable(f"dropped {total:,} {'copy' if total == 1 else 'copies'}: {each}"))
    for name in report["pending"]:
        print(
            f"site {name!r} is down or did not confirm, and will purge when it can", file=sys.stderr
        )
    if url and "*" in url and not total:
        warn("a * in a URL stands only for itself. For all that starts with a URL, use --prefix.")


def _site_and_path(url: str) -> tuple[str, str]:
    """For a URL at a site's own port for sessions."""
    try:
        parts = urlsplit(url)
        if parts.scheme == "https" and parts.hostname and parts.path.startswith("/content/"):
            site = parts.netloc if parts.port else f"{parts.netloc}:443"
            query = f"?{parts.query}" if parts.query else ""
            return site, parts.path.removeprefix("/content") + query
    except ValueError:
        pass
    raise InputError(
        f"{url!r} needs --site HOST:PORT, the `peer_listen` of any one site. Without that, write "
        "it as https://HOST:PORT/content/PATH."
    )
