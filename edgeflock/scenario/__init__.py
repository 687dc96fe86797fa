"""Reading a scenario: its settings, its files and its generators."""

from collections.abc import Iterable
from pathlib import Path

from edgeflock.scenario.document import built_in_names, locate, read_document
from edgeflock.scenario.reading.files import Files
from edgeflock.scenario.recipe import Recipe, Scenario
from edgeflock.scenario.terminal import printable_errors

__all__ = ["Recipe", "Scenario", "built_in_names", "load"]


def load(
    source: str | Path = "city",
    overrides: Iterable[str] = (),
    data: str | Path | None = None,
    seed: int | None = None,
) -> Scenario:
    """Reads a TOML file, or a built-in scenario by name.

    Each override is "table.key=value". Files are sought beside the scenario, and then in `data`.

    >>> load("city", ["network.sites=20"], seed=3).world.sites
    20
    """
    with printable_errors():
        path = locate(source)
        built_in = source in built_in_names()
        # A built-in's own tables are beside it, but the paths that a user gives it are not.
        files = Files.of(Path() if built_in else path.parent, data, built_in=built_in)
        name = path.absolute().parent.name if path.stem == "scenario" else path.stem
        recipe = Recipe(name, str(source if built_in else path), read_document(path), files)
    return recipe.make(overrides, seed)
