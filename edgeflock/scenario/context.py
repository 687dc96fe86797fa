"""What the makers of a scenario's parts share: its settings, its files, and what they report."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edgeflock.model.arrays import random_stream
from edgeflock.model.errors import InputError
from edgeflock.scenario.reading.files import Files
from edgeflock.scenario.settings import Settings


@dataclass
class Context:
    place: str
    """The scenario, as messages name it."""
    settings: Settings
    files: Files
    notes: list[str] = field(default_factory=list)
    """How the inputs were understood."""
    warnings: list[str] = field(default_factory=list)
    resolved: dict[str, Any] = field(default_factory=dict)
    """The values chosen for keys that were left open, by "table.key"."""

    def random(self, *purpose: str | int) -> np.random.Generator:
        return random_stream(self.settings.run.seed, "scenario", *purpose)

    def at(self, key: str) -> str:
        return f"{self.place}: {key}"

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.at(key)}: {problem}")

    def unused(self, table: str, keys: str, because: str) -> None:
        """Warns of each of `keys` that was set to something which cannot take effect."""
        section = getattr(self.settings, table)
        for key in keys.split():
            if getattr(section, key) != type(section).model_fields[key].default:
                self.warnings.append(f"{table}.{key} has no effect, because {because}.")

    def resolved_settings(self) -> Settings:
        tables = dict(self.settings)
        for name, value in self.resolved.items():
            table, key = name.split(".")
            tables[table] = tables[table].model_copy(update={key: value})
        return self.settings.model_copy(update=tables)
