import json
import random
import resource
import shutil
import subprocess
import sys
import time

import polars as pl
import pytest

import edgeflock as api
from edgeflock.records import checkpoints
from support.places import FOUR_SITES, edgeflock
from support.waiting import slots_written, wait_for_slot, written

JOB = ["run", "city", "--set", "workload.slots=60", "--set", "workload.requests=200"]
JOB += ["--set", "network.sites=5", "--set", "network.users=30"]
JOB += ["--policy", "flock", "--policy", "ol-medc:k=4", "--policy", "lru", "--events"]
INLINE = ["--engine", "inline"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert edgeflock(*JOB, *INLINE, "--out", out).returncode == 0
    return out


@pytest.fixture(scope="module")
def expected(undisturbed):
    return written(undisturbed)


def kill_at(slot, out, *options, later=0):
    command = [sys.executable, "-m", "edgeflock", *JOB, "--out", out, *options]
    driver = subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    try:
        wait_for_slot(driver, out, slot)
        time.sleep(later)
    finally:
        driver.kill()
        driver.wait()


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory):
    out = tmp_path_factory.mktemp("interrupted")
    kill_at(20, out, *INLINE)
    return out


def test_a_driver_killed_again_and_again_writes_the_same(undisturbed, expected, tmp_path):
    luck = random.Random(0)
    kill_at(0, tmp_path, *INLINE, later=0.5)
    for slot in (1, 10, 30):
        kill_at(slot, tmp_path, *INLINE, "--resume", later=luck.random() * 0.05)
    # The scenario and policies are remembered, and a finished run is only shown again.
    for _ in range(2):
        done = edgeflock("run", "--resume", "--out", tmp_path, *INLINE, "--json")
        assert written(tmp_path) == expected
    requests = sum(int(row["requests"]) for row in expected[1] if row["policy"] == "lru")
    assert json.loads(done.stdout)["policies"]["lru"]["requests"] == requests
    assert not (tmp_path / "checkpoints").exists()
    ours, theirs = (pl.read_parquet(out / "events.parquet") for out in (tmp_path, undisturbed))
    assert ours.equals(theirs)


def test_a_run_on_ray_goes_on_from_its_checkpoint_on_another_engine(expected, tmp_path):
    kill_at(25, tmp_path, "--actors", "2")
    first_row = (tmp_path / "slots.csv").read_text().splitlines()[1]
    assert edgeflock(*JOB, *INLINE, "--out", tmp_path, "--resume").returncode == 0
    assert written(tmp_path) == expected
    # Its timing shows that the first slot was not played again.
    assert (tmp_path / "slots.csv").read_text().splitlines()[1] == first_row


def test_resume_refuses_changed_inputs(interrupted):
    before = written(interrupted)
    for change in (["--seed", "99"], ["--policy", "none"]):
        done = edgeflock(*JOB, *INLINE, "--out", interrupted, "--resume", *change)
        assert (done.returncode, "changed since it began" in done.stderr) == (2, True)
    assert written(interrupted) == before


def test_resume_refuses_a_changed_file(tmp_path):
    scenario = shutil.copytree(FOUR_SITES, tmp_path / "case") / "scenario.toml"
    api.run(scenario, "none", engine="inline", out=tmp_path / "out")
    with scenario.with_name("requests.csv").open("a") as requests:
        requests.write("3,u0,d0,1\n")
    with pytest.raises(api.InputError, match="changed since it began"):
        api.run(scenario, "none", engine="inline", out=tmp_path / "out", resume=True)


def test_a_damaged_checkpoint_is_named_and_spoils_nothing(interrupted, expected, tmp_path):
    out = shutil.copytree(interrupted, tmp_path / "out")
    before, newest = written(out), max(out.glob("checkpoints/slot-*"))
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes(data)
    done = edgeflock(*JOB, *INLINE, "--out", out, "--resume")
    assert (done.returncode, f"{newest} is damaged" in done.stderr) == (2, True), done.stderr
    assert written(out) == before
    newest.unlink()
    assert edgeflock(*JOB, *INLINE, "--out", out, "--resume").returncode == 0
    assert written(out) == expected


def test_another_builds_checkpoint_is_set_aside(interrupted, tmp_path, monkeypatch):
    kept = checkpoints.Checkpoints(shutil.copytree(interrupted / "checkpoints", tmp_path / "c"))
    assert kept.latest().slot > 0
    monkeypatch.setattr(checkpoints, "build_id", lambda: "another")
    assert kept.latest() is None


def test_a_full_disk_gives_a_clear_error_and_the_run_goes_on_later(expected, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = edgeflock(*JOB, *INLINE, "--out", tmp_path, preexec_fn=small_disk)
    assert done.returncode == 1
    assert "cannot be written" in done.stderr
    assert "Traceback" not in done.stderr
    assert slots_written(tmp_path) > 0
    placements, scores = written(tmp_path)
    assert expected[0].startswith(placements)
    assert scores == expected[1][: len(scores)]
    assert edgeflock(*JOB, *INLINE, "--out", tmp_path, "--resume").returncode == 0
    assert written(tmp_path) == expected


def test_resume_refuses_another_policy_or_forecaster_under_the_same_label(tmp_path):
    scenario = api.load(FOUR_SITES / "scenario.toml", ["run.demand=forecast"])
    options = {"engine": "inline", "out": tmp_path, "resume": True}
    first = api.run(scenario, {"top": "ol-medc"}, forecaster="last", **options)
    assert first.summary["settings"]["run"]["forecaster"] == "last"
    for policy, forecaster in ("ol-medc:k=3", "last"), ("none", "last"), ("ol-medc", "ewma"):
        with pytest.raises(api.InputError, match="changed since it began"):
            api.run(scenario, {"top": policy}, forecaster=forecaster, **options)


def test_a_refused_run_blocks_no_other_and_a_users_own_files_stay(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (own := tmp_path / "checkpoints" / "model.pt").write_text("weights")
    with pytest.raises(api.InputError, match="HOST:PORT"):
        api.run(FOUR_SITES / "scenario.toml", "none", address="head", out=tmp_path)
    api.run(FOUR_SITES / "scenario.toml", "none", engine="inline", out=tmp_path)
    assert list(own.parent.iterdir()) == [own]
