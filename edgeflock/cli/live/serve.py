"""`edgeflock serve`: the agents in front of a real origin."""

import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import warn
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable, printable_errors


def command(
    state: Annotated[Path, Option(metavar="DIR", help="Where sites keep their caches and logs.")],
    scenario: Annotated[
        str | None, Argument(metavar="[SCENARIO]", help="Gives the sites, links and prices.")
    ] = None,
    origin: Annotated[
        list[str] | None,
        Option(metavar="URL", help="An HTTP server, or a folder. Repeat it to name stand-ins."),
    ] = None,
    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Origins, rules and metrics_listen, as in a site's file."),
    ] = None,
    operator: Annotated[
        Path | None,
        Option(metavar="DIR", help="From `edgeflock keys init`. Optional with --public."),
    ] = None,
    public: Annotated[
        bool, Option("--public", help="Answer anyone, for the origin's own paths.")
    ] = False,
    tls: Annotated[bool, Option(help="With --public, --no-tls serves plain HTTP.")] = True,
    cert: Annotated[
        Path | None,
        Option(metavar="FILE", help="With --public, your certificate chain. Reloaded on change."),
    ] = None,
    key: Annotated[
        Path | None, Option(metavar="FILE", help="Its private key, if that is in another file.")
    ] = None,
    admin_port: Annotated[
        int | None,
        Option(
            metavar="P",
            min=1,
            max=65535,
            help="With --public, site i's port for peers, purges and metrics is P + i.",
        ),
    ] = None,
    sites: Annotated[
        int | None, Option(metavar="N", min=1, help="Replaces network.sites. 3 without a scenario.")
    ] = None,
    port: Annotated[
        int, Option(metavar="P", min=1, max=65535, help="Site i listens on P + i.")
    ] = 8443,
    bind: Annotated[str, Option(metavar="HOST", help="The address to listen on.")] = "127.0.0.1",
    hostname: Annotated[
        list[str] | None,
        Option(metavar="HOST", help="A name or address that users reach sites by. Repeatable."),
    ] = None,
    policy: Annotated[
        str, Option(metavar="P", help="name, name:key=value,... or file.py:Class.")
    ] = "flock-cache",
    capacity: Annotated[
        str | None,
        Option(metavar="SIZE", help="Of every site. By default the scenario's, or 1GiB."),
    ] = None,
    slot: Annotated[str, Option(metavar="TIME", help="How often sites plan together.")] = "5s",
    fresh: Annotated[
        str, Option(metavar="TIME", help="How long an item is fresh if the origin does not say.")
    ] = "10m",
    stale_if_error: Annotated[
        str | None,
        Option(metavar="TIME", help="How long a stale item stands in for a failing origin."),
    ] = None,
    stale_while_revalidate: Annotated[
        str | None,
        Option(metavar="TIME", help="How long a stale item is served while it is renewed."),
    ] = None,
    access_log: Annotated[
        Path | None, Option(metavar="DIR", help="Write SITE.log here, for `edgeflock run`.")
    ] = None,
    session: Annotated[str, Option(metavar="TIME", help="How long a session lasts.")] = "15m",
    origin_timeout: Annotated[
        str, Option(metavar="TIME", help="How long the origin may be silent.")
    ] = "30s",
    keep_misses: Annotated[
        bool, Option(help="Under a slot policy, let recent misses use free space.")
    ] = True,
    max_items: Annotated[
        int,
        Option(metavar="N", min=256, max=10**7, help="How many items the policy tells apart."),
    ] = 250_000,
    overrides: options.Overrides = None,
    data: options.Data = None,
    address: options.Address = None,
) -> None:
    """Serve an origin's content from several caches, run by a policy.

    Prints each site's name, URL and process once all are listening. Stop it with Ctrl-C or
    SIGTERM. For sites that outlive any one process, see `edgeflock site`.

    \b
    Example:
      edgeflock serve --origin http://127.0.0.1:8080 --state state --public --no-tls
      edgeflock keys init operator
      edgeflock serve --origin http://127.0.0.1:8080 --operator operator --state state
    """
    from edgeflock.crypto.operator import AUTHORITY, KEYS, Operator
    from edgeflock.model.units import amount, seconds
    from edgeflock.runtime import ray_private  # noqa: F401  (must be the first to import Ray)
    from edgeflock.serve.config import LEAST_SLOT_SECONDS
    from edgeflock.serve.fleet.addresses import Address, check_host
    from edgeflock.serve.policy_config import emulated_as
    from edgeflock.serve.proxy.http.certificate import CertificateFiles
    from edgeflock.serve.proxy.settings import ProxySettings
    from edgeflock.serve.service import Service
    from edgeflock.serve.service_config import (
        Deployment,
        ServiceConfig,
        config_file,
        service_config,
        with_origins,
    )

    def size(text: str) -> float:
        return amount(float(text) if text.isdecimal() else text)

    def configure(added: Sequence[str]) -> ServiceConfig:
        changes = [*([f"network.sites={sites}"] if sites else []), *(overrides or ())]
        chosen = with_origins(settings, origin or (), config, private)
        made = service_config(
            scenario, changes, data, policy, room, max_items, chosen, slot_seconds, added
        )
        _check_ports(port, admin_port, metrics.port if metrics else None, made.network.sites)
        return made

    _check_mode(public, operator, tls, cert, key, admin_port)
    for host in (bind, *(hostname or ())):
        check_host(host)
    if (slot_seconds := _flag("--slot", slot, seconds)) < LEAST_SLOT_SECONDS:
        raise InputError(f"--slot {slot} is too short. Give 100ms or more.")
    room = _flag("--capacity", capacity, size) if capacity else None
    announce, lifetime = partial(print, file=sys.stdout, flush=True), partial(seconds, zero=True)
    with printable_errors():
        private = [path for path in (operator, state, access_log, key or cert) if path]
        settings = ProxySettings(
            "",
            keep_misses,
            _flag("--fresh", fresh, lifetime),
            _flag("--session", session, seconds),
            _flag("--origin-timeout", origin_timeout, seconds),
            public=public,
            stale_if_error=_flag("--stale-if-error", stale_if_error, lifetime),
            stale_while_revalidate=_flag(
                "--stale-while-revalidate", stale_while_revalidate, lifetime
            ),
            access_log=str(access_log.absolute()) if access_log else None,
        )
        with_origins(settings, origin or (), config, private)  # A mistake is to leave no folder.
        metrics = config_file(config).optional("metrics_listen", Address.parse) if config else None
        certificate = CertificateFiles(cert.absolute(), (key or cert).absolute()) if cert else None
        if certificate and not address:
            certificate.context()
        # Sites sign in at each other in public mode too, so there is always an operator.
        if operator or (state / "operator" / KEYS).exists():
            keys = Operator.open(operator or state / "operator")
        else:
            keys = Operator.create(state / "operator")
        names = tuple(hostname or ())
        deployment = Deployment(
            state, port, bind, names, address, admin_port, certificate, tls, metrics, bool(config)
        )
        service = Service(configure, keys, deployment, lambda line: announce(printable(line)), warn)
    warn(*service.config.warnings)
    trust = f" For curl: --cacert {keys.folder / AUTHORITY}" if tls and not cert else ""
    emulated = emulated_as(service.config.planning, service.config.settings)
    print(f"To emulate it: --policy {printable(emulated)}", file=sys.stderr)
    print(f"Starting.{trust}", file=sys.stderr)
    # Ray prints its warnings to standard output.
    with redirect_stdout(sys.stderr):
        service.run()


def _check_mode(
    public: bool,
    operator: Path | None,
    tls: bool,
    cert: Path | None,
    key: Path | None,
    admin_port: int | None,
) -> None:
    given = {"--no-tls": not tls, "--cert": cert, "--key": key, "--admin-port": admin_port}
    if not public and (flags := [flag for flag, value in given.items() if value]):
        raise InputError(f"{flags[0]} is for public mode. Add --public, or leave it out.")
    if not (public or operator):
        raise InputError("give --operator, from `edgeflock keys init`, or add --public.")
    if key and not cert:
        raise InputError("--key needs its certificate. Add --cert.")
    if cert and not tls:
        raise InputError("--no-tls uses no certificate. Leave out it or --cert.")


def _check_ports(port: int, admin_port: int | None, metrics_port: int | None, sites: int) -> None:
    given = {"--port": port, "--admin-port": admin_port, "metrics_listen": metrics_port}
    firsts = {flag: first for flag, first in given.items() if first}
    for flag, first in firsts.items():
        if first + sites > 65536:
            raise InputError(
                f"{flag} {first} leaves too few ports for the sites. Choose a lower one."
            )
    for one, other in combinations(firsts, 2):
        if abs(firsts[one] - firsts[other]) < sites:
            raise InputError(f"{one} and {other} each take {sites} ports. Set them further apart.")


def _flag(name: str, text: str | None, read: Callable[[str], float]) -> float:
    try:
        return 0 if text is None else read(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
