"""Turns a scenario and the flags of `serve` into its sites, links, prices and policy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgeflock.agents.policy import RequestPolicy
from edgeflock.crypto.identity import MAX_NAME_BYTES
from edgeflock.model import units
from edgeflock.model.errors import InputError
from edgeflock.model.network import Network
from edgeflock.model.scoring.objective import Objective
from edgeflock.scenario import built_in_names
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.document import Document, locate, overridden, read_document, validated
from edgeflock.scenario.network.links import make_links
from edgeflock.scenario.network.sites import capacities, make_sites
from edgeflock.scenario.reading.files import Files
from edgeflock.serve.config import CAPACITY, SIZE_UNIT, UNKNOWN_SIZE, PolicyConfig
from edgeflock.serve.fleet.addresses import Address
from edgeflock.serve.policy_config import live_policy, with_keep_misses
from edgeflock.serve.proxy.http.certificate import CertificateFiles
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.serve.proxy.tables import TABLE_KEYS, origin_url
from edgeflock.serve.site_file import KEYS, SettingsFile, check_not_served
from edgeflock.study.own_code import pickle_module_by_value
from edgeflock.study.registry import forecaster_from

MAX_SITES = 64
# Every site is linked to every other.
_DEFAULT: Document = {"network": {"sites": 3, "neighbours": MAX_SITES}}


@dataclass(frozen=True)
class ServiceConfig:
    """What a service runs: its network, its policy and how its proxies behave."""

    network: Network
    planning: PolicyConfig
    settings: ProxySettings
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Deployment:
    """Where a service runs, and how it is reached."""

    state: Path
    port: int
    """The first site's port for users."""
    bind: str = "127.0.0.1"
    hostnames: tuple[str, ...] = ()
    """More names for the sites' certificates."""
    address: str | None = None
    """A Ray cluster's."""
    admin_port: int | None = None
    """In public mode, the first site's port for peers and operators. None for any free ones."""
    certificate: CertificateFiles | None = None
    tls: bool = True
    metrics_listen: Address | None = None
    """The first site's."""
    reloads: bool = False
    """Whether there is a file of settings for SIGHUP to read again."""


def service_config(
    scenario: str | None,
    overrides: Sequence[str],
    data: Path | None,
    policy: str,
    capacity: float | None,
    max_items: int,
    proxy_settings: ProxySettings,
    slot_seconds: float,
    added: Sequence[str] = (),
) -> ServiceConfig:
    """Reads the scenario's sites, links, prices and forecaster. The rest is real.

    Where it only counts its sites, those `added` to the running service raise the count.
    """
    document, files = _DEFAULT, Files.of(Path(), data)
    if scenario is not None:
        path, built_in = locate(scenario), scenario in built_in_names()
        document = read_document(path)
        files = Files.of(Path() if built_in else path.parent, data, built_in=built_in)
    place = scenario or "serve"
    settings = validated(overridden(document, overrides), place)
    if isinstance(count := settings.network.sites, int) and f"s{count}" in added:
        while f"s{count}" in added:
            count += 1
        settings = validated(overridden(document, [*overrides, f"network.sites={count}"]), place)
    context = Context(place, settings, files)
    network = _network(context, capacity)
    prices = dict(settings.objective)
    prices["size_unit"] = units.amount(prices["size_unit"] or SIZE_UNIT)
    try:
        objective = Objective(**prices)
    except ValueError as error:
        raise context.error("objective", str(error)) from None
    run = settings.run
    if run.demand == "observed":
        context.warnings.append("run.demand: a live service cannot see ahead, so it forecasts.")
    if context.needs_times:
        context.warnings.append("[timing] and workload.ttl are for emulations, and are left out.")
    if settings.faults:
        context.warnings.append("faults are for emulations, and are left out.")
    chosen, forecaster = (
        live_policy(policy, files.folder),
        forecaster_from(run.forecaster, files.folder),
    )
    if isinstance(chosen, RequestPolicy):
        try:
            chosen.check_network(network)
        except ValueError as error:
            raise InputError(f"policy {policy!r}: {error}") from None
    for own in (chosen, forecaster):
        pickle_module_by_value(own)
    planning = PolicyConfig(
        policy, chosen, forecaster, objective, slot_seconds, max_items, run.seed, network
    )
    idle, keep = units.seconds(run.log_idle), units.seconds(run.log_keep)
    proxy_settings = replace(proxy_settings, idle_seconds=idle, keep_seconds=keep)
    return ServiceConfig(
        network, planning, with_keep_misses(proxy_settings, planning), tuple(context.warnings)
    )


def config_file(path: Path) -> SettingsFile:
    """The file of `serve --config`."""
    hints = dict.fromkeys(KEYS, "It is for `edgeflock site`. Under `serve`, use its flag if any.")
    return SettingsFile(path, (*TABLE_KEYS, "metrics_listen"), hints)


def with_origins(
    settings: ProxySettings, urls: Sequence[str], config: Path | None, private: Sequence[Path]
) -> ProxySettings:
    """`settings` with those of `--origin` and `--config`. No origin may hold a `private` path."""
    if not (urls or config):
        raise InputError("give --origin, or --config with [[origins]] in it.")
    try:
        first, *backups = [origin_url(url, Path()) for url in urls] or [""]
        settings = replace(settings, origin=first, backups=tuple(backups))
        check_not_served(settings, private)
    except ValueError as error:
        raise InputError(f"--origin {error}") from None
    if config is None:
        return settings
    settings = (file := config_file(config)).with_tables(settings)
    try:
        check_not_served(settings, [*private, config])
    except ValueError as error:
        raise file.error("origins", error) from None
    return settings


def _network(context: Context, capacity: float | None) -> Network:
    sites = make_sites(context)
    if len(sites) > MAX_SITES:
        raise context.error(
            "network.sites",
            f"{len(sites):,} sites are too many: each is a process, and a service has at most "
            f"{MAX_SITES}. Use --sites, or set network.site_sample.",
        )
    if long := [name for name in sites.names if len(name.encode()) > MAX_NAME_BYTES]:
        raise context.error("network.sites", f"shorten {long[0]!r} to {MAX_NAME_BYTES} bytes.")
    given = context.settings.network.capacity
    if capacity is not None:
        room = np.full(len(sites), capacity)
    else:
        # A live catalogue has no size to take a share of.
        room = capacities(replace(context, warnings=[]), sites, 0.0)
        own = ~np.isnan(sites.capacity)
        shared = ~np.isnan(sites.capacity_share) | (given is None or units.share(given) is not None)
        room[shared & ~own] = units.amount(CAPACITY)
        if (shared & ~own).any() and given is not None:
            context.warnings.append(f"a capacity that is a share becomes {CAPACITY}.")
    if room.max() < 1024:
        context.warnings.append("capacities are bytes here, and under 1 KiB. Set --capacity.")
    room = np.minimum(room, UNKNOWN_SIZE / 2)
    source, target, latency, cost, _ = make_links(context, sites)
    return Network(tuple(sites.names), room, source, target, latency, cost, host=sites.host)
