"""`edgeflock keys`: operators, wallets, sites' identities, enrolment and revocation."""

import sys
import time
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from edgeflock.model.errors import InputError

command = Typer(
    help="Make operators, wallets and sites' identities; enroll and revoke.\n\n"
    "Example: edgeflock keys init operator",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_OPERATOR = Option(metavar="DIR", help="The operator's folder.")
Key = Annotated[str, Argument(metavar="KEY", help="A public key in hexadecimal, or a wallet.")]
Days = Annotated[float, Option(metavar="N", help="How long the credential lasts.")]
Role = Annotated[
    Literal["user", "operator"], Option(help="An operator may also purge and read metrics.")
]
Passphrase = Annotated[
    bool,
    Option("--passphrase", help="Encrypt the key. Asks, unless EDGEFLOCK_PASSPHRASE is set."),
]


@command.command()
def init(folder: Annotated[Path, Argument(metavar="DIR")], passphrase: Passphrase = False) -> None:
    """Make a new operator: a root key and a TLS authority. Prints the public key.

    Example: edgeflock keys init operator
    """
    from edgeflock.crypto.operator import AUTHORITY, Operator

    operator = Operator.create(folder, _new_passphrase(folder, passphrase))
    print(operator.key.public.hex())
    print(f"Made an operator. For curl: --cacert {folder / AUTHORITY}", file=sys.stderr)


@command.command()
def wallet(
    file: Annotated[Path, Argument(metavar="FILE")],
    operator: Annotated[Path | None, _OPERATOR] = None,
    days: Days = 365,
    role: Role = "user",
    passphrase: Passphrase = False,
) -> None:
    """Make a new user; with --operator, enrolled at once. Prints the public key.

    Example: edgeflock keys wallet me.wallet --operator operator
    """
    from edgeflock.crypto.operator import Operator
    from edgeflock.crypto.wallets import accept, create_wallet

    _check_days(days)
    issuer = Operator.open(operator) if operator else None
    public = create_wallet(file, _new_passphrase(file, passphrase))
    print(public.hex())
    if issuer:
        accept(file, issuer.enroll(public, role, days))
    else:
        print("Send this public key to the operator, for `keys enroll`.", file=sys.stderr)


@command.command()
def site(
    name: Annotated[str, Argument(metavar="NAME", help="The site's, unlike any other site's.")],
    operator: Annotated[Path, _OPERATOR],
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="Where to write it.")],
    hostname: Annotated[
        list[str] | None,
        Option(metavar="HOST", help="A name or address that users reach it by. Repeatable."),
    ] = None,
    days: Days = 397,
) -> None:
    """Make a site's identity, for `edgeflock site`. Prints its public key.

    It replaces an earlier identity of the same site in FILE. A running site takes that up.

    Example: edgeflock keys site north --operator operator -o north.site
    """
    from edgeflock.crypto.identity import MAX_NAME_BYTES, SiteIdentity
    from edgeflock.crypto.operator import Operator
    from edgeflock.serve.fleet.addresses import LOOPBACK_NAMES, check_host

    _check_days(days)
    if not (
        name.isprintable() and name == name.strip() and 0 < len(name.encode()) <= MAX_NAME_BYTES
    ):
        raise InputError(f"{name!r} cannot be a name. Give 1 to {MAX_NAME_BYTES} bytes of text.")
    for host in hostname or ():
        check_host(host)
    if out.exists():
        try:
            same_site = SiteIdentity.read(out).name == name
        except InputError:
            same_site = False
        if not same_site:
            raise InputError(f"{out} exists, and is no identity of {name!r}. Choose another name.")
    identity = (issuer := Operator.open(operator)).identity(
        name, [*(hostname or ()), *LOOPBACK_NAMES], days
    )
    issuer.record(identity)
    identity.write(out)
    print(identity.wallet.key.public.hex())
    print(
        f"Wrote {out}, which is secret. It expires at {_date(identity.expires)}.", file=sys.stderr
    )


@command.command()
def enroll(
    key: Key,
    operator: Annotated[Path, _OPERATOR],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Where to write the enrolment.")
    ] = None,
    days: Days = 365,
    role: Role = "user",
) -> None:
    """Sign a credential for a user's public key, or renew one.

    The enrolment is printed, for the user's `keys accept`. If KEY is a wallet, it goes
    straight in.

    Example: edgeflock keys enroll 3b6a...da29 --operator operator -o me.enrolment
    """
    from edgeflock.crypto.keyfile import to_json, write_private
    from edgeflock.crypto.operator import Operator
    from edgeflock.crypto.wallets import accept, public_key

    _check_days(days)
    public = public_key(key)
    enrolment = Operator.open(operator).enroll(public, role, days)
    text = to_json("enrolment", enrolment.fields())
    if out and out.exists():
        raise InputError(f"{out} exists. Choose another name.")
    if out:
        write_private(out, text)
    elif key.lower() == public.hex():
        print(text.decode(), end="")
    else:
        accept(Path(key), enrolment)


@command.command("accept")
def accept_enrolment(
    file: Annotated[Path, Argument(metavar="ENROLMENT")],
    wallet: Annotated[Path, Option(metavar="FILE", help="The wallet whose key was enrolled.")],
) -> None:
    """Put an operator's enrolment into a wallet. Prints the operator's public key.

    Example: edgeflock keys accept me.enrolment --wallet me.wallet
    """
    from edgeflock.crypto.wallets import Enrolment, accept

    accept(wallet, enrolment := Enrolment.read(file))
    print(enrolment.operator.hex())


@command.command()
def revoke(
    key: Annotated[
        str, Argument(metavar="KEY", help="A public key in hexadecimal, a wallet or an identity.")
    ],
    operator: Annotated[Path, _OPERATOR],
    site: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Tell this site, at its peer_listen. It tells the rest."),
    ] = None,
) -> None:
    """Refuse a user's or a site's key for good. Sites end its sessions.

    A site's earlier keys are revoked with it, and its later ones are not.

    `serve` notices by itself. Sites that stand alone need --site, or `revoked` in their files.

    Example: edgeflock keys revoke me.wallet --operator operator
    """
    from edgeflock.crypto.operator import Operator
    from edgeflock.crypto.wallets import public_key
    from edgeflock.serve.admin import send_revocations, site_address

    address = site_address(site) if site else None
    for public in (issuer := Operator.open(operator)).revoke(public_key(key)):
        print(f"revoked {public.hex()}", flush=True)
    if address:
        print(f"site {send_revocations(address, issuer)!r} has the list, and passes it on")


@command.command()
def show(
    file: Annotated[Path, Argument(metavar="WALLET")],
    ca: Annotated[bool, Option("--ca", help="Print the TLS authority, for curl.")] = False,
) -> None:
    """Print a wallet's or an identity's public key, role, expiry and operator.

    Example: edgeflock keys show me.wallet --ca > ca.pem
    """
    from edgeflock.crypto.wallets import enrolment_in

    credential, operator, authority = enrolment_in(file, also="site")
    if ca:
        print(authority, end="")
    else:
        print(f"key       {credential.public.hex()}\nrole      {credential.role}")
        print(f"expires   {_date(credential.expires)}\noperator  {operator.hex()}")


@command.command()
def verify(
    file: Annotated[Path, Argument(metavar="CONTRACTS")],
    operator: Annotated[Path | None, _OPERATOR] = None,
    wallet: Annotated[Path | None, Option(metavar="FILE", help="Trust its operator.")] = None,
) -> None:
    """Check both signatures on each kept contract, and print its time, user and site.

    Example: edgeflock keys verify me.wallet.contracts --wallet me.wallet
    """
    from edgeflock.crypto.operator import operator_key
    from edgeflock.crypto.wallets import enrolment_in, verify_contracts

    if operator and not wallet:
        trusted = operator_key(operator)
    elif wallet and not operator:
        trusted = enrolment_in(wallet).operator
    else:
        raise InputError("say whose contracts they are, with either --operator or --wallet.")
    for terms in verify_contracts(file, trusted):
        print(f"valid  {_date(terms.issued)}  {terms.user.public.hex()}  {terms.site.name!r}")


def _new_passphrase(path: Path, wanted: bool) -> str | None:
    from edgeflock.crypto.keyfile import ask_passphrase

    return ask_passphrase(path, new=True) if wanted else None


def _check_days(days: float) -> None:
    if not 0 < days <= 36_500:
        raise InputError(f"--days is {days:g}. Give a number above 0, up to 36500.")


def _date(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
