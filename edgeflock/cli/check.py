"""`edgeflock check`, which reads a scenario and shows how it was understood."""

import json
from typing import Annotated

from typer import Option

from edgeflock.cli import options
from edgeflock.cli.printing import say, show_assumed, warn
from edgeflock.model.printable import printable, printable_errors


def command(
    scenario: options.ScenarioOrLogs = None,
    policy: options.Policies = None,
    seed: options.Seed = None,
    overrides: options.Overrides = None,
    data: options.Data = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Read a scenario, say what was understood, and run nothing.

    \b
    Example:
      edgeflock check city --set network.sites=30
    """
    from edgeflock.scenario import load
    from edgeflock.scenario.assumed import one_pattern
    from edgeflock.scenario.outline import figures, outline
    from edgeflock.study.planning import plan_for

    source = one_pattern(scenario or ["city"])
    loaded = load(source, overrides or (), data, seed)
    with printable_errors():
        plan = plan_for(loaded, policy)
    show_assumed(source, loaded)
    heading = ""
    if as_json:
        print(json.dumps(figures(loaded), indent=2))
    for topic, text in () if as_json else outline(loaded, list(plan.policies)):
        say(f"{topic if topic != heading else '':<11}{printable(text)}")
        heading = topic
    warn(*loaded.warnings)
