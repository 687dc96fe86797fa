"""A scenario in a few lines, so that its author can see how it was understood."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from edgeflock.model.arrays import Floats
from edgeflock.model.faults import Fault
from edgeflock.model.network import Network
from edgeflock.model.units import show_bandwidth, show_seconds, show_size
from edgeflock.scenario.input_report import FieldUsed
from edgeflock.scenario.network.links import components
from edgeflock.scenario.recipe import Scenario

_NAMED = 5
_LINE_SHOWN, _VALUE_SHOWN = 160, 50


def outline(scenario: Scenario, policies: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Lines of text, each under a topic."""
    world, run = scenario.world, scenario.settings.run
    network, items, objective = world.network, world.items, world.objective
    yield "Scenario", f"{scenario.name}, seed {run.seed}"

    total = show_size(network.capacity.sum(), items.in_bytes)
    share = network.capacity.mean() / items.size.sum()
    yield "Sites", _some(network.names)
    yield "Sites", f"capacity {_span(network.capacity, items.in_bytes)}, {total} in all"
    yield "Sites", f"the mean site has room for {100 * share:,.3g}% of the catalogue"
    yield "Links", _links(network)

    total = show_size(items.size.sum(), items.in_bytes)
    yield "Items", _some(items.names)
    yield "Items", f"size {_span(items.size, items.in_bytes)}, {total} in all"
    yield "Items", f"latency limit {_span(items.latency_limit)}"
    yield "Users", f"{scenario.users:,} in {world.zones:,} zones"
    yield from (("Requests", line) for line in _requests(scenario))
    yield from (("Clock", line) for line in _clock(scenario))

    prices = f"origin {objective.cloud_cost:g} and link {objective.link_cost:g}"
    unit = show_size(objective.size_unit, items.in_bytes)
    yield "Objective", f"{objective.name}; gamma {objective.gamma:g}; {prices} for a size of {unit}"
    yield "Policies", ", ".join(policies)
    yield "Demand", f"forecast by {run.forecaster}" if run.demand == "forecast" else "observed"
    yield from (("Faults", _fault(fault, network)) for fault in scenario.faults)
    if cache := scenario.inputs.logged_cache:
        of_bytes = f" and {cache.byte_hit_ratio:.1%} of bytes" if cache.byte_hit_ratio else ""
        of_requests = f"{cache.hit_ratio:.1%} of {cache.requests:,} requests"
        yield "Own cache", f"the log says that it hit {of_requests}{of_bytes}"
    yield from (("Files", note) for note in scenario.notes)
    yield from (("Fields", line) for line in _fields(scenario.inputs.fields))
    for place, written, understood in scenario.inputs.first_rows:
        yield "First rows", place if written is None else f"{place}: {_cut(written, _LINE_SHOWN)}"
        read = (f"{role} {_cut(value, _VALUE_SHOWN)}" for role, value in understood.items())
        yield "First rows", f"  read as {' | '.join(read)}"
    for file, reason, rows, first in scenario.inputs.left_out:
        yield "Left out", f"{rows:,} of {file}: {reason}; see {first.removeprefix(f'{file}, ')}"


def figures(scenario: Scenario) -> dict[str, Any]:
    """What `edgeflock check --json` prints."""
    world, workload, inputs = scenario.world, scenario.workload, scenario.inputs
    requests, size = 0, 0.0
    for slot in range(workload.slots):
        asked = workload.requests(slot)
        requests += int(asked.count.sum())
        size += float(asked.count @ world.items.size[asked.item])
    return {
        "scenario": scenario.name,
        "requests": requests,
        "items": len(world.items),
        "users": scenario.users,
        "bytes": round(size),
        "slots": workload.slots,
        "sites": world.sites,
        "links": len(world.network.source),
        "logged_cache": inputs.logged_cache and inputs.logged_cache._asdict(),
        "fields": [each._asdict() for each in inputs.fields],
        "first_rows": [each._asdict() for each in inputs.first_rows],
        "left_out": [each._asdict() for each in inputs.left_out],
        "notes": list(scenario.notes),
        "warnings": list(scenario.warnings),
    }


def _fields(fields: Sequence[FieldUsed]) -> Iterator[str]:
    files = list(dict.fromkeys(each.file for each in fields))
    width = min(max((len(each.field) for each in fields), default=0), 30)
    for file in files:
        yield from [f"of {file}"] * (len(files) > 1)
        for _, role, field, sample in (each for each in fields if each.file == file):
            yield f"{role:<12}{field:<{width}}  {_cut(sample, _VALUE_SHOWN) or '(blank)'}"


def _cut(text: str, length: int) -> str:
    text = text.replace("\t", "  ")
    return text if len(text) <= length else f"{text[: length - 3]}..."


def _some(names: Sequence[str]) -> str:
    shown = (_cut(name, 40) for name in names[:_NAMED])
    return f"{len(names):,}: {', '.join(shown)}{', ...' * (len(names) > _NAMED)}"


def _span(values: Floats, in_bytes: bool = False) -> str:
    low, high = show_size(values.min(), in_bytes), show_size(values.max(), in_bytes)
    return low if low == high else f"{low} to {high}"


def _clock(scenario: Scenario) -> Iterator[str]:
    def span(values: Floats, show: Callable[[float], str]) -> str:
        return " to ".join(dict.fromkeys((show(values.min()), show(values.max()))))

    world = scenario.world
    if (timing := world.timing) and not timing.expiry_only:
        yield f"a unit of latency takes {show_seconds(timing.latency_seconds)} one way"
        yield f"from the origin to each site: {show_bandwidth(timing.origin_bandwidth)}"
    if world.network.bandwidth is not None and len(world.network.bandwidth):
        yield f"links: {span(world.network.bandwidth, show_bandwidth)}"
    if world.items.ttl is not None:
        yield f"copies expire after {span(world.items.ttl, show_seconds)}"


def _links(network: Network) -> str:
    if not len(network.source):
        return "none"
    parts = components(network.sites, network.source, network.target).max() + 1
    shape = "all sites connected" if parts == 1 else f"in {parts:,} separate parts"
    weights = f"latency {_span(network.latency)}; cost {_span(network.cost)}"
    return f"{len(network.source):,}, {shape}; {weights}"


def _requests(scenario: Scenario) -> Iterator[str]:
    workload, covering = scenario.workload, np.diff(scenario.world.cover.start)
    by_slot, by_zone = np.zeros(workload.slots), np.zeros(len(covering))
    for slot in range(workload.slots):
        requests = workload.requests(slot)
        by_slot[slot] = requests.count.sum()
        by_zone += np.bincount(requests.zone, requests.count, len(covering))
    length, total = scenario.settings.workload.slot_length, by_slot.sum()
    slots = f"{workload.slots:,} slots" + (f" of {length}" if length else "")
    yield f"{total:,.0f} in {slots}; {_span(by_slot)} a slot"
    if total:
        mean, uncovered = by_zone @ covering / total, by_zone[covering == 0].sum() / total
        yield f"sites that cover a request: {mean:.3g} on average, and none for {uncovered:.1%}"


def _fault(fault: Fault, network: Network) -> str:
    text = f"{fault.kind} in slots {fault.start} to {fault.end - 1}"
    if fault.sites:
        return f"{text}; sites {_some([network.names[site] for site in fault.sites])}"
    if fault.links:
        ends = ((network.source[link], network.target[link]) for link in fault.links)
        return f"{text}; links {_some([f'{network.names[a]}-{network.names[b]}' for a, b in ends])}"
    return text if fault.kind == "coordinator-down" else f"{text}; rate {fault.rate:g}"
