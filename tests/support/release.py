"""The released versions, taken from git's history, for tests and benchmarks to compare with."""

import os
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

RELEASES = ("5d2d665", "32c4034")
"""Their commits, oldest first. Each has a folder of that name in STORED."""
_TOP = Path(__file__).parents[2]
PROGRAMS, STORED = (_TOP / "tests" / "release" / name for name in ("programs", "stored"))
_SUBPACKAGES = ("agents", "coordinator", "crypto", "model", "protocol")


class ReleaseMissing(Exception):
    """The checkout has no history, or not enough of it."""


def stored(*names: str) -> list[tuple[str, str]]:
    """Each release with each of these files or folders that it wrote, to parametrize a test."""
    return [(each, name) for each in RELEASES for name in names if (STORED / each / name).exists()]


@cache
def release_tree(commit: str = RELEASES[0]) -> Path:
    """A release's files, with its package whole in `edgeflock/`.

    They are kept in `build/` between calls, so that the release compiles its kernels once.
    """
    tree = _TOP / "build" / f"release-{commit}"
    if tree.exists():
        return tree
    archive = subprocess.run(["git", "-C", _TOP, "archive", commit], capture_output=True)
    if archive.returncode:
        raise ReleaseMissing(f"commit {commit} is not in this checkout: git fetch --unshallow")
    tree.parent.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=tree.parent) as scratch:
        made = Path(scratch) / "tree"
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)
            files.extractall(made)
        for name in _SUBPACKAGES:
            (made / "edgeflock" / name).unlink(missing_ok=True)  # The link for editors.
            (made / name).rename(made / "edgeflock" / name)
        try:
            made.rename(tree)
        except OSError:
            if not tree.exists():  # Otherwise another process was quicker.
                raise
    return tree


def release_path(commit: str) -> Path:
    """`release_tree`, for a test: without the release's commit, the test is skipped."""
    import pytest

    try:
        return release_tree(commit)
    except ReleaseMissing as error:
        pytest.skip(str(error))


def release_environment(commit: str) -> dict[str, str]:
    """Under it, `python -P` imports the release. -P keeps the current folder off the path."""
    return os.environ | {"PYTHONPATH": str(release_path(commit))}


def release_python(commit: str, *arguments, cwd, timeout=900) -> str:
    """Runs Python with the release as its `edgeflock`, and returns what it printed."""
    done = subprocess.run(
        [sys.executable, "-P", *map(str, arguments)],
        cwd=cwd,
        env=release_environment(commit),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def release_scenario(commit: str, name: str, folder: Path) -> Path:
    """A release's built-in scenario as a file, which no change to the built-in can reach."""
    builtin = release_path(commit) / "edgeflock" / "scenario" / "builtin"
    text = (builtin / f"{name}.toml").read_text()
    if name == "outage":  # It is `city` with faults.
        text = (builtin / "city.toml").read_text() + text[text.index("[[faults]]") :]
    (file := folder / f"{name}.toml").write_text(text)
    return file
