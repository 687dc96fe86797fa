"""The kernels' disk cache follows every file that is compiled into them."""

import subprocess
import sys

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
