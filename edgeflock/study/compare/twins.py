"""Chooses the twins of a comparison, and the other policies that are shown beside them."""

from collections.abc import Sequence
from contextlib import suppress

from edgeflock.model.errors import InputError
from edgeflock.runtime.plan import Policy
from edgeflock.scenario import Scenario
from edgeflock.study.planning import labelled, plan_for
from edgeflock.study.registry import kind_of, parameters, policy_classes, policy_from
from edgeflock.study.sweep.design import policy_parts
from edgeflock.study.twins import twin_of, twins_among


def own_with_twins(scenario: Scenario) -> list[str]:
    """Those of the scenario's own policies that can be set against a twin."""
    found = []
    for text in scenario.settings.run.policies:
        with suppress(InputError):
            with_twins(scenario, [text])
            found.append(text)
    return found


def with_twins(scenario: Scenario, texts: Sequence[str]) -> dict[str, Policy]:
    """The policies, and the twin of each that is given without one."""
    chosen = dict(plan_for(scenario, texts).policies)
    for label, text in labelled(texts, scenario).items():
        if not _paired(label, chosen) and (twin := _twin_text(str(text), chosen[label], scenario)):
            chosen.setdefault(twin, policy_from(twin, scenario.folder))
        if not _paired(label, chosen):
            if twin_of(chosen[label]):
                raise InputError(
                    f"policy {label!r} and its twin differ in a parameter that only one of them "
                    "has, or decide in the same place. Leave out that parameter."
                )
            known = [name for name, cls in policy_classes().items() if vars(cls).get("twin")]
            raise InputError(
                f"policy {label!r} has no twin, so it cannot show what decentralizing does. Choose "
                f"from {', '.join(known)}, or set it against others with edgeflock sweep."
            )
    return chosen


def with_rivals(scenario: Scenario, twins: dict[str, Policy]) -> dict[str, Policy]:
    """The twins, the scenario's own policies, and `planner` beside any twins that plan slots."""
    plans = any(kind_of(type(policy)) != "per-request" for policy in twins.values())
    rivals = dict(twins)
    for text in [*scenario.settings.run.policies, *["planner"] * plans]:
        with suppress(InputError):
            rivals = plan_for(scenario, [text]).policies | rivals
    rivals.pop("none", None)
    return rivals


def _paired(label: str, policies: dict[str, Policy]) -> bool:
    return any(label in pair for pair in twins_among(policies))


def _twin_text(text: str, policy: Policy, scenario: Scenario) -> str | None:
    """The twin, with those of the parameters in `text` that it takes."""
    if (twin := twin_of(policy)) is None:
        return None
    whole, name, settings = policy_parts(text)
    # A class in a user's file may name another in that file.
    twin = twin if twin in policy_classes() else whole.removesuffix(name) + twin
    taken = parameters(type(policy_from(twin, scenario.folder)))
    settings = [setting for setting in settings if setting.partition("=")[0].strip() in taken]
    return ":".join([twin, ",".join(settings)] if settings else [twin])
