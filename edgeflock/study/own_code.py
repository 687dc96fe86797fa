"""Loads users' own policies and forecasters, and sends them to machines that lack their files.

A policy's file is run as a module whose name is a digest of its text and of the modules beside it.
An edited file is thus another module, and `--resume` sees that the policy has changed. The module
is registered with cloudpickle to be sent by value, since no worker could import it by that name.
"""

import sys
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from types import ModuleType

import cloudpickle

from edgeflock.agents.task import describe
from edgeflock.model.errors import InputError, suggest
from edgeflock.runtime import user_modules

# For each loaded file, the modules beside it that are imported only when a function runs.
_imported_late: dict[str, dict[str, user_modules.Source]] = {}


def class_in_file(file: str, name: str, folder: Path | None) -> object:
    places = [Path(file), *([folder / file] if folder else [])]
    path = next((place for place in places if place.is_file()), None)
    if path is None:
        raise InputError(f"{file}: there is no such file. Check the path before the colon.")
    module = _module(path)
    classes = [
        key
        for key, value in vars(module).items()
        if isinstance(value, type) and value.__module__ == module.__name__
    ]
    if not hasattr(module, name):
        cure = suggest(name, classes) if classes else "Define one there."
        raise InputError(f"{path}: there is no class {name!r}; write {file}:CLASS. {cure}")
    return getattr(module, name)


def pickle_module_by_value(instance: object) -> None:
    """Has the module that defines `instance` sent whole to Ray's workers, unless it is ours."""
    for cls in type(instance).__mro__:
        package = cls.__module__.partition(".")[0]
        module = sys.modules.get(cls.__module__)
        installed = "site-packages" in Path(getattr(module, "__file__", None) or "").parts
        ours = package == "edgeflock" or package in sys.stdlib_module_names
        if module and not ours and (not installed or cls is type(instance)):
            cloudpickle.register_pickle_by_value(module)
            file = Path(getattr(module, "__file__", None) or "")
            if module.__name__ in _imported_late:
                _check_late_imports(module)
            elif not installed and "." not in module.__name__ and file.suffix == ".py":
                with suppress(OSError):
                    user_modules.remember(user_modules.beside(file))


def _check_late_imports(module: ModuleType) -> None:
    """A process has one module of each name, and a late import would get another folder's."""
    installed = user_modules.known()
    for name, source in _imported_late[module.__name__].items():
        if installed[name].text != source.text:
            raise InputError(
                f"{module.__file__} imports {name!r} inside a function, and another policy has "
                f"a module of that name ({installed[name].path}). Import it at the top of the "
                "file, or rename one of them."
            )


def _module(path: Path) -> ModuleType:
    source, beside = path.read_bytes(), user_modules.beside(path)
    content = source + (user_modules.digest(beside).encode() if beside else b"")
    # Named by content, so that a changed file is another policy, also to --resume.
    name = f"edgeflock_own_{sha256(content).hexdigest()[:16]}"
    user_modules.install(beside)
    texts = [source, *(imported.text for imported in beside.values())]
    late = {found for text in texts for found in user_modules.imports(text, in_functions=True)}
    _imported_late[name] = {found: beside[found] for found in late & beside.keys()}
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"{path} cannot be loaded: {describe(error)}. Mend it.") from None
    return sys.modules[name]
