"""Turns a scenario and flags into the network, prices and policy of a live service."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from yarl import URL

from edgeflock.agents.log import RequestLog
from edgeflock.agents.policy import RequestPolicy
from edgeflock.model.errors import InputError
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.paths import each_alone, within
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.world import World
from edgeflock.runtime.plan import Plan
from edgeflock.scenario import built_in_names
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys import units
from edgeflock.scenario.keys.document import Document, locate, overridden, read_document, validated
from edgeflock.scenario.network.links import make_links
from edgeflock.scenario.network.sites import capacities, make_sites
from edgeflock.scenario.reading.files import Files
from edgeflock.serve.config import ServiceConfig
from edgeflock.serve.control import REMEMBERED_SLOTS
from edgeflock.serve.node import UNKNOWN_SIZE
from edgeflock.serve.proxy.settings import ProxySettings
from edgeflock.study.own_code import pickle_module_by_value
from edgeflock.study.registry import forecaster_from, policy_from

MAX_SITES = 64
MAX_NAME_BYTES = 64
CAPACITY = "1GiB"
SIZE_UNIT = "10MiB"
# Every site is linked to every other.
_DEFAULT: Document = {"network": {"sites": 3, "neighbours": MAX_SITES}}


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
    size, limit = np.full(max_items, UNKNOWN_SIZE), np.full(max_items, objective.latency_limit)
    none = np.zeros(max_items)
    items = Catalogue(("",) * max_items, size, limit, none, none, in_bytes=True)
    world = World.of(network, each_alone(network.sites), items, objective)

    run = settings.run
    if run.demand == "observed":
        context.warnings.append("run.demand: a live service cannot see ahead, so it forecasts.")
    if context.needs_times:
        context.warnings.append("[timing] and workload.ttl are for emulations, and are left out.")
    if settings.faults:
        context.warnings.append("faults are for emulations, and are left out.")
    plan = Plan(
        world,
        {policy: policy_from(policy, files.folder)},
        forecaster_from(run.forecaster, files.folder),
        run.seed,
        log=RequestLog(keep_slots=REMEMBERED_SLOTS),
    )
    if isinstance(chosen := plan.policies[policy], RequestPolicy):
        try:
            chosen.check_network(network)
            if chosen.uses_demand:
                raise ValueError("a live per-request policy is given no forecast. Leave that out.")
        except ValueError as error:
            raise InputError(f"policy {policy!r}: {error}") from None
    elif "keep_misses=" in policy:
        proxy_settings = replace(proxy_settings, keep_misses=getattr(chosen, "keep_misses", True))
    for own in (plan.policies[policy], plan.forecaster):
        pickle_module_by_value(own)
    idle, keep = units.seconds(run.log_idle), units.seconds(run.log_keep)
    proxy_settings = replace(proxy_settings, idle_seconds=idle, keep_seconds=keep)
    return ServiceConfig(
        plan, _distances(world), proxy_settings, slot_seconds, tuple(context.warnings)
    )


def emulated_as(config: ServiceConfig) -> str:
    """The policy text under which `edgeflock run` does what this service does."""
    (text,) = config.plan.policies
    if config.plan.by_request[0] or not config.settings.keep_misses:
        return text
    has_options = "=" in text.rpartition(":")[2]
    return f"{text}{',' if has_options else ':'}keep_misses=true"


def checked_origin(text: str, private: Sequence[Path]) -> str:
    """The origin's URL, or its folder's full path. No `private` folder may lie in that."""
    cure = "Give an http:// or https:// URL with no query, or a folder."
    try:
        url = URL(text)
        (url.raw_host or "").encode("idna")
    except ValueError:
        raise InputError(f"--origin {text!r} is not a URL. {cure}") from None
    if "://" in text and url.scheme != "file":
        if url.scheme not in ("http", "https") or not url.host or url.query_string:
            raise InputError(f"--origin {text!r} cannot be used. {cure}")
        return str(url).rstrip("/")
    folder = Path(url.path if url.scheme == "file" else text).resolve()
    # An empty text, as from an unset variable, would mean the working folder.
    if not text or not folder.is_dir():
        raise InputError(f"--origin {text!r}: no such folder. {cure}")
    for path in private:
        if path.resolve().is_relative_to(folder):
            raise InputError(
                f"--origin {text!r} holds {path}, which it would serve. Move that out."
            )
    return str(folder)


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


def _distances(world: World) -> list[list[float]]:
    furthest = max(world.objective.cloud_latency, world.objective.latency_limit)
    near = within(world.network.adjacent, each_alone(world.sites), furthest)
    table = np.full((world.sites, world.sites), np.inf)
    table[near.row_of_entries(), near.column] = near.value
    return [row.tolist() for row in table]
