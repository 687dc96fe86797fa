import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def cluster():
    """A real local Ray cluster."""
    from edgeflock.runtime.cluster import local_cluster

    with local_cluster():
        yield
