"""`edgeflock policies`"""

import inspect
import json
import textwrap

from edgeflock.cli import options


def command(as_json: options.Json = False) -> None:
    """List the policies, with their parameters and sources.

    \b
    Example:
      edgeflock policies
    """
    from edgeflock.study.registry import kind_of, parameters, policy_classes, where_decided

    listed = {
        name: {
            "kind": kind_of(cls),
            "decided": where_decided(cls),
            "aim": " ".join((inspect.getdoc(cls) or "").partition("\n\n")[0].split()),
            "source": cls.source,
            "parameters": {
                key: None if parameter.default is parameter.empty else parameter.default
                for key, parameter in parameters(cls).items()
            },
        }
        for name, cls in policy_classes().items()
    }
    if as_json:
        print(json.dumps(listed, indent=2, default=str))
        return
    for name, about in listed.items():
        settings = ",".join(f"{key}={value}" for key, value in about["parameters"].items())
        origin = f"; {about['source']}" if about["source"] else ""
        print(f"{name}{':' if settings else ''}{settings}")
        kind = ", ".join(filter(None, [about["decided"], about["kind"]]))
        for text in (about["aim"], f"({kind}{origin})"):
            print(textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    "))
