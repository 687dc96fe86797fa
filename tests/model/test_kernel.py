"""The kernels' disk cache follows every file that is compiled into them."""

import os
import subprocess
import sys

import pytest

INNER = """
from edgeflock.model.kernel import leaf_kernel

@leaf_kernel
def first(values):
    return values[0] + {}
"""
OUTER = """
import numpy as np
from edgeflock.model.kernel import kernel
from inner import first

@kernel
def outer():
    return defined_later(np.ones(1))

@kernel
def defined_later(values):
    return first(values)

print(outer(), sum(outer.stats.cache_hits.values()))
"""


def test_a_change_to_a_called_kernel_in_another_file_is_noticed(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)

    def result_and_cache_hits(added):
        (tmp_path / "inner.py").write_text(INNER.format(added))
        command = [sys.executable, "-B", "outer.py"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert result_and_cache_hits(1) == ["2.0", "0"]
    assert result_and_cache_hits(1) == ["2.0", "1"]
    assert result_and_cache_hits(5) == ["6.0", "0"]


@pytest.mark.parametrize("shared", [False, True])
def test_kernels_run_where_the_package_and_the_home_cannot_be_written(tmp_path, shared):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "inner.py").write_text(INNER.format(1))
    # A file in a folder's place stops root too, which permissions would not.
    (blocked := tmp_path / "__pycache__").touch()
    fallback = tmp_path / f"edgeflock-kernels-{os.getuid()}"
    if shared:
        fallback.mkdir()
        fallback.chmod(0o777)
    places = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "TMPDIR": tmp_path, "NUMBA_CACHE_DIR": ""}
    environment = os.environ | {name: str(place) for name, place in places.items()}
    command = [sys.executable, "outer.py"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment).split()[0] == b"2.0"
    # Others could plant code in a folder that is open to them.
    assert any(fallback.rglob("*.nbi")) != shared
