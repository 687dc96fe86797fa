"""What numba and Ray do not publish is imported in one module each, which can do without it."""

import re

from support.places import TOP

PRIVATE = re.compile(r"^\s*(from|import) (ray\._|numba\.(?!extending\b))", re.MULTILINE)


def test_private_parts_are_imported_in_two_modules_only():
    folders = ("agents", "coordinator", "crypto", "edgeflock", "model", "protocol")
    files = [file for folder in folders for file in (TOP / folder).rglob("*.py")]
    importers = {file.name for file in files if PRIVATE.search(file.read_text())}
    assert importers == {"numba_private.py", "ray_private.py"}
