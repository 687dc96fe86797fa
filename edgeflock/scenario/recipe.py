"""A scenario, and the recipe that makes it.

`ScenarioSpec.make` applies the overrides to the document, validates it, and builds the parts in the
order in which they depend on each other: sites, links, items, users and requests, capacities (which
may be shares of the catalogue), and faults. A log is read first if it is to name the sites. Each
part draws from a random stream of its own, so changing one leaves the others' draws as they were. A
`Scenario` keeps its recipe, and `changed` makes another from it without reading a file again.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from edgeflock.model import units
from edgeflock.model.demand import Workload
from edgeflock.model.errors import InputError
from edgeflock.model.faults import Fault
from edgeflock.model.network import Catalogue, Network
from edgeflock.model.printable import printable, printable_errors
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.timing import ControlTime
from edgeflock.model.world import World
from edgeflock.scenario.context import Context
from edgeflock.scenario.density import density_warnings
from edgeflock.scenario.faults import make_faults
from edgeflock.scenario.fingerprint import fingerprint
from edgeflock.scenario.input_report import InputReport, input_report
from edgeflock.scenario.keys.document import Document, overridden, validated
from edgeflock.scenario.keys.settings import File, Settings
from edgeflock.scenario.movement.moving import Movement
from edgeflock.scenario.network.links import make_links
from edgeflock.scenario.network.sites import capacities, make_sites
from edgeflock.scenario.population import make_population
from edgeflock.scenario.reading.files import Files
from edgeflock.scenario.sanity import sanity_warnings
from edgeflock.scenario.timing import control_time, fit_for_clock, make_timing
from edgeflock.scenario.workload.items import make_items
from edgeflock.scenario.workload.recorded import logged_sites
from edgeflock.scenario.workload.trace import read_trace


@dataclass(frozen=True, eq=False)
class Scenario:
    """Everything that a run needs, read and checked."""

    name: str
    settings: Settings
    """With the values chosen for keys that were left open."""
    world: World
    workload: Workload
    faults: tuple[Fault, ...]
    users: int
    fingerprint: str
    """A digest of the settings and of the files' content, wherever the files are."""
    notes: tuple[str, ...]
    """How the inputs were understood."""
    warnings: tuple[str, ...]
    recipe: "ScenarioSpec"
    inputs: InputReport = field(default_factory=InputReport)
    user_names: pl.Series | None = None
    """By number. Requests that name no user have numbers past its end."""
    movement: Movement | None = None
    """Where moving users are, for a map."""

    @property
    def folder(self) -> Path:
        """What the scenario's paths are relative to."""
        return self.recipe.files.folder

    @property
    def slot_seconds(self) -> float | None:
        length = self.settings.workload.slot_length
        return None if length is None else units.seconds(length)

    @property
    def control(self) -> ControlTime | None:
        """None where deciding takes no time."""
        return control_time(self.settings)

    def changed(self, overrides: Iterable[str] = (), seed: int | None = None) -> "Scenario":
        """This scenario with other values. Files that were read are not read again."""
        return self.recipe.make(overrides, seed)

    def __repr__(self) -> str:
        sizes = f"{self.world.sites} sites, {len(self.world.items)} items"
        return f"<Scenario {self.name!r}: {sizes}, {self.workload.slots} slots>"


@dataclass(frozen=True, eq=False)
class ScenarioSpec:
    """A scenario as written, with the way to its files. It can be pickled."""

    name: str
    place: str
    """The scenario, as messages name it."""
    document: Document
    files: Files

    def packed(self) -> "ScenarioSpec":
        """A copy that carries every file read so far, for a machine that has none of them."""
        return replace(self, files=self.files.packed())

    def make(self, overrides: Iterable[str] = (), seed: int | None = None) -> Scenario:
        with printable_errors():
            changes = [overrides] if isinstance(overrides, str) else list(overrides)
            changes += [] if seed is None else [f"run.seed={seed}"]
            recipe = replace(self, document=overridden(self.document, changes))
            context = Context(self.place, validated(recipe.document, self.place), self.files)
            if not self.document:
                context.warnings.append(f"{self.place} is empty, and sets no key.")
            try:
                return _make(recipe, context)
            except InputError as error:
                raise InputError(" ".join([str(error), *context.guesses[:1]])) from None


def _make(recipe: ScenarioSpec, context: Context) -> Scenario:
    given = context.settings
    requests, trace = given.workload.requests, None
    if isinstance(requests, File) and not context.names_sites:
        trace = read_trace(context, requests)
    sites = make_sites(context, logged_sites(context, trace) if trace else None)
    links = make_links(context, sites)
    if isinstance(requests, File):
        trace = trace or read_trace(context, requests)
    items = fit_for_clock(context, make_items(context, sites, trace), trace)
    people = make_population(context, sites, items, trace)
    workload, cover = people.workload, people.cover
    network = Network(
        tuple(sites.names),
        capacities(context, sites, float(items.size.sum())),
        links.source,
        links.target,
        links.latency,
        links.cost,
        None if np.isnan(sites.position).all() else sites.position,
        sites.host,
        links.bandwidth,
    )
    world = World.of(network, cover, items, _objective(context, items), make_timing(context, items))
    faults = make_faults(context, network, workload.slots)
    context.resolved["run.warmup"] = _warmup(context, workload.slots)
    if given.run.demand == "observed":
        context.unused("run", "forecaster", 'run.demand is "observed"')
    settings = context.resolved_settings()
    warnings = [*context.guesses, *context.doubts.values(), *context.warnings]
    warnings += [*sanity_warnings(world, workload), *density_warnings(world)]
    return Scenario(
        recipe.name,
        settings,
        world,
        workload,
        faults,
        people.headcount,
        fingerprint(settings, context.files),
        tuple(map(printable, dict.fromkeys(context.notes))),
        tuple(map(printable, dict.fromkeys(warnings))),
        recipe,
        input_report(context),
        people.names,
        people.movement,
    )


def _warmup(context: Context, slots: int) -> int:
    """The slots of the warm-up. A length of time takes every slot that it reaches into."""
    given = context.resolved_settings()
    warmup, length = given.run.warmup, given.workload.slot_length
    if isinstance(warmup, str):
        if length is None:
            cure = "Give a number of slots, or set workload.slot_length."
            raise context.error("run.warmup", f"the slots have no length. {cure}")
        # Rounding must not add a slot to a length that is a whole number of them.
        warmup = math.ceil(
            round(min(units.seconds(warmup, zero=True) / units.seconds(length), slots), 9)
        )
    if warmup >= max(slots, 1):
        problem = f"it leaves none of the {slots} slots to score. Give a smaller number."
        raise context.error("run.warmup", problem)
    return int(warmup)


def _objective(context: Context, items: Catalogue) -> Objective:
    given = context.settings.objective
    unit = given.size_unit or (float(items.size.mean()) if items.in_bytes else 1.0)
    unit = context.resolved["objective.size_unit"] = units.amount(unit)
    try:
        return replace(Objective(**dict(given)), size_unit=unit)
    except ValueError as error:
        raise context.error("objective", str(error)) from None
