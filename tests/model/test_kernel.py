"""Kernels: their disk cache, and the same results without the compiler or its private parts."""

import json
import os
import subprocess
import sys

import pytest

import edgeflock
from edgeflock.model.compiler import numba_private
from support import hiding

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


def output_of(program, folder, environment, *arguments):
    (folder / "program.py").write_text(program)
    command = [sys.executable, "-W", "error::RuntimeWarning", "program.py", *arguments]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def test_the_pinned_numba_has_the_private_parts_that_make_kernels_quick():
    assert numba_private.AVAILABLE


EACH_KIND = """
import json
import numpy as np
from edgeflock.model import kernel as k
from edgeflock.model.compiler.numba_private import AVAILABLE

@k.inner_kernel
def hashed(value):
    return value * 0x2545F4914F6CDD1D >> 45

@k.leaf_kernel
def ratio(above, below):
    return above / below

@k.kernel
def all_kinds(value):
    return hashed(value), k.trailing_zeros(np.ones(1, np.int64)[0] << 63), k.trailing_zeros(value)

k.load_cached_kernels()
k.take_turns_compiling()
print(json.dumps([AVAILABLE, *all_kinds(1000), ratio(1.0, 0.0), k.work_clock() > 0]))
"""


@pytest.mark.parametrize("way", ["usual", "private parts hidden", "compiler off"])
def test_each_kind_of_kernel_has_64_bit_arithmetic(tmp_path, way):
    hidden = way == "private parts hidden"
    environment = hiding.environment_without(hiding.NUMBA, tmp_path) if hidden else os.environ
    environment = environment | {"NUMBA_DISABLE_JIT": str(int(way == "compiler off"))}
    wrapped = (1000 * 0x2545F4914F6CDD1D + 2**63) % 2**64 - 2**63
    expected = [not hidden, wrapped >> 45, 63, 3, float("inf"), True]
    assert output_of(EACH_KIND, tmp_path, environment) == expected


CITY = """
import json, sys
import edgeflock

settings, policies = json.loads(sys.argv[1])
result = edgeflock.run(edgeflock.load("city", settings), policies, engine="inline")
print(json.dumps(result.totals.drop("decide_seconds").to_dicts()))
"""
SLOW = pytest.mark.slow
SMALL = ["network.users=40", "workload.slots=3", "workload.requests=150", "workload.items=60"]


def assert_city_is_as_usual(folder, environment, sites, policies):
    settings = [*SMALL, f"network.sites={sites}"]
    usual = edgeflock.run(edgeflock.load("city", settings), policies, engine="inline").totals
    found = output_of(CITY, folder, environment, json.dumps([settings, policies]))
    assert usual["hits"].max() > 0
    assert found == [pytest.approx(row) for row in usual.drop("decide_seconds").to_dicts()]


@pytest.mark.parametrize(
    ("sites", "policies"),
    [
        (5, None),
        pytest.param(5, ["flock-cache", "lhd", "w-tinylfu", "lru:route=hash"], marks=SLOW),
        # The 64th site is a word's sign bit, and past it the holders are kept in a hash table.
        (64, ["lru:cooperate=true"]),
        pytest.param(70, ["lru:cooperate=true"], marks=SLOW),
    ],
)
def test_city_gives_the_same_totals_with_the_compiler_off(tmp_path, sites, policies):
    assert_city_is_as_usual(tmp_path, os.environ | {"NUMBA_DISABLE_JIT": "1"}, sites, policies)


@SLOW
def test_city_gives_the_same_totals_without_numbas_private_parts(tmp_path):
    environment = hiding.environment_without(hiding.NUMBA, tmp_path)
    # The few kernels whose names do not change would else be loaded as they were compiled before.
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert_city_is_as_usual(tmp_path, environment, 5, ["lru:cooperate=true"])
