"""Where compiled kernels are saved.

numba tries `NUMBA_CACHE_DIR`, the folder of the source file, and the user's cache folder. Where it
can write to none, as in many containers, a folder among the temporary files takes their place.
numba unpickles and runs what it finds there, so that folder must be this user's alone. If it is
not, nothing is saved, and each process compiles for itself.
"""

import os
import tempfile
from pathlib import Path
from types import FunctionType
from typing import Any

import numba


def jit_with_cache(function: FunctionType, options: dict[str, object]) -> Any:
    """`numba.njit` of `function`, saved in the first folder that will do."""
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        pass  # numba found no folder that it can write to.
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = str(private_folder())
        return numba.njit(cache=True, **options)(function)
    except (OSError, RuntimeError):
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual


def private_folder() -> Path:
    """This user's folder among the temporary files. Raises `OSError` if others can reach it."""
    folder = Path(tempfile.gettempdir(), f"edgeflock-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{folder} is open to other users")
    return folder
