"""A local cluster's folder, on real Ray."""

import os
import stat
from pathlib import Path

import ray


def test_other_users_cannot_reach_a_local_clusters_files(cluster):
    home = Path(ray.get(ray.remote(lambda: os.environ["HOME"]).remote()))
    assert stat.S_IMODE(home.stat().st_mode) == 0o700
    assert Path(ray.get_runtime_context().get_temp_dir()).parent == home
