"""Imports the modules that lie beside a user's policy, also on machines that lack their files.

`beside` reads a policy's import statements, and follows those that lead to files in its own folder.
The text of these modules travels with the policy. `install` puts a finder on `sys.meta_path` that
runs a module from that text, so an import works on a worker as it did in the driver. Names of the
standard library and of installed packages are left to the usual import.
"""

import ast
import sys
from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class Source(NamedTuple):
    path: str
    text: bytes
    package: bool


class _Importer(MetaPathFinder, Loader):
    """Imports modules from their text, by name."""

    def __init__(self) -> None:
        self.sources: dict[str, Source] = {}

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if (source := self.sources.get(name)) is None:
            return None
        spec = ModuleSpec(name, self, origin=source.path, is_package=source.package)
        spec.has_location = True
        if source.package:
            spec.submodule_search_locations = [str(Path(source.path).parent)]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))


_importer = _Importer()
_imported_by_the_caller: dict[str, Source] = {}


def known() -> dict[str, Source]:
    """The modules that a worker needs to `install`."""
    return _imported_by_the_caller | _importer.sources


def install(sources: Mapping[str, Source]) -> None:
    """Makes `sources` importable, in place of any that were installed under the same names."""
    if sources and _importer not in sys.meta_path:
        sys.meta_path.insert(0, _importer)
    earlier = _importer.sources
    if any(earlier.get(name, source).text != source.text for name, source in sources.items()):
        # An unchanged module may have imported a changed one, so all are imported again.
        for name in sources.keys() & earlier.keys() & sys.modules.keys():
            # Under a name that cannot be imported, it is sent whole with a policy that uses it.
            sys.modules.pop(name).__name__ = f"{name}_{digest({name: earlier[name]})[:8]}"
    earlier.update(sources)


def remember(sources: Mapping[str, Source]) -> None:
    """Has `sources`, which this process imports in the usual way, sent to workers."""
    _imported_by_the_caller.update(sources)


def digest(sources: Mapping[str, Source]) -> str:
    texts = [(name, source.text) for name, source in sorted(sources.items())]
    return sha256(repr(texts).encode()).hexdigest()


def beside(file: Path) -> dict[str, Source]:
    """The modules in `file`'s folder that it imports, directly or through each other."""
    folder, found = file.resolve().parent, {}
    wanted = list(imports(file.read_bytes()))
    while wanted:
        name = wanted.pop()
        if name not in found and (source := _source(folder, name)):
            found[name] = source
            wanted += imports(source.text, name if source.package else name.rpartition(".")[0])
    return found


def imports(text: bytes, package: str = "", in_functions: bool = False) -> Iterator[str]:
    """Every name that the import statements could load, with the packages above each."""
    try:
        scopes: list[ast.AST] = [ast.parse(text)]
    except (SyntaxError, ValueError):
        return  # Running it says what is wrong.
    if in_functions:
        scopes = [node for node in ast.walk(scopes[0]) if isinstance(node, ast.FunctionDef)]
    for node in (node for scope in scopes for node in ast.walk(scope)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            above = []
            if isinstance(node, ast.ImportFrom):
                parents = package.split(".")
                above = parents[: len(parents) + 1 - node.level] if node.level else []
                above += node.module.split(".") if node.module else []
            for alias in node.names:
                parts = [*above, *alias.name.split(".")]
                yield from (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def _source(folder: Path, name: str) -> Source | None:
    parts = name.split(".")
    if not all(map(str.isidentifier, parts)) or _is_elsewhere(parts[0], folder):
        return None
    place = folder.joinpath(*parts)
    for file in place / "__init__.py", place.with_suffix(".py"):
        if file.is_file():
            return Source(str(file), file.read_bytes(), file.name == "__init__.py")
    return Source(str(place / "__init__.py"), b"", True) if place.is_dir() else None


def _is_elsewhere(name: str, folder: Path) -> bool:
    """Whether the name is taken by Python, or by an installed package, and so not the user's."""
    if name == "edgeflock" or name in sys.stdlib_module_names:
        return True
    if name in _importer.sources:
        return False
    try:
        spec = find_spec(name)
    except ValueError:
        return True
    if spec is None or spec.origin is None:
        return False
    origin = Path(spec.origin).resolve()
    files = folder / f"{name}.py", folder / name / "__init__.py"
    if origin in files:
        return False
    return (
        name in sys.modules or "site-packages" in origin.parts or not any(map(Path.exists, files))
    )
