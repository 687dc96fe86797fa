"""Writes docs/reference.md from the public names' docstrings and the commands' help."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import is_dataclass
from enum import Enum
from itertools import pairwise
from pathlib import Path
from typing import Any

from typer.main import get_command

import edgeflock
import edgeflock.rl
import edgeflock.serve
from edgeflock.cli import build

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """# Reference

Every [command](#commands) and every public [Python name](#python). `make reference` writes this
page from the code, and a test keeps it current. [Scenarios](scenarios.md) has a scenario's keys,
and [policies](policies.md) the policies' parameters. A name that is not here may change.
"""
# These are type aliases, which have no docstring.
ALIASES = {
    "Bools": "A NumPy array of `bool`.",
    "Exchange": "The return type of a `SitePolicy.decide` that yields to wait for messages.",
    "FEATURES": "The names of an observation's columns, which [learning](learning.md) explains.",
    "Floats": "A NumPy array of `float64`.",
    "Ints": "A NumPy array of `int64`.",
    "Items": "A message's field: `Ints` that are checked on arrival to be items' numbers.",
    "Sites": "A message's field: `Ints` that are checked on arrival to be sites' numbers.",
    "Zones": "A message's field: `Ints` that are checked on arrival to be zones' numbers.",
}
# Users are handed these, and do not make them.
HANDED = ("Neighbourhood", "Site")


def page() -> str:
    root = get_command(build())
    parts = [INTRODUCTION, "## Commands\n", *commands(root, "edgeflock"), "## Python\n"]
    for module in (edgeflock, edgeflock.rl, edgeflock.serve):
        for name in sorted(module.__all__, key=lambda name: (not name.islower(), name)):
            parts += [f"### `{module.__name__}.{name}`\n", *described(name, getattr(module, name))]
    return "\n".join(parts)


def commands(command: Any, name: str) -> Iterator[str]:
    if below := getattr(command, "commands", None):
        for word, each in below.items():
            yield from commands(each, f"{name} {word}")
        return
    context = command.context_class(command, info_name=name)
    yield f"### `{name}`\n"
    text, _, example = inspect.cleandoc(command.help).replace("\b\n", "").partition("Example")
    yield text.strip() + "\n"
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    usage = usage.replace("[[", "[").replace("]]", "]")
    yield code(f"{usage}\n\nExample{example}" if example else usage)
    records = filter(None, (each.get_help_record(context) for each in command.params))
    yield from table("Argument", [(flag, meaning) for flag, meaning in records if meaning])


def described(name: str, value: Any) -> Iterator[str]:
    if name in ALIASES:
        yield ALIASES[name] + "\n"
        return
    node = syntax(value)
    text = ast.get_docstring(node)
    assert text, f"{name} needs a docstring"
    if isinstance(node, ast.FunctionDef):
        yield code(call(node, name), "python")
    elif name not in HANDED and not is_dataclass(value) and not issubclass(value, Enum):
        made = [each for each in node.body if getattr(each, "name", "") == "__init__"]
        yield from (code(call(each, name), "python") for each in made)
    prose, prompt, example = text.partition(">>> ")
    yield prose.strip() + "\n"
    if example:
        yield code(prompt + example, "pycon")
    if isinstance(node, ast.ClassDef):
        bases = [base.__name__ for base in value.__bases__ if base.__name__ in edgeflock.__all__]
        yield from (f"It derives from `{base}`.\n" for base in bases)
        found = dict(members(node.body))
        if plain := [f"`{name}`" for name, text in found.items() if not text and "(" not in name]:
            yield f"Attributes: {', '.join(plain)}.\n"
        yield from table("Member", [(name, text) for name, text in found.items() if text])


def syntax(value: Any) -> Any:
    """The source's own tree, in which annotations read as they were written."""
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def members(body: list[Any]) -> Iterator[tuple[str, str]]:
    """A class's public methods and attributes, each with its docstring's first paragraph."""
    for node, following in pairwise([*body, None]):
        if isinstance(node, ast.FunctionDef):
            if node.name == "__init__":
                own = (each for each in members(node.body) if each[0].startswith("self."))
                yield from ((name[5:], text) for name, text in own if name[5] != "_")
            elif not node.name.startswith("_"):
                read = any("property" in ast.unparse(each) for each in node.decorator_list)
                name = (
                    f"{node.name}: {ast.unparse(node.returns)}" if read else call(node, node.name)
                )
                yield name, (ast.get_docstring(node) or "").partition("\n\n")[0]
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            if isinstance(node, ast.AnnAssign):
                name += f": {ast.unparse(node.annotation)}"
            if not name.startswith("_"):
                text = following.value if isinstance(following, ast.Expr) else None
                yield name, text.value if isinstance(text, ast.Constant) else ""


def call(node: ast.FunctionDef, name: str) -> str:
    arguments = re.sub(r"^(self|cls)(, |$)", "", ast.unparse(node.args))
    returns = ast.unparse(node.returns) if node.returns else "None"
    return f"{name}({arguments})" + ("" if returns == "None" else f" -> {returns}")


def code(text: str, language: str = "") -> str:
    if language == "python":
        # A long signature breaks only after a comma.
        joined = re.sub(r"(?<!,) ", "\0", text)
        text = textwrap.fill(joined, 96, subsequent_indent="    ").replace("\0", " ")
    return f"```{language}\n{text.strip()}\n```\n"


def table(heading: str, rows: list[tuple[str, str]]) -> Iterator[str]:
    def cell(text: str) -> str:
        return " ".join(text.split()).replace("|", "\\|")

    if rows:
        lines = [f"| `{cell(name)}` | {cell(meaning)} |\n" for name, meaning in rows]
        yield "".join([f"| {heading} | Meaning |\n|---|---|\n", *lines])


if __name__ == "__main__":
    PAGE.write_text(page())
