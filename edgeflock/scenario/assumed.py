"""The scenario that is assumed for a log that is named in place of a scenario file.

A path is taken for a log if it is no built-in name and does not read as a scenario's TOML. It is
then put into a scenario with the `traffic` objective and a few usual caches. That is made twice,
since the warm-up and the unit of prices depend on what the log turns out to hold; the file is read
only once. `as_toml` writes the result out, for the user to keep and change.
"""

import glob
import json
import re
from collections.abc import Iterable, Sequence
from os.path import commonprefix
from pathlib import Path

from edgeflock.model.errors import InputError
from edgeflock.model.printable import printable_errors
from edgeflock.scenario.keys.document import Document, built_in_names, read_document
from edgeflock.scenario.reading.files import Files
from edgeflock.scenario.recipe import Scenario, ScenarioSpec

_WARMUP_SHARE = 0.2
_SCENARIO_LINE = (
    rb"(?m)^\s*(\[+(network|workload|objective|run|timing|control|faults)[.\]]|extends\s*=)"
)


def logs_named(source: str | Path) -> str | None:
    """The log or the pattern of logs that `source` stands for; None if it is a scenario."""
    path = Path(source)
    if source in built_in_names() or path.suffix.lower() == ".toml":
        return None
    try:
        if path.is_dir():
            has_logs = not (path / "scenario.toml").exists() and any(path.glob("*.log*"))
            return str(Path(glob.escape(str(path)), "*.log*")) if has_logs else None
        if not path.is_file():
            return str(source) if glob.has_magic(str(source)) else None
        with path.open("rb") as file:
            if re.search(_SCENARIO_LINE, file.read(4096)):
                return None
        read_document(path)
    except InputError:
        return str(source)
    except (OSError, ValueError):
        return None
    # An empty file is TOML too.
    return str(source) if ".log" in path.suffixes else None


def one_pattern(names: Sequence[str]) -> str:
    """The pattern that matches just these files, as a shell leaves them when it expands one."""
    if len(set(names)) == 1:
        return names[0]
    start = commonprefix(list(names))  # noqa: RUF071
    rests = [name.removeprefix(start) for name in names]
    end = commonprefix([rest[::-1] for rest in rests])[::-1]  # noqa: RUF071
    middle = "/".join("*" * (rests[0].removesuffix(end).count("/") + 1))
    initials = "".join(sorted({rest[:1] for rest in rests}))
    for choice in (middle, f"[{initials}]{middle}"):
        pattern = glob.escape(start) + choice + glob.escape(end)
        if set(glob.glob(pattern)) == set(names):  # noqa: PTH207
            return pattern
    raise InputError(
        f"No one pattern matches just {names[0]!r} and the {len(names) - 1} more. Name one "
        'scenario, one log, or a pattern in quotes, such as "logs/*.gz".'
    )


def assumed_scenario(
    logs: str, overrides: Iterable[str], data: str | Path | None, seed: int | None
) -> Scenario:
    document: Document = {
        "network": {"capacity": "5%"},
        "workload": {"requests": logs},
        "objective": {
            "name": "traffic",
            "cloud_cost": 0.08,
            "link_cost": 0.01,
            "latency_limit": 7,
        },
        "run": {
            "policies": ["flock-cache", "lru", "s3-fifo", "gdsf", "lru:cooperate=true", "none"],
            "authenticate": False,
        },
    }
    name = re.sub(r"[^\w-]+", "-", Path(logs).name.partition(".")[0]).strip("-") or "logs"
    with printable_errors():
        files = Files.of(Path(), data)
    scenario = ScenarioSpec(name, logs, document, files).make(overrides, seed)
    open_keys = {
        ("run", "warmup"): int(scenario.workload.slots * _WARMUP_SHARE),
        # Requests without sizes are priced one by one.
        ("objective", "size_unit"): "1GB" if scenario.world.items.in_bytes else 1,
    }
    given = scenario.recipe.document
    return scenario.changed(
        f"{table}.{key}={value}"
        for (table, key), value in open_keys.items()
        if key not in given[table]
    )


def as_toml(scenario: Scenario) -> str:
    """A scenario file that gives this scenario, with the slot length that was fitted to it."""
    document = dict(scenario.recipe.document)
    if length := scenario.settings.workload.slot_length:
        document["workload"] = document["workload"] | {"slot_length": length}
    tables = [
        [f"[{name}]", *(f"{key} = {_value(value)}" for key, value in table.items())]
        for name, table in document.items()
        if isinstance(table, dict)
    ]
    faults = [[f"faults = {_value(document['faults'])}"]] if "faults" in document else []
    return "\n\n".join(map("\n".join, faults + tables))


def _value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_value(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False)
