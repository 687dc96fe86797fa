"""The cases of a comparison: each factor alone, then the few that are crossed with another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from edgeflock.model.errors import InputError, suggest
from edgeflock.scenario import Scenario
from edgeflock.scenario.keys.settings import File
from edgeflock.study.compare.factors import FACTORS, CannotVary, usual_factors
from edgeflock.study.compare.levels import Level

AS_GIVEN = Level("as given")
_USUAL_MAP = ("outage", "price")
"""The heaviest burden of each side."""


@dataclass
class Cases:
    """The levels that a comparison plays, and how they are arranged."""

    levels: dict[str, Level] = field(default_factory=lambda: {AS_GIVEN.name: AS_GIVEN})
    factors: dict[str, list[Level]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each factor that was left out cannot be varied."""
    map: dict[str, Any] | None = None

    def crossed(self, one: Level, other: Level) -> str:
        """Adds the case that has both levels, and gives its name."""
        both = one if other is AS_GIVEN else other if one is AS_GIVEN else one & other
        if one is not AS_GIVEN is not other:
            both = self.levels.get((other & one).name, both)
        return self.levels.setdefault(both.name, both).name

    def along(self, factor: str) -> list[Level]:
        """A factor's levels in order, with the scenario as given in its place among them."""
        return sorted([AS_GIVEN, *self.factors[factor]], key=lambda level: not level.below)


def cases_for(
    scenario: Scenario, factors: Iterable[str] | None, axes: Sequence[str] | None, timed: bool
) -> Cases:
    """`axes` are the map's two factors. `timed` says whether control time can delay any twin."""
    if axes is not None and (len(axes) != 2 or axes[0] == axes[1]):
        raise InputError("--map takes two different factors, as in --map outage,price.")
    cases, asked = Cases(), [*(factors or ()), *(axes or ())]
    for name in dict.fromkeys([*(factors or usual_factors(scenario)), *asked]):
        if name not in FACTORS:
            raise InputError(f"the factor {name!r} is unknown. {suggest(name, FACTORS)}")
        try:
            cases.factors[name] = _levels(scenario, name, timed)
        except (CannotVary, InputError) as error:
            if name in asked:
                raise InputError(f"--factor {name} cannot be varied: {error}") from None
            cases.skipped[name] = str(error)
            continue
        cases.levels |= {level.name: level for level in cases.factors[name]}
    # Journeys of milliseconds tell only in a short slot, so they are also tried in the shortest.
    for shortest in cases.factors.get("slot", [])[-1:]:
        for name in ("distance", "links"):
            for level in (level for level in cases.factors.get(name, []) if level.times):
                cases.crossed(shortest, level)
    _add_map(cases, scenario, axes)
    return cases


def _levels(scenario: Scenario, name: str, timed: bool) -> list[Level]:
    levels = [level for level in FACTORS[name](scenario) if timed or not level.times]
    if not levels:
        raise CannotVary(
            "only the clock delays a per-request cache, and it needs request times and sizes in "
            "bytes."
        )
    # One level that can be built shows that the scenario has the keys to vary.
    scenario.changed(levels[0].changes(scenario))
    return levels


def _add_map(cases: Cases, scenario: Scenario, axes: Sequence[str] | None) -> None:
    # On a log, `drift` changes the slots, by which the other factors are laid out.
    on_log = isinstance(scenario.settings.workload.requests, File)
    usable = [name for name in cases.factors if name != "drift" or not on_log]
    if axes and not set(axes) <= set(usable):
        raise InputError("--map: on a log, drift changes the slots. Choose another factor.")
    axes = axes or sorted(usable, key=lambda name: name not in _USUAL_MAP)[:2]
    if len(axes) == 2:
        columns, rows = map(cases.along, axes)
        cases.map = {
            "factors": list(axes),
            "columns": [level.name for level in columns],
            "rows": [level.name for level in rows],
            "cases": [[cases.crossed(column, row) for column in columns] for row in rows],
        }
