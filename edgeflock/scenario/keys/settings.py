"""Every key of a scenario, with its default and its checks."""

import math
import re
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_type_hints

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    create_model,
    model_serializer,
    model_validator,
)

from edgeflock.model import units
from edgeflock.model.errors import suggest
from edgeflock.model.faults import Kind
from edgeflock.model.scoring.objective import Objective
from edgeflock.model.scoring.scores import SCORINGS
from edgeflock.model.timing import Timing
from edgeflock.scenario import limits
from edgeflock.scenario.keys import spread


class UnknownKey(ValueError):
    def __init__(self, key: str, cure: str) -> None:
        super().__init__(f"there is no such key. {cure}")
        self.key = key


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key in cls.model_fields:
                continue
            owners = [name for name, table in _TABLES.items() if key in table.model_fields]
            cure = f"It belongs in [{owners[0]}]." if owners else suggest(key, cls.model_fields)
            raise UnknownKey(key, cure)
        return given


Format = Literal[
    "csv", "parquet", "xlsx", "jsonl", "access-log", "w3c", "oracle", "graphml", "gml", "node-link"
]


def _encoding(name: str) -> str:
    try:
        b"text".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f'{name!r} is not an encoding. Write one such as "cp1251".') from None
    return name


def _time_format(text: str) -> str:
    if "%" not in text and text not in (known := [*units.TIME_COUNTS, *units.DATE_ORDERS]):
        raise ValueError(f"{text!r} is neither a pattern with % nor a name. {suggest(text, known)}")
    return text


def _log_format(text: str) -> str:
    if not re.search(r"\$\{?\w|%[<>!,0-9]*(\{[^}]*\})?[<>]?[a-zA-Z]", text):
        raise ValueError(
            "it names no field. Give the string of nginx's log_format, with its $variables, or "
            "of Apache's LogFormat, with its % codes."
        )
    return text


Column = str | Annotated[int, Field(ge=1)]
SeveralColumns = Annotated[list[Column], Field(min_length=1, max_length=16)]


class File(Section):
    """A file's name, and whatever about it cannot be told from the file itself."""

    file: Annotated[str, Field(min_length=1, max_length=4096)]
    format: Format | None = None
    columns: list[str] | dict[str, Column | SeveralColumns] | None = None
    header: bool | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    separator: Annotated[str, Field(pattern=r'^[^"\r\n]{1,4}$')] | None = None
    decimal: Literal[".", ","] | None = None
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    sheet: str | None = None
    log_format: Annotated[str, Field(max_length=4096), AfterValidator(_log_format)] | None = None
    site: Literal["file"] | None = None
    max_rows: Annotated[int, Field(ge=1)] | None = None
    keep_stray_times: bool | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _from_name(cls, given: Any, validate: Any) -> Any:
        return validate({"file": given} if isinstance(given, str) else given)

    @model_serializer
    def _as_written(self) -> Any:
        given = {key: value for key, value in self if value is not None}
        return given if len(given) > 1 else self.file


def _form(value: Any) -> str:
    if value in ("random", "near"):
        return "<word>"
    return "<file>" if isinstance(value, str | dict | File) else "<count>"


def _count_or_file(value: Any) -> str:
    return "<count>" if _form(value) == "<count>" else "<file>"


def _model_or_file(value: Any) -> str:
    """A bare word is taken for a model, so that a slip is answered with their names."""
    return "<word>" if isinstance(value, str) and value.isalpha() else "<file>"


def _size(value: Any) -> Any:
    # The top of a range of sizes may follow the sites' capacity.
    follows = isinstance(value, list) and value[1:] == ["capacity"]
    if spread.ends(spread.checked(value[0] if follows else value, units=True))[0] <= 0:
        raise ValueError("sizes must be above 0. Give a number, a low end or a min above 0.")
    return value


def _size_unit(value: Any) -> Any:
    if value is not None and units.amount(value) <= 0:
        raise ValueError('it must be above 0. Write 1, or a size such as "1GB".')
    return value


def _duration(text: str) -> str:
    units.seconds(text)
    return text


def _duration_or_zero(text: str) -> str:
    units.seconds(text, zero=True)
    return text


def _slots_or_duration(value: Any) -> Any:
    if isinstance(value, str):
        return _duration_or_zero(value)
    if type(value) is not int or not 0 <= value <= limits.SLOTS:
        raise ValueError(
            f"{value!r} cannot be used. Write a whole number of slots from 0 to {limits.SLOTS:,}, "
            'or a length of time such as "2h".'
        )
    return value


def _lifetimes(value: Any) -> Any:
    if value is not None and (plain := spread.in_numbers(value, units.lifetime)) != math.inf:
        spread.checked(plain)
    return value


def _bandwidth(value: Any) -> Any:
    if value is not None:
        units.bandwidth(value)
    return value


def _bandwidths(value: Any) -> Any:
    if value is None or (plain := spread.in_numbers(value, units.bandwidth)) == math.inf:
        return value
    if spread.ends(spread.checked(plain))[0] <= 0 and "median" not in plain:
        raise ValueError('a link could get no bandwidth at all. Add a min, such as "1Mb/s".')
    return value


def _objective_name(name: str) -> str:
    if name not in SCORINGS:
        raise ValueError(f"{name!r} is not an objective. {suggest(name, SCORINGS)}")
    return name


def _region(box: list[float]) -> list[float]:
    if len(box) != 4 or not (-90 <= box[0] < box[2] <= 90 and -180 <= box[1] < box[3] <= 180):
        raise ValueError("write it as [south, west, north, east], in degrees.")
    return box


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[int, Field(ge=1)]
Spread = Annotated[Any, AfterValidator(lambda v: v if v is None else spread.checked(v))]
Capacity = Annotated[
    Any,
    AfterValidator(
        lambda v: v if v is None or units.share(v) is not None else spread.checked(v, units=True)
    ),
]
Size = Annotated[Any, AfterValidator(lambda v: v if v is None else _size(v))]
Duration = Annotated[str, AfterValidator(_duration)]
Name = Annotated[str, BeforeValidator(lambda v: str(v) if type(v) is int else v)]
CountOrFile = Annotated[
    Annotated[Positive, Tag("<count>")] | Annotated[File, Tag("<file>")],
    Discriminator(_count_or_file),
]
Links = Annotated[
    Annotated[int, Field(ge=0), Tag("<count>")]
    | Annotated[Literal["random", "near"], Tag("<word>")]
    | Annotated[File, Tag("<file>")],
    Discriminator(_form),
]
MODELS = ("waypoint", "commute")
"""Of movement."""
Movement = Annotated[
    Annotated[Literal["none", "waypoint", "commute"], Tag("<word>")]
    | Annotated[File, Tag("<file>")],
    Discriminator(_model_or_file),
]
LONGEST_SIDE = 5e6
Area = Annotated[
    list[Annotated[float, Field(gt=0, le=LONGEST_SIDE)]], Field(min_length=2, max_length=2)
]


class NetworkSettings(Section):
    sites: CountOrFile = 10
    site_sample: Positive | None = None
    region: Annotated[list[float], AfterValidator(_region)] | None = None
    area: Area | None = None
    capacity: Capacity = None
    radius: Spread = None
    links: Links | None = None
    density: Annotated[float, Field(ge=0, le=limits.SITES)] = 1.5
    neighbours: Positive = 3
    latency: Spread = 1
    cost: Spread = 1
    users: CountOrFile | None = None
    user_sample: Positive | None = None
    covered_only: bool = False
    nearest_sites: Positive | None = None


class WorkloadSettings(Section):
    items: CountOrFile | None = None
    size: Size = None
    in_bytes: bool | None = None
    latency_limit: Spread = None
    ttl: Annotated[Any, AfterValidator(_lifetimes)] = None
    requests: CountOrFile | None = None
    slots: Annotated[int, Field(ge=1, le=limits.SLOTS)] | None = None
    slot_length: Duration | None = None
    statuses: Annotated[list[int], BeforeValidator(_as_list)] = [200, 203, 206, 304]
    size_rule: Literal["largest", "first", "last"] = "largest"
    per_user: Spread = None
    active: Spread = 1
    stay: Annotated[int, Field(ge=1, le=limits.SLOTS)] = 1
    popularity: Literal["zipf", "uniform"] = "zipf"
    zipf: Annotated[float, Field(ge=0, le=20)] = 0.8
    districts: Positive = 1
    local: Share = 1.0
    drift: Share = 0.0
    new_items: Share = 0.0
    lifetime: Annotated[float, Field(ge=0.01, le=limits.SLOTS)] = 5.0
    movement: Movement | None = None
    speed: Annotated[float, Field(ge=0, le=1e6)] = 1.4
    pause: Annotated[str, AfterValidator(_duration_or_zero)] = "0s"


def _objective_fields() -> dict[str, Any]:
    special: dict[str, Any] = {
        "name": (Annotated[str, AfterValidator(_objective_name)], Objective.name),
        "size_unit": (Annotated[Any, AfterValidator(_size_unit)], None),
    }
    for divisor in ("user_bandwidth", "cloud_bandwidth", "package_size"):
        special[divisor] = (Annotated[float, Field(gt=0)], getattr(Objective, divisor))
    bounded = {float: Annotated[float, Field(ge=0)], int: Annotated[int, Field(ge=0)]}
    types = get_type_hints(Objective)
    return {
        field.name: (bounded.get(types[field.name], types[field.name]), field.default)
        for field in fields(Objective)
    } | special


if TYPE_CHECKING:

    class ObjectiveSettings(Section):
        def __getattr__(self, name: str) -> Any: ...

else:
    ObjectiveSettings = create_model(
        "ObjectiveSettings", __base__=Section, __module__=__name__, **_objective_fields()
    )


class RunSettings(Section):
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    demand: Literal["forecast", "observed"] = "forecast"
    policies: Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)] = [
        "flock",
        "planner",
        "ol-medc",
        "dca",
        "lru",
        "none",
    ]
    forecaster: str = "nmf"
    warmup: Annotated[Any, AfterValidator(_slots_or_duration)] = 0
    """A count of slots once the scenario is made."""
    authenticate: bool = True
    log_idle: Duration = "180d"
    log_keep: Duration = "365d"
    fault_cost: bool = True


class TimingSettings(Section):
    """The time that transfers take. They take none unless `latency_time` is given."""

    latency_time: Annotated[str, AfterValidator(_duration_or_zero)] | None = None
    link_bandwidth: Annotated[Any, AfterValidator(_bandwidths)] = None
    origin_bandwidth: Annotated[Any, AfterValidator(_bandwidth)] = None
    access_latency: Annotated[float, Field(ge=0, le=1e12)] = Timing.access_latency


class ControlSettings(Section):
    """The time that deciding takes. It takes none without a `latency_time`, here or in timing."""

    latency_time: Duration | None = None
    message_time: Duration = "0.02ms"
    kilobyte_time: Duration = "0.1ms"
    coordinator_latency: Annotated[float, Field(ge=0, le=1e12)] | None = None


class FaultSettings(Section):
    kind: Kind
    start: Annotated[int, Field(ge=0, le=limits.SLOTS)] = 0
    end: Annotated[int, Field(ge=1, lt=2**63)] | None = None
    sites: Annotated[list[Name], BeforeValidator(_as_list)] = []
    links: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] = []
    share: Annotated[float, Field(gt=0, le=1)] | None = None
    keep_cache: bool = False
    rate: Share = 1.0
    rounds: Annotated[int, Field(ge=1, le=10**6)] = 1


class Settings(Section):
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    workload: WorkloadSettings = Field(default_factory=WorkloadSettings)
    objective: ObjectiveSettings = Field(default_factory=ObjectiveSettings)
    run: RunSettings = Field(default_factory=RunSettings)
    timing: TimingSettings = Field(default_factory=TimingSettings)
    control: ControlSettings = Field(default_factory=ControlSettings)
    faults: list[FaultSettings] = []


_TABLES: dict[str, type[Section]] = {
    "objective": ObjectiveSettings,
    "network": NetworkSettings,
    "workload": WorkloadSettings,
    "run": RunSettings,
    "timing": TimingSettings,
    "control": ControlSettings,
}
