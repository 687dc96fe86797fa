"""Gives a scenario its clock: the `[timing]` table, or lifetimes alone.

`timing.latency_time` turns the clock on, and a `ttl` without it makes copies expire while
transfers still take no time. Either needs a time for every request. A scenario that asks for one of
them by a key is refused if it has no times. One whose files merely have a `ttl` column runs without
expiry then, and says so. A scenario without a clock carries no times, lifetimes or bandwidths.
"""

import math
from dataclasses import replace

from edgeflock.model import units
from edgeflock.model.network import Catalogue
from edgeflock.model.scoring.scores import IN_MONEY
from edgeflock.model.timing import ControlTime, Timing
from edgeflock.scenario.context import Context
from edgeflock.scenario.keys.settings import Settings
from edgeflock.scenario.workload.trace import Trace


def fit_for_clock(context: Context, items: Catalogue, trace: Trace | None) -> Catalogue:
    """`items`, without lifetimes that cannot take effect. Refuses what cannot be timed."""
    given = context.settings
    if trace is None:
        has_times = given.workload.slot_length is not None
        lack = 'the slots have no length. Set workload.slot_length, as in "1m".'
    else:
        has_times = trace.time is not None
        lack = (
            f"{trace.name} gives no times. Add a column headed time, in seconds or as dates, or "
            "name one with workload.requests.columns.time."
        )
        lack = " ".join([lack, *context.doubts_of("time")])
    if context.needs_times and not has_times:
        key = "timing.latency_time" if context.timed else "workload.ttl"
        raise context.error(key, f"it needs a time for each request, but {lack}")
    if context.timed and not items.in_bytes:
        raise context.error(
            "timing.latency_time",
            "it needs the items' sizes in bytes. Add a size column, or set workload.size with a "
            'unit, as in "1MB". If the sizes are bytes already, set workload.in_bytes to true.',
        )
    if items.ttl is not None and not has_times:
        context.warnings.append(f"The ttl column has no effect, because {lack}")
        return replace(items, ttl=None)
    return items


def make_timing(context: Context, items: Catalogue) -> Timing | None:
    """Call it once the requests have settled the length of a slot."""
    given, length = context.settings.timing, context.resolved_settings().workload.slot_length
    _warn_of_unused_keys(context)
    if length is None:
        if context.settings.control.latency_time is not None:
            cure = "slots need a length. Set workload.slot_length."
            raise context.error("control.latency_time", cure)
        return None
    if given.latency_time is None:
        return None if items.ttl is None else Timing(units.seconds(length), expiry_only=True)
    origin = math.inf if given.origin_bandwidth is None else units.bandwidth(given.origin_bandwidth)
    latency = units.seconds(given.latency_time, zero=True)
    return Timing(units.seconds(length), latency, origin, access_latency=given.access_latency)


def control_time(settings: Settings) -> ControlTime | None:
    """None where deciding takes no time."""
    given, length = settings.control, settings.workload.slot_length
    latency_time = given.latency_time or settings.timing.latency_time
    if latency_time is None or length is None:
        return None
    # What a node's work takes is an assumption, which [timing] alone does not make.
    work = (
        getattr(given, key) if given.latency_time or key in given.model_fields_set else "0s"
        for key in ("message_time", "kilobyte_time")
    )
    times = (length, latency_time, *work)
    slot, latency, message, kilobyte = (units.seconds(each, zero=True) for each in times)
    far = given.coordinator_latency
    far = settings.objective.cloud_latency if far is None else far
    return ControlTime(slot, latency, message, kilobyte, far)


def _warn_of_unused_keys(context: Context) -> None:
    given, untimed = context.settings, "timing.latency_time is not set"
    if given.objective.name not in IN_MONEY:
        context.unused("objective", "message_price", "the objective's score is no sum of money")
    if given.objective.name != "traffic":
        context.unused("objective", "response_price", 'objective.name is not "traffic"')
    elif not context.timed:
        context.unused("objective", "response_price", untimed)
    if not context.timed:
        context.unused("timing", "link_bandwidth origin_bandwidth access_latency", untimed)
        if given.control.latency_time is None:
            others = "message_time kilobyte_time coordinator_latency"
            context.unused("control", others, "control.latency_time is not set")
