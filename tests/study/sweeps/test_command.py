import json
import shlex
import subprocess
import sys

from edgeflock import SweepResult
from support.places import edgeflock
from support.sweeps import SET_SMALL, trouble, untimed
from support.waiting import wait_until

INLINE = ["--engine", "inline"]


def test_a_killed_sweep_resumes_without_repeating_a_run(tmp_path):
    (trigger := tmp_path / "trigger").touch()
    (log := tmp_path / "log").touch()
    job = ["sweep", "city", *SET_SMALL, "--vary", "network.sites=3,4,5", "--repeats", "2"]
    job += ["--policy", "lru", "--policy", trouble(tmp_path, what="hang", trigger=trigger, log=log)]
    driver = subprocess.Popen([sys.executable, "-m", "edgeflock", *job, *INLINE], cwd=tmp_path)
    try:
        wait_until(lambda: log.read_text() == "xxx" or driver.poll() is not None)
    finally:
        driver.kill()
        driver.wait()
    trigger.unlink()
    done = edgeflock("sweep", "--resume", *INLINE, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert log.read_text() == "x" * 7
    assert "run 12/12" in done.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert (folder / "report.html").is_file()

    # The command that the folder records gives the same again, here on a cluster of its own.
    command = shlex.split(json.loads(done.stdout)["command"])
    again = edgeflock(*command[1:], "--out", tmp_path / "again")
    assert again.returncode == 0, again.stderr
    assert "less lru" in again.stdout
    assert untimed(SweepResult.read(tmp_path / "again")) == untimed(SweepResult.read(folder))


def test_a_mistake_exits_2_and_a_failed_run_1(tmp_path):
    job = ["sweep", "city", *SET_SMALL, *INLINE, "--repeats", 1, "--policy", trouble(tmp_path)]
    done = edgeflock(*job, "--vary", "network.stes=4,5", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert not (tmp_path / "runs").exists()
    done = edgeflock(*job, "--vary", "network.sites=5", cwd=tmp_path)
    assert done.returncode == 1
    assert "(network.sites=5, seed 1) failed" in done.stderr
    assert "Traceback" not in done.stderr
