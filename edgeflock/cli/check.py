"""`edgeflock check`"""

from edgeflock.cli import options
from edgeflock.cli.printing import say, warn
from edgeflock.model.printable import printable, printable_errors


def command(
    scenario: options.Scenario = "city",
    policy: options.Policies = None,
    seed: options.Seed = None,
    overrides: options.Overrides = None,
    data: options.Data = None,
) -> None:
    """Read a scenario, say what was understood, and run nothing.

    \b
    Example:
      edgeflock check city --set network.sites=30
    """
    from edgeflock.scenario import load
    from edgeflock.scenario.outline import outline
    from edgeflock.study.planning import plan_for

    loaded = load(scenario, overrides or (), data, seed)
    with printable_errors():
        plan = plan_for(loaded, policy)
    heading = ""
    for topic, text in outline(loaded, list(plan.policies)):
        say(f"{topic if topic != heading else '':<11}{printable(text)}")
        heading = topic
    warn(*loaded.warnings)
