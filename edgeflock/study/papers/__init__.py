"""The five papers' experiments and published figures, each paper in a TOML file beside this one."""

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from edgeflock.model.errors import InputError, suggest

_FOLDER = Path(__file__).parent

Term = str | float
"""A column of runs.csv, a key of the scenario, or a number."""


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Measure(_Data):
    """What a paper reports of a run: the product `of`, over the product `per`, `plus` a term."""

    of: list[Term]
    per: list[Term] = []
    plus: Term = 0
    digits: int = 4
    unit: str = ""
    peak: bool = False
    """Whether it is the largest value of any slot, and not worked out from the totals."""

    @property
    def columns(self) -> list[str]:
        """Those of its terms that a run measures."""
        terms = (*self.of, *self.per, self.plus)
        return [term for term in terms if isinstance(term, str) and "." not in term]

    def axis(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name


class Published(_Data):
    """A figure for each policy in `paper`: its mean, or else how `policy` compares with it."""

    measure: str
    paper: dict[str, float]
    at: int | float | None = None
    """A value of the varied key. Without one, the figure is a mean over the whole set."""
    policy: str | None = None
    percent: Literal["of", "above", "below"] | None = None
    times: str | None = None
    """For computation times: the policy as a multiple of whose time the others' are compared."""


class Effort(_Data):
    repeats: int
    slots: int | None = None


class Renting(_Data):
    demand_share: float
    paper: float
    """The megabytes that the paper rents."""


class Experiment(_Data):
    """One set: a sweep over one key, a sweep for each of some `modes`, or a choice of package."""

    name: str
    title: str
    finding: str
    """What the paper says of it."""
    policies: list[str] | None = None
    full: Effort | None = None
    quick: Effort | None = None
    change: dict[str, Any] = {}
    vary: dict[str, list[int | float]] = {}
    modes: dict[str, dict[str, Any]] = {}
    rent: Renting | None = None
    needs: str | None = None
    """Data that few have. Without it the set is skipped, unless it was asked for."""
    differs: str | None = None
    """How its setting differs from the paper's, where that bears on every figure."""
    over_time: str | None = None
    """The paper's figure that plots the measures slot by slot."""
    show: list[str] = []
    figures: list[Published] = []


class Paper(_Data):
    source: str
    scenario: str
    policies: list[str]
    full: Effort
    quick: Effort
    measures: dict[str, Measure]
    sets: list[Experiment]

    def chosen(self, names: list[str]) -> list[Experiment]:
        """The sets of those names; with none, all."""
        known = [experiment.name for experiment in self.sets]
        for name in names:
            if name not in known:
                raise InputError(f"--only {name!r}: no such set. Choose from {', '.join(known)}.")
        return [experiment for experiment in self.sets if experiment.name in (names or known)]


def paper_named(name: str) -> Paper:
    known = sorted(path.stem for path in _FOLDER.glob("*.toml"))
    if name not in known:
        raise InputError(f"{name!r} is not one of the papers. {suggest(name, known)}")
    return Paper.model_validate(tomllib.loads((_FOLDER / f"{name}.toml").read_text("utf-8")))
