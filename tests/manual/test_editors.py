"""A type checker resolves `edgeflock.agents` from a user's own file, outside the checkout."""

import subprocess
import sys

OWN = """
import edgeflock
from edgeflock.agents.policy import Site

def slot(site: edgeflock.Site) -> str:
    same: Site = site
    return same.slot
"""
# Reading the libraries too would take half a minute.
SETTINGS = """
[mypy]
follow_imports = skip
[mypy-edgeflock,edgeflock.agents.*]
follow_imports = silent
"""


def test_mypy_finds_a_mistake_that_takes_knowing_site(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "mypy.ini").write_text(SETTINGS)
    command = [sys.executable, "-m", "mypy", "--no-error-summary", "own.py"]
    found = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert len(found.splitlines()) == 1, found
    assert 'got "int", expected "str"' in found
