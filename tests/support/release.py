"""The released version, taken from git's history, for tests and benchmarks to compare with."""

import os
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

COMMIT = "5d2d665"
_TOP = Path(__file__).parents[2]
PROGRAMS, STORED = (_TOP / "tests" / "release" / name for name in ("programs", "stored"))
_SUBPACKAGES = ("agents", "coordinator", "crypto", "model", "protocol")


class ReleaseMissing(Exception):
    """The checkout has no history, or not enough of it."""


@cache
def release_tree() -> Path:
    """The release's files, with its package whole in `edgeflock/`.

    They are kept in `build/` between calls, so that the release compiles its kernels once.
    """
    tree = _TOP / "build" / f"release-{COMMIT}"
    if tree.exists():
        return tree
    archive = subprocess.run(["git", "-C", _TOP, "archive", COMMIT], capture_output=True)
    if archive.returncode:
        raise ReleaseMissing(f"commit {COMMIT} is not in this checkout: git fetch --unshallow")
    tree.parent.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=tree.parent) as scratch:
        made = Path(scratch) / "tree"
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(made)
        for name in _SUBPACKAGES:
            (made / name).rename(made / "edgeflock" / name)
        try:
            made.rename(tree)
        except OSError:
            if not tree.exists():  # Otherwise another process was quicker.
                raise
    return tree


def release_path() -> Path:
    """`release_tree()`, for a test: without the release's commit, the test is skipped."""
    import pytest

    try:
        return release_tree()
    except ReleaseMissing as error:
        pytest.skip(str(error))


def release_python(*arguments, cwd, timeout=300) -> str:
    """Runs Python with the release as its `edgeflock`, and returns what it printed."""
    done = subprocess.run(
        # -P keeps the current folder, which may be this checkout, off the path.
        [sys.executable, "-P", *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(release_path())},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def release_scenarios(folder: Path) -> list[Path]:
    """The release's `city` and `outage` as files, which no change to a built-in can reach."""
    builtin = release_path() / "edgeflock" / "scenario" / "builtin"
    city, outage = ((builtin / f"{name}.toml").read_text() for name in ("city", "outage"))
    whole = {"city": city, "outage": city + outage[outage.index("[[faults]]") :]}
    for name, text in whole.items():
        (folder / f"{name}.toml").write_text(text)
    return [folder / f"{name}.toml" for name in whole]
