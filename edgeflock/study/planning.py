"""From a scenario and a choice of policies to the plan that an engine runs."""

import re
import warnings
from collections.abc import Iterable, Mapping
from copy import deepcopy
from math import ceil
from pathlib import Path

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.log import RequestLog
from edgeflock.agents.policies.caches.base import EvictingCache
from edgeflock.agents.policy import RequestPolicy
from edgeflock.model import units
from edgeflock.model.errors import InputError
from edgeflock.runtime.plan import Plan, Policy
from edgeflock.scenario import Scenario
from edgeflock.study.own_code import pickle_module_by_value
from edgeflock.study.registry import forecaster_from, policy_from

Policies = str | Policy | Iterable[str | Policy] | Mapping[str, str | Policy]
"""Policies as text or as objects. A mapping gives them labels, and so does "LABEL=text"."""
_LABELLED = re.compile(
    r"(?P<label>[^:]*[^:\s])\s*=\s*(?P<policy>[^=:\d\s][^=:]*(?::.*)?)", re.DOTALL
)


def plan_for(
    scenario: Scenario, policies: Policies | None = None, forecaster: Forecaster | str | None = None
) -> Plan:
    settings = scenario.settings.run
    given = labelled(settings.policies if policies is None else policies, scenario)
    chosen = {
        label: policy_from(policy, scenario.folder) if isinstance(policy, str) else policy
        for label, policy in given.items()
    }
    forecaster = forecaster or settings.forecaster
    if isinstance(forecaster, str):
        forecaster = forecaster_from(forecaster, scenario.folder)
    for instance in (*chosen.values(), forecaster):
        pickle_module_by_value(instance)
        try:
            deepcopy(instance)
        except Exception as error:
            raise InputError(
                f"{type(instance).__name__} cannot be copied: {error}. Create such objects when "
                "the first slot begins, and not in __init__."
            ) from None
    for label, policy in chosen.items():
        try:
            _check_options(policy, scenario)
        except ValueError as error:
            raise InputError(f"policy {label!r}: {error}") from None
    return Plan(
        scenario.world,
        chosen,
        forecaster if settings.demand == "forecast" else None,
        settings.seed,
        settings.authenticate,
        scenario.faults,
        log_for(scenario),
        settings.warmup,
        scenario.control,
    )


def _check_options(policy: Policy, scenario: Scenario) -> None:
    """An object's options may have been set on its class, or after it was made."""
    if isinstance(policy, EvictingCache):
        policy.check_options()
    if isinstance(policy, RequestPolicy):
        policy.check_network(scenario.world.network)
        if getattr(policy, "keep_misses", False) is True:
            raise ValueError("keep_misses is for slot policies. A cache's admits() decides that.")


def warn_of_idle_forecaster(plan: Plan) -> None:
    """For a caller who has named a forecaster."""
    if plan.forecaster is None:
        why = 'run.demand is "observed". Set it to "forecast"'
    elif not plan.uses_demand:
        why = "none of the policies reads a forecast"
    else:
        return
    warnings.warn(f"The forecaster has no effect, because {why}.", stacklevel=3)


def log_for(scenario: Scenario) -> RequestLog:
    """An empty log with the scenario's expiry. Where slots have no length, nothing expires."""
    settings, length = scenario.settings.run, scenario.slot_seconds
    if length is None:
        return RequestLog()
    idle, keep = (ceil(units.seconds(d) / length) for d in (settings.log_idle, settings.log_keep))
    return RequestLog(idle, keep)


def labelled(policies: Policies, scenario: Scenario) -> dict[str, str | Policy]:
    """The policies by label, still as they were given but for a text's "LABEL=" before it."""
    if isinstance(policies, Mapping):
        pairs = list(policies.items())
    else:
        listed = [policies] if isinstance(policies, str | Policy | type) else policies
        pairs = [
            _split_label(each, scenario) if isinstance(each, str) else (type(each).__name__, each)
            for each in listed
        ]
    chosen: dict[str, str | Policy] = {}
    for label, policy in pairs:
        if label in chosen:
            raise InputError(f"policy {label!r} is given twice. Name each policy once.")
        if isinstance(policy, type) and issubclass(policy, Policy):
            raise InputError(
                f"{policy.__name__} is a class. Give an instance: {policy.__name__}()."
            )
        if not isinstance(policy, str | Policy):
            raise InputError(
                f"{policy!r} is not a policy. Give a name, or an instance of a class that derives "
                "from edgeflock.CentralPolicy, edgeflock.SitePolicy or edgeflock.CachePolicy."
            )
        chosen[label] = policy
    if not chosen:
        raise InputError("There is no policy to run. `edgeflock policies` lists them.")
    return chosen


def _split_label(text: str, scenario: Scenario) -> tuple[str, str]:
    """A label and a policy's text. A file that has "=" in its path is no label."""
    found, file = _LABELLED.fullmatch(text), text.partition(":")[0]
    if not found or any((folder / file).is_file() for folder in (Path(), scenario.folder)):
        return text, text
    return found["label"].strip(), found["policy"]
