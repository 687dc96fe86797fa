"""`edgeflock compare`: lays out a sweep of twins over the conditions that should separate them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from edgeflock.model.errors import InputError, suggest
from edgeflock.model.printable import printable_errors
from edgeflock.runtime.plan import Policy
from edgeflock.scenario import Scenario
from edgeflock.study.compare.factors import FACTORS, CannotVary
from edgeflock.study.planning import plan_for
from edgeflock.study.registry import kind_of, parameters, policy_classes, policy_from
from edgeflock.study.sweep.design import Case, Design, design_cases, policy_parts
from edgeflock.study.twins import twin_of, twins_among

AS_GIVEN = "as given"


def comparison(
    scenario: Scenario,
    policies: Sequence[str] | None = None,
    factors: Iterable[str] | None = None,
    repeats: int = 5,
) -> Design:
    """The scenario as given, and then with one factor changed at a time.

    Its `about` gains "factors", with each one's cases, and "skipped", with each reason.
    """
    with printable_errors():
        chosen = _with_twins(scenario, policies or _own_with_twins(scenario) or ["flock"])
        delayed = any(kind_of(type(policy)) != "per-request" for policy in chosen.values())
        cases, varied, skipped = {AS_GIVEN: Case()}, {}, {}
        for name in dict.fromkeys(factors or FACTORS):
            if name not in FACTORS:
                raise InputError(f"--factor {name!r} is unknown. {suggest(name, FACTORS)}")
            try:
                if name == "distance" and not delayed:
                    raise CannotVary("control time delays no per-request cache.")
                factor = FACTORS[name](scenario)
                # One level that can be built shows that the scenario has the keys to vary.
                scenario.changed(next(iter(factor.values())))
            except (CannotVary, InputError) as error:
                if factors:
                    raise InputError(f"--factor {name} cannot be varied: {error}") from None
                skipped[name] = str(error)
                continue
            cases |= {case: Case(changes) for case, changes in factor.items()}
            varied[name] = list(factor)
        planned = design_cases(scenario, "case", cases, repeats, chosen)
    return replace(planned, about=planned.about | {"factors": varied, "skipped": skipped})


def _own_with_twins(scenario: Scenario) -> list[str]:
    """Those of the scenario's own policies that can be set against a twin."""
    found = []
    for text in scenario.settings.run.policies:
        with suppress(InputError):
            _with_twins(scenario, [text])
            found.append(text)
    return found


def _with_twins(scenario: Scenario, texts: Sequence[str]) -> dict[str, Policy]:
    """The policies, and the twin of each that is given without one."""
    chosen = dict(plan_for(scenario, texts).policies)
    for text in texts:
        if not _paired(text, chosen) and (twin := _twin_text(text, chosen[text], scenario)):
            chosen.setdefault(twin, policy_from(twin, scenario.folder))
        if not _paired(text, chosen):
            if twin_of(chosen[text]):
                raise InputError(
                    f"policy {text!r} and its twin differ in a parameter that only one of them "
                    "has, or decide in the same place. Leave out that parameter."
                )
            known = [name for name, cls in policy_classes().items() if vars(cls).get("twin")]
            raise InputError(
                f"policy {text!r} has no twin, so it cannot show what decentralizing does. Choose "
                f"from {', '.join(known)}, or set it against others with edgeflock sweep."
            )
    return chosen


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
