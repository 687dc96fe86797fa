"""Reading a scenario: its settings, its files and its generators."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from edgeflock.model.printable import printable_errors
from edgeflock.scenario.assumed import assumed_scenario, logs_named
from edgeflock.scenario.keys.document import built_in_names, locate, read_document
from edgeflock.scenario.keys.frames import as_written
from edgeflock.scenario.reading.files import Files
from edgeflock.scenario.recipe import Scenario, ScenarioSpec

__all__ = ["Scenario", "ScenarioSpec", "build", "built_in_names", "load"]


def load(
    source: str | Path = "city",
    overrides: Iterable[str] = (),
    data: str | Path | None = None,
    seed: int | None = None,
) -> Scenario:
    """Reads a TOML file, a built-in scenario by name, or logs, for which a scenario is assumed.

    Each override is "table.key=value". Files are sought beside the scenario, and then in `data`.

    >>> load("city", ["network.sites=20"], seed=3).world.sites
    20
    """
    if logs := logs_named(source):
        return assumed_scenario(logs, overrides, data, seed)
    with printable_errors():
        path = locate(source)
        built_in = source in built_in_names()
        # A built-in's own tables are beside it, but the paths that a user gives it are not.
        files = Files.of(Path() if built_in else path.parent, data, built_in=built_in)
        name = path.absolute().parent.name if path.stem == "scenario" else path.stem
        recipe = ScenarioSpec(name, str(source if built_in else path), read_document(path), files)
    return recipe.make(overrides, seed)


def build(
    *,
    network: Mapping[str, Any] | None = None,
    workload: Mapping[str, Any] | None = None,
    objective: Mapping[str, Any] | None = None,
    run: Mapping[str, Any] | None = None,
    timing: Mapping[str, Any] | None = None,
    control: Mapping[str, Any] | None = None,
    faults: Iterable[Mapping[str, Any]] = (),
    name: str = "scenario",
    data: str | Path | None = None,
) -> Scenario:
    """Makes a scenario from the keys that a file would have.

    Any table may be a polars or pandas data frame, and `network["sites"]` a networkx graph.

    >>> import networkx
    >>> build(network={"sites": networkx.path_graph(4), "capacity": 10}).world.sites
    4
    """
    tables = {"network": network, "workload": workload, "objective": objective, "run": run}
    tables |= {"timing": timing, "control": control}
    with printable_errors():
        files = Files.of(Path(), data)
        document = {
            key: as_written(table, key, files.found)
            for key, table in (tables | {"faults": list(faults)}).items()
            if table is not None
        }
    return ScenarioSpec(name, name, document, files).make()
