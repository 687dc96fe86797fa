"""Prints, as JSON, the public interface of whichever edgeflock is on the path."""

import inspect
import json
import re
from dataclasses import is_dataclass

from typer.main import get_command

import edgeflock
import edgeflock.serve
from edgeflock.cli import build
from edgeflock.scenario import built_in_names
from edgeflock.scenario.keys import settings
from edgeflock.study.registry import FORECASTERS, forecaster_from, policy_classes

# Users are handed these. Making one takes arguments of private types.
HANDED = ("Neighbourhood", "Result", "Scenario", "Site")


def signature(function):
    """Each parameter as "name" or "name=default", after a * if it is keyword-only."""

    def text(parameter):
        star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        return star + parameter.name + default

    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    parameters = inspect.signature(function).parameters.values()
    return [text(each) for each in parameters if each.kind not in variadic]


def members(cls):
    """The public methods with their signatures, and the public attributes with None."""
    found = {}
    for base in reversed([each for each in cls.__mro__ if each.__module__.startswith("edgeflock")]):
        names = [*vars(base), *inspect.get_annotations(base)]
        if inspect.isfunction(vars(base).get("__init__")) and not is_dataclass(base):
            names += re.findall(r"self\.(\w+)[^=\n(]* = ", inspect.getsource(base.__init__))
        for name in names:
            if not name.startswith("_") or name in ("__enter__", "__len__"):
                value = getattr(cls, name, None)
                found[name] = (
                    signature(value) if inspect.isroutine(value) and callable(value) else None
                )
    return found


def python():
    found = {}
    for module in (edgeflock, edgeflock.serve):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = signature(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and value.__module__.startswith("edgeflock"):
                found |= {f"{path}.{member}": its for member, its in members(value).items()}
                if name not in HANDED and not issubclass(value, Exception):
                    found[path] = signature(value)
    return found


def commands(command, name):
    """For each flag, and each argument by its position: what it takes, and whether it must."""
    found, position = {name: {}}, 0
    for each in command.params:
        shown = (each.get_help_record(command.context_class(command)) or [""])[0]
        choices = re.findall(r"[\w-]+", "".join(re.findall(r"[<\[]\S+\|\S+[>\]]", shown)))
        about = {"required": each.required, "choices": choices}
        about |= {"switch": getattr(each, "is_flag", False), "repeats": each.multiple}
        if each.param_type_name == "argument":
            found[name][f"argument {(position := position + 1)}"] = about
        else:
            found[name] |= dict.fromkeys([*each.opts, *each.secondary_opts], about)
    for word, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{name} {word}")
    return found


def scenario_keys():
    tables = {name: type(table) for name, table in settings.Settings() if name != "faults"}
    tables |= {"faults": settings.FaultSettings, "file": settings.File}
    return {
        f"{name}.{key}": "required" if field.is_required() else repr(field.default)
        for name, table in tables.items()
        for key, field in table.model_fields.items()
    }


def interface():
    named = policy_classes() | {name: type(forecaster_from(name)) for name in FORECASTERS}
    return {
        "python": python(),
        "commands": commands(get_command(build()), "edgeflock"),
        "scenario keys": scenario_keys(),
        "built-in scenarios": sorted(built_in_names()),
        "policies and forecasters": {name: signature(cls) for name, cls in named.items()},
    }


if __name__ == "__main__":
    print(json.dumps(interface()))
