"""Turns `name`, `name:key=value,...` and `file.py:Class` into policies and forecasters.

A name is looked up in the tables below and then among installed packages' entry points, and its
module is imported only when it is used. The parameters are those of the class's constructor, with
the options that all policies of its kind take. Each value is parsed by its parameter's annotation,
so a new policy needs one row here and no code to read its settings.
"""

import inspect
import re
from collections.abc import Mapping
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import Field, PydanticSchemaGenerationError, TypeAdapter, ValidationError

from edgeflock.agents.forecast.base import Forecaster
from edgeflock.agents.policies.caches.base import EvictingCache
from edgeflock.agents.policy import RequestPolicy, SitePolicy
from edgeflock.agents.task import describe
from edgeflock.coordinator.policy import CentralPolicy, CoordinatedCache
from edgeflock.model.errors import InputError, suggest
from edgeflock.model.guard import built_in
from edgeflock.runtime.plan import Policy
from edgeflock.study.own_code import class_in_file

POLICIES = {
    "flock": "agents.policies.flock:Flock",
    "central-flock": "coordinator.policies.central_flock:CentralFlock",
    "flock-cache": "agents.policies.flock_cache:FlockCache",
    "central-cache": "coordinator.policies.central_cache:CentralCache",
    "planner": "coordinator.policies.planner:Planner",
    "none": "agents.policies.none:NoCache",
    "st-medc": "coordinator.policies.st_medc:StMedc",
    "ol-medc": "coordinator.policies.ol_medc:OlMedc",
    "ip-medc": "coordinator.policies.ip_medc:IpMedc",
    "dca": "agents.policies.dca:Dca",
    "rcc": "coordinator.policies.rcc:Rcc",
    "aedc": "coordinator.policies.aedc:Aedc",
    "cedc-o": "coordinator.policies.cedc.cedc_o:CedcO",
    "oo": "coordinator.policies.cedc.baselines:Oo",
    "do": "coordinator.policies.cedc.baselines:Do",
    "mr": "coordinator.policies.cedc.baselines:Mr",
    "ipedc-capped": "coordinator.policies.cedc.baselines:IpedcCapped",
    "ipedc": "coordinator.policies.edc.ipedc:Ipedc",
    "lgedc": "coordinator.policies.edc.greedy:Lgedc",
    "gu": "coordinator.policies.edc.greedy:Gu",
    "random": "coordinator.policies.edc.greedy:Random",
    "tedc-ip": "coordinator.policies.tedc.tedc_ip:TedcIp",
    "tedc-a": "agents.policies.tedc:TedcA",
    "tedc-ga": "coordinator.policies.tedc.tedc_ga:TedcGa",
    "dcc": "agents.policies.tedc:Dcc",
    "gu-fill": "coordinator.policies.tedc.fill:GuFill",
    "gc-fill": "coordinator.policies.tedc.fill:GcFill",
    "random-fill": "coordinator.policies.tedc.fill:RandomFill",
    "min-delay": "agents.policies.dynamic:MinDelay",
    "mfu": "agents.policies.dynamic:Mfu",
    "lru": "agents.policies.caches.lru:Lru",
    "lfu": "agents.policies.caches.lfu:Lfu",
    "fifo": "agents.policies.caches.fifo:Fifo",
    "sieve": "agents.policies.caches.sieve:Sieve",
    "s3-fifo": "agents.policies.caches.s3_fifo:S3Fifo",
    "gdsf": "agents.policies.caches.gdsf:Gdsf",
    "lfuda": "agents.policies.caches.lfuda:Lfuda",
    "arc": "agents.policies.caches.arc:Arc",
    "w-tinylfu": "agents.policies.caches.w_tinylfu:WTinyLfu",
    "lhd": "agents.policies.caches.lhd:Lhd",
}
FORECASTERS = {
    "nmf": "agents.forecast.nmf:Nmf",
    "ewma": "agents.forecast.ewma:Ewma",
    "last": "agents.forecast.last:Last",
}

_IN_FILE = re.compile(r"(?P<file>.+\.py)(?::(?P<name>\w*)(?::(?P<settings>.*))?)?", re.DOTALL)


def policy_from(text: str, folder: Path | None = None) -> Policy:
    """A new policy. A file is looked for in the working folder, and then in `folder`."""
    known = _with_installed(POLICIES, "edgeflock.policies")
    return cast(Policy, _build("policy", text, known, (CentralPolicy, SitePolicy), folder))


def forecaster_from(text: str, folder: Path | None = None) -> Forecaster:
    known = _with_installed(FORECASTERS, "edgeflock.forecasters")
    return cast(Forecaster, _build("forecaster", text, known, (Forecaster,), folder))


def policy_classes() -> dict[str, Any]:
    """Every policy that has a name: edgeflock's own, then those of installed packages."""
    known = _with_installed(POLICIES, "edgeflock.policies")
    return {name: _import(name, target) for name, target in known.items()}


def kind_of(policy: type) -> str:
    if issubclass(policy, RequestPolicy):
        return "per-request"
    return "centralized" if issubclass(policy, CentralPolicy) else "decentralized"


def where_decided(policy: type) -> str | None:
    """For a per-request cache whose sites exchange messages, whether a coordinator takes part."""
    if issubclass(policy, CoordinatedCache):
        return "centralized"
    if not issubclass(policy, RequestPolicy):
        return None
    users_own = not policy.decide.__module__.startswith("edgeflock.")
    return "decentralized" if policy.twin or users_own else None


def parameters(cls: type) -> dict[str, inspect.Parameter]:
    try:
        signature = inspect.signature(cls, eval_str=True)
    except NameError:
        signature = inspect.signature(cls)
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {name: p for name, p in signature.parameters.items() if p.kind in named}


def _options(cls: type) -> dict[str, inspect.Parameter]:
    """What every policy of its kind takes, whatever its own `__init__` does."""
    if issubclass(cls, EvictingCache):
        return parameters(EvictingCache)
    if issubclass(cls, RequestPolicy) or not issubclass(cls, CentralPolicy | SitePolicy):
        return {}
    kind = inspect.Parameter.KEYWORD_ONLY
    return {"keep_misses": inspect.Parameter("keep_misses", kind, default=False, annotation=bool)}


def described(instance: object) -> str:
    """Its class, and the plain parameters that are not at their defaults.

    A user's file is a module named by its content, so this changes with the file. It does not
    change with a release of edgeflock.
    """
    cls = type(instance)
    name = cls.__name__ if built_in(instance) else f"{cls.__module__}.{cls.__name__}"
    settings = [
        f"{key}={value}"
        for key, parameter in ({} if instance is None else _options(cls) | parameters(cls)).items()
        if isinstance(value := getattr(instance, key, None), str | int | float)
        and value != parameter.default
    ]
    return ":".join([name, ",".join(settings)] if settings else [name])


def _with_installed(own: Mapping[str, str], group: str) -> dict[str, str]:
    known = {name: f"edgeflock.{target}" for name, target in own.items()}
    for point in entry_points(group=group):
        known.setdefault(point.name, point.value)
    return known


def _import(name: str, target: str) -> Any:
    module, _, attribute = target.partition(":")
    try:
        return getattr(import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"{name!r} cannot be loaded: {error}. Reinstall its package.") from None


def _build(
    what: str, text: str, known: Mapping[str, str], bases: tuple[type, ...], folder: Path | None
) -> object:
    place = f"{what} {text!r}"
    if in_file := _IN_FILE.fullmatch(text):
        cls = class_in_file(in_file["file"], in_file["name"] or "", folder)
        settings = in_file["settings"] or ""
    else:
        name, _, settings = text.partition(":")
        if name not in known:
            raise InputError(f"{place} is unknown. {suggest(name, known)}")
        cls = _import(name, known[name])
    if not (isinstance(cls, type) and issubclass(cls, bases)):
        names = " or ".join(f"edgeflock.{base.__name__}" for base in bases)
        raise InputError(f"{place}: the class must derive from {names}.")
    own = parameters(cls)
    arguments = _arguments(place, settings, _options(cls) | own)
    try:
        made = cls(**{key: value for key, value in arguments.items() if key in own})
        for key in arguments.keys() - own.keys():
            object.__setattr__(made, key, arguments[key])
        if isinstance(made, EvictingCache):
            made.check_options()
        return made
    except Exception as error:
        why = error if isinstance(error, ValueError) else describe(error)
        raise InputError(f"{place}: {why}") from None


def _arguments(place: str, settings: str, known: Mapping[str, inspect.Parameter]) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for setting in filter(None, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.partition("="))
        if key not in known:
            cure = suggest(key, known) if known else "It takes none."
            raise InputError(f"{place}: there is no parameter {key!r}. {cure}")
        if not equals or key in arguments:
            raise InputError(f"{place}: give {key} once, as {key}=VALUE.")
        arguments[key] = _value(place, known[key], value)
    return arguments


def _value(place: str, parameter: inspect.Parameter, text: str) -> object:
    kind = parameter.annotation
    if kind is parameter.empty or isinstance(kind, str):
        simple = isinstance(parameter.default, bool | str)
        kind = (
            type(parameter.default)
            if simple
            else Annotated[int | float | str, Field(union_mode="left_to_right")]
        )
    try:
        value = TypeAdapter(kind).validate_strings(text)
    except PydanticSchemaGenerationError:
        raise InputError(
            f"{place}: {parameter.name} cannot be set from text. Annotate it as a number, a str or "
            "a bool, or make the object in Python."
        ) from None
    except ValidationError as error:
        why = error.errors()[0]["msg"]
        raise InputError(f"{place}: {parameter.name} cannot be {text!r}. {why}.") from None
    if value != value:
        raise InputError(f"{place}: {parameter.name} cannot be {text!r}. Give a number.")
    return value
