"""Hides a library's private modules from edgeflock, as a new release that moved them would."""

import os

# Every Python process runs this at its start, Ray's workers too. The library's own imports go on.
_SITECUSTOMIZE = """
import builtins
usual = builtins.__import__

def hiding(name, globals=None, locals=None, fromlist=(), level=0):
    ours = (globals or {{}}).get("__name__", "").startswith("edgeflock")
    # The library's C code imports with its caller's globals, and is known by passing a list.
    if ours and name.startswith({hidden!r}) and not isinstance(fromlist, list):
        raise ModuleNotFoundError(name)
    return usual(name, globals, locals, fromlist, level)

builtins.__import__ = hiding
"""

NUMBA = ("numba.core", "numba.cpython")
RAY = ("ray._",)


def environment_without(hidden, folder):
    """Variables for a process in which edgeflock cannot import modules that begin with `hidden`."""
    (folder / "sitecustomize.py").write_text(_SITECUSTOMIZE.format(hidden=hidden))
    return os.environ | {"PYTHONPATH": str(folder)}
