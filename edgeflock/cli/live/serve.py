"""`edgeflock serve`: the agents in proxy of a real origin."""

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgeflock.cli import options
from edgeflock.cli.printing import warn
from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable, printable_errors


def command(
    origin: Annotated[str, Option(metavar="URL", help="An HTTP server, or a folder.")],
    operator: Annotated[Path, Option(metavar="DIR", help="From `edgeflock keys init`.")],
    state: Annotated[Path, Option(metavar="DIR", help="Where sites keep their caches and logs.")],
    scenario: Annotated[
        str | None, Argument(metavar="[SCENARIO]", help="Gives the sites, links and prices.")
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
    ] = "flock",
    capacity: Annotated[
        str | None,
        Option(metavar="SIZE", help="Of every site. By default the scenario's, or 1GiB."),
    ] = None,
    slot: Annotated[str, Option(metavar="TIME", help="How often placements are decided.")] = "5s",
    fresh: Annotated[
        str, Option(metavar="TIME", help="How long an item is fresh if the origin does not say.")
    ] = "10m",
    session: Annotated[str, Option(metavar="TIME", help="How long a session lasts.")] = "15m",
    origin_timeout: Annotated[
        str, Option(metavar="TIME", help="How long the origin may be silent.")
    ] = "30s",
    keep_misses: Annotated[bool, Option(help="Let recent misses use free space.")] = True,
    max_items: Annotated[
        int,
        Option(metavar="N", min=256, max=10**7, help="How many items the policy tells apart."),
    ] = 250_000,
    overrides: options.Overrides = None,
    data: options.Data = None,
    address: options.Address = None,
) -> None:
    """Serve an origin's content over HTTPS, placed by a policy.

    Prints each site's name, URL and process once all are listening. Stop it with Ctrl-C or
    SIGTERM.

    \b
    Example:
      edgeflock keys init operator
      edgeflock serve --origin http://127.0.0.1:8080 --operator operator --state state
    """
    from edgeflock.crypto.operator import AUTHORITY, Operator
    from edgeflock.scenario.keys.units import amount, seconds
    from edgeflock.serve.proxy.server import ProxySettings
    from edgeflock.serve.service import Deployment, Service
    from edgeflock.study.service_config import checked_origin, service_config

    def size(text: str) -> float:
        return amount(float(text) if text.isdecimal() else text)

    for host in (bind, *(hostname or ())):
        if not re.fullmatch(r"[0-9a-fA-F:.]*:[0-9a-fA-F:.]*|([\w*-]{1,63}\.)*[\w-]{1,63}", host):
            raise InputError(f"{host!r} is not a host. Give a name or an address, with no port.")
    if (slot_seconds := _flag("--slot", slot, seconds)) < 0.1:
        raise InputError(f"--slot {slot} is too short. Give 100ms or more.")
    with printable_errors():
        keys = Operator.open(operator)
        settings = ProxySettings(
            checked_origin(origin, (operator, state)),
            keep_misses,
            _flag("--fresh", fresh, seconds),
            _flag("--session", session, seconds),
            _flag("--origin-timeout", origin_timeout, seconds),
        )
        changes = [*([f"network.sites={sites}"] if sites else []), *(overrides or ())]
        room = _flag("--capacity", capacity, size) if capacity else None
        config = service_config(
            scenario, changes, data, policy, room, max_items, settings, slot_seconds
        )
    if port + config.plan.world.sites > 65536:
        raise InputError(f"--port {port} leaves too few ports for the sites. Choose a lower one.")
    warn(*config.warnings)
    print(f"Starting. For curl: --cacert {operator / AUTHORITY}", file=sys.stderr)
    deployment = Deployment(state, port, bind, tuple(hostname or ()), address)
    announce = partial(print, file=sys.stdout, flush=True)
    # Ray prints its warnings to standard output.
    with redirect_stdout(sys.stderr):
        Service(config, keys, deployment, lambda line: announce(printable(line)), warn).run()


def _flag(name: str, text: str, read: Callable[[str], float]) -> float:
    try:
        return read(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
