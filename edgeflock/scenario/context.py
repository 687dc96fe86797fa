"""What the makers of a scenario's parts share: its settings, its files, and what they report."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edgeflock.model.arrays import Floats, random_stream
from edgeflock.model.errors import InputError
from edgeflock.model.units import ENDLESS
from edgeflock.scenario.keys.settings import Settings
from edgeflock.scenario.reading.files import Files

Result = TypeVar("Result")


class RowRead(NamedTuple):
    """One of the first rows of a file, as it is written and as it was understood."""

    place: str
    written: str | None
    """None where the file is not text."""
    understood: dict[str, str]


@dataclass
class Context:
    place: str
    """The scenario, as messages name it."""
    settings: Settings
    files: Files
    notes: list[str] = field(default_factory=list)
    """How the inputs were understood."""
    warnings: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)
    """Warnings that may be the cause of a later error, and so are shown with it."""
    left_out: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)
    """For a file and a reason, how many rows were left out, and where the first is."""
    fields: dict[tuple[str, str], tuple[str, str]] = field(default_factory=dict)
    """For a file and a role, the field that was taken for it, and one of its values."""
    inferred: dict[tuple[str, str], str] = field(default_factory=dict)
    """For a file and a role that no usual heading names, the heading that was taken for it."""
    doubts: dict[tuple[str, str], str] = field(default_factory=dict)
    """For a file and a role, a warning that its column may be another, or may have been missed."""
    first_rows: dict[Hashable, RowRead] = field(default_factory=dict)
    logged_hits: Floats | None = None
    """By slot, where a log gives cache results: such requests, hits, their bytes, and hit bytes."""
    resolved: dict[str, Any] = field(default_factory=dict)
    """The values chosen for keys that were left open, by "table.key"."""

    @property
    def names_sites(self) -> bool:
        """Whether the scenario sets `network.sites`. If not, a log may name the sites."""
        return "sites" in self.settings.network.model_fields_set

    @property
    def timed(self) -> bool:
        """Whether transfers take time."""
        return self.settings.timing.latency_time is not None

    @property
    def needs_times(self) -> bool:
        """Whether a key asks for a clock, and so for a time for each request."""
        return self.timed or str(self.settings.workload.ttl).lower() not in ("none", *ENDLESS)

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

    def leave_out(self, file: str, why: str, count: int, first: str) -> None:
        before, first = self.left_out.get((file, why), (0, first))
        self.left_out[file, why] = before + count, first

    def doubts_of(self, role: str) -> list[str]:
        return [doubt for (_, its), doubt in self.doubts.items() if its == role]

    def omissions(self) -> list[str]:
        return [
            f"{file}: left out {why}: {count:,}, the first at {first.removeprefix(f'{file}, ')}."
            for (file, why), (count, first) in self.left_out.items()
        ]

    def remembered(self, key: Hashable, read: Callable[["Context"], Result]) -> Result:
        """Reads once for all the scenarios that share these files, and reports to each."""
        if key not in self.files.read:
            own = Context(self.place, self.settings, self.files)
            self.files.read[key] = read(own), own
        result: Result
        result, own = self.files.read[key]
        self.notes += own.notes
        self.warnings += own.warnings + own.omissions()
        self.guesses += own.guesses
        self.fields |= own.fields
        self.doubts |= own.doubts
        self.first_rows |= own.first_rows
        self.left_out |= own.left_out
        return result

    def resolved_settings(self) -> Settings:
        tables = dict(self.settings)
        for name, value in self.resolved.items():
            table, key = name.split(".")
            tables[table] = tables[table].model_copy(update={key: value})
        return self.settings.model_copy(update=tables)
