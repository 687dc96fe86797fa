"""Checks that a user's policy keeps the rules on which edgeflock's results rest.

The policy plays one scenario to give a reference. Each check then plays it again with one thing
changed that must not matter, and compares what every site held and scored, slot by slot. So a check
knows nothing of the policy's aim, and finds only what the scenario brings out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal
from unittest.mock import patch

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.emulation.scorer import PolicySlot
from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.demand import Requests, Workload
from edgeflock.model.faults import Fault
from edgeflock.protocol.state import Unsaveable
from edgeflock.runtime.engine import Engine
from edgeflock.runtime.inline import InlineEngine
from edgeflock.runtime.plan import Plan, Policy
from edgeflock.scenario import Scenario, load
from edgeflock.study.planning import plan_for
from edgeflock.study.run import Options, started_engine

_SMALL_CITY = ("workload.slots=8", "workload.requests=1000")
# Enough for sites that share a process in one packing to be parted in the other.
_ACTORS = 3
# The share of messages that is lost, and the share of the rest that comes a round late.
_LOSS_RATES = (0.3, 1.0)


def check_policy(
    policy: Policy | str,
    scenario: Scenario | str | Path | None = None,
    *,
    forecaster: Forecaster | str | None = None,
    engine: Literal["ray", "inline"] = "ray",
) -> None:
    """Raises `AssertionError`, with the cause and the cure, if `policy` breaks a rule.

    It must run, repeat from a seed, go on from a checkpoint, survive lost and late messages, not
    see the future, and give the same results when its sites are spread over Ray's actors.
    `engine="inline"` leaves out the last check, which takes some seconds. The scenario is by
    default a short `city`. A `forecaster` is checked along with a policy that reads its forecasts.

    >>> check_policy("lru", engine="inline")
    """
    options = Options(engine, actors=_ACTORS)
    if not isinstance(scenario, Scenario):
        scenario = load("city", _SMALL_CITY) if scenario is None else load(scenario)
    # Observed demand shows a policy its slot's requests by design.
    scenario = scenario.changed(["run.demand=forecast", "run.authenticate=false"])
    plan = plan_for(scenario, {"policy": policy}, forecaster)
    source = scenario.workload
    workload = _Listed([source.requests(slot) for slot in range(source.slots)])

    with _watching(source):
        reference = _play(plan, workload, "It does not run")
    if not any(len(played.held) for played in reference):
        raise AssertionError(
            "It never holds an item, so there is nothing to check. Does it call site.hold(), or "
            "does admits() return True?"
        )
    _compare(
        reference,
        _play(plan, workload, "It does not run a second time"),
        "It does not repeat from a seed",
        "Draw only from `random`, read no clock, and keep no state in globals or on the class.",
    )
    _check_checkpoints(plan, workload, reference)
    for rate in _LOSS_RATES:
        faults = (
            Fault("message-loss", 0, workload.slots, rate=rate),
            Fault("message-delay", 0, workload.slots, rate=rate),
        )
        noisy = replace(plan, faults=plan.faults + faults)
        _play(noisy, workload, "It does not survive lost and late messages")
    _check_future(plan, workload, reference)
    if engine == "ray":
        with started_engine(plan, options) as actors:
            _compare(
                reference,
                _play(plan, workload, "It does not run on Ray", actors),
                "Its results depend on how sites are packed into processes",
                "Sites may share nothing but messages: no globals, and no state on the class.",
            )


@dataclass(frozen=True)
class _Listed:
    """A workload that is held whole."""

    by_slot: list[Requests]

    @property
    def slots(self) -> int:
        return len(self.by_slot)

    def requests(self, slot: int) -> Requests:
        return self.by_slot[slot]


@contextmanager
def _watching(workload: Workload) -> Iterator[None]:
    """The run plays a copy of the requests, so only the policy can be asking the scenario."""
    kind = type(workload)
    with patch.object(kind, "requests", autospec=True, side_effect=kind.requests) as asked:
        yield
    if asked.called:
        raise AssertionError(
            "It sees the future: it reads a scenario's workload itself. Use only the demand and "
            "the requests that it is shown."
        )


def _check_checkpoints(plan: Plan, workload: Workload, reference: list[PolicySlot]) -> None:
    """Plays every slot in new agents, from the checkpoint of the slot before."""
    problem, played = "It does not survive a checkpoint", []
    loop = SlotLoop(plan, workload, InlineEngine())
    loop.start()
    while loop.slot < workload.slots:
        played.append(_next_slot(loop, problem))
        try:
            states = list(loop.states())
        except Unsaveable as error:
            raise AssertionError(
                f"{problem}: {error}. Keep its state in numbers, text, arrays, and lists, tuples, "
                "sets, dicts, deques, Counters or OrderedDicts of those."
            ) from None
        loop.start(loop.slot, deepcopy(loop.policy_states), states)
    _compare(
        reference,
        played,
        problem,
        "Keep its state in attributes, and no list, dict or array under two of them.",
    )


def _check_future(plan: Plan, workload: _Listed, reference: list[PolicySlot]) -> None:
    """Changes the requests from the middle slot on. No earlier decision may change."""
    middle, items = workload.slots // 2, len(plan.world.items)
    later = [replace(each, item=(each.item + 1) % items) for each in workload.by_slot[middle:]]
    problem = "It sees the future"
    played = _play(plan, _Listed(workload.by_slot[:middle] + later), "It fails on other requests")
    cure = f"Only the requests from slot {middle} on were changed."
    _compare(reference[:middle], played[:middle], problem, cure)
    # A slot policy has chosen before its slot's requests come.
    if not plan.by_request[0] and played[middle].held != reference[middle].held:
        raise AssertionError(f"{problem}: it chose otherwise for slot {middle}. {cure}")


def _play(
    plan: Plan, workload: Workload, problem: str, engine: Engine | None = None
) -> list[PolicySlot]:
    loop = SlotLoop(plan, workload, engine or InlineEngine())
    loop.start()
    return [_next_slot(loop, problem) for _ in range(workload.slots)]


def _next_slot(loop: SlotLoop, problem: str) -> PolicySlot:
    played = loop.play()
    if failure := loop.policy_states[0].failure:
        raise AssertionError(f"{problem}: in slot {failure[0]}, {failure[1]}")
    return played["policy"]


def _compare(expected: list[PolicySlot], found: list[PolicySlot], problem: str, cure: str) -> None:
    for one, other in zip(expected, found, strict=True):
        differing = ["the sites' contents"] * (one.held != other.held) + [
            name
            for name, value in one.measures.items()
            if name != "decide_seconds" and value != other.measures[name]
        ]
        if differing:
            raise AssertionError(f"{problem}: slot {one.slot} differs in {differing[0]}. {cure}")
