"""Gives each request a time of its own, where a log has only whole seconds.

Taken as written, all of a second's requests would come at one instant, and so wait for the same
transfers and crowd the same links. The k-th of a second's n requests, counted from 0 in file order,
comes k/n of a second into it instead.
"""

from dataclasses import replace

import numpy as np

from edgeflock.scenario import limits
from edgeflock.scenario.context import Context
from edgeflock.scenario.workload.trace import Trace

# Times are kept to a microsecond.
_ROUNDING = 5e-7
# With fewer distinct times, all may be whole minutes by design.
_TELLING_TIMES = 10


def spread_over_seconds(context: Context, trace: Trace) -> Trace:
    """The trace with a row for each request; or as it is, if any time has a fraction."""
    if trace.time is None or np.abs(trace.time - (second := np.rint(trace.time))).max() > _ROUNDING:
        return trace
    if (trace.count > 1).any():
        what, cure = "requests that need a time each", "Set workload.requests.max_rows."
        limits.at_most(limits.REQUEST_ROWS, int(trace.count.sum()), what, trace.name, cure)
        # A row that counts 0 stays, since it may be the one that opens the first slot.
        rows = np.repeat(np.arange(len(second)), np.maximum(trace.count, 1))
        trace, second = trace.take(rows), second[rows]
        trace = replace(trace, count=np.minimum(trace.count, 1))
    order = np.argsort(second, kind="stable")
    distinct, first, sharing = np.unique(second[order], return_index=True, return_counts=True)
    second[order] += (np.arange(len(order)) - first.repeat(sharing)) / sharing.repeat(sharing)
    context.notes.append(f"{trace.name}: each second's requests are spread over it, in file order")
    if _TELLING_TIMES <= len(distinct) < len(order) and not (distinct % 60).any():
        context.warnings.append(
            f"{trace.name}: its times are whole minutes, so each minute's requests all come in its "
            "first second. That overstates waiting and delayed hits. Log the seconds too."
        )
    return replace(trace, time=second)
