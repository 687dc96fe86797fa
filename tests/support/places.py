"""Where things are, and how to call the command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TOP = Path(__file__).parents[2]
DATA = Path(os.environ.get("EDGEFLOCK_DATA", TOP.parent / "shared" / "data"))
FOUR_SITES = TOP / "examples" / "four-sites"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not here")


def edgeflock(*arguments, cwd=None, timeout=300, **options):
    return subprocess.run(
        [sys.executable, "-m", "edgeflock", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
