"""What all tests share, and which `make` target runs which test.

A test with no mark runs in `make test-quick` and `make test`. One marked `medium` takes a second or
more, or starts a process, and runs in `make test`. One marked `slow` is slow by nature, as an
install or a network of several hosts is, and runs in `make test-slow`. So does each that reads the
public data sets. CI runs them all.
"""

import gc

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from support.places import needs_data

# Tests whose paths start so are `medium` without a mark, as is each that takes `cluster`.
MEDIUM = (
    "agents/caches/test_eviction.py::test_equals_its_twin",
    "agents/caches/test_eviction.py::test_single_requests",
    "agents/flock/test_flock_faults",
    "agents/flock_cache/test_network",
    "agents/forecast/test_forecasters.py::test_nmf_",
    "coordinator/papers/",
    "emulation/test_referee.py::test_a_slow_replay",
    "emulation/test_slots.py::test_every_policy",
    "manual/",
    "model/test_kernel",
    "report/",
    "runtime/test_own_code_on_ray",
    "runtime/test_ray_engine",
    "scenario/test_assumed",
    "scenario/test_commands",
    "serve/test_emulated",
    "serve/test_failures",
    "serve/test_operating",
    "serve/test_public.py::test_chromium",
    "serve/test_public.py::test_pip",
    "serve/test_service",
    "study/",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws from the constants of whichever modules have been imported, so its examples
# would depend on the tests that ran before. It has no setting for that.
providers.is_local_module_file = lambda _: False

# Each full collection walks every imported library. By default, one begins far more often.
gc.set_threshold(50_000)


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # One of xdist's workers.
        from support.compiling import compile_each_kernel_once

        compile_each_kernel_once()


@pytest.fixture(scope="module")
def cluster():
    """A real local Ray cluster."""
    from edgeflock.runtime.cluster import local_cluster

    with local_cluster():
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(MEDIUM) or "cluster" in item.fixturenames:
            item.add_marker(pytest.mark.medium)
        if needs_data.mark in item.iter_markers("skipif"):
            item.add_marker(pytest.mark.slow)
