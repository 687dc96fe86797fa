"""Logs that are named in place of a scenario, and the examples for published logs."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from edgeflock.scenario import load
from edgeflock.scenario.assumed import one_pattern
from edgeflock.scenario.outline import figures
from support.places import TOP, edgeflock
from support.scenarios import refusal

LOGS = Path(__file__).parent / "cases" / "logs"


def test_a_log_runs_without_a_scenario_and_the_printed_one_is_the_same(tmp_path, monkeypatch):
    for day in ("mon", "tue"):
        shutil.copy(LOGS / "fastly" / "requests.txt", tmp_path / f"{day}.log")
    flags = ["--engine", "inline", "--json", "--out", "out"]
    done = edgeflock("run", "mon.log", "tue.log", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert summary["objective"] == "traffic" and {"flock-cache", "lru"} < summary["policies"].keys()
    # The warm-up is left out of the log's own ratio as it is of the policies'.
    assert 0 < summary["logged_cache"]["requests"] == summary["policies"]["lru"]["requests"] < 66
    assert "the cache that wrote it hit 100.0%" in (tmp_path / "out" / "report.html").read_text()
    printed = done.stderr[done.stderr.index("# No scenario") :].partition("warning:")[0]
    (tmp_path / "saved.toml").write_text(printed)
    monkeypatch.chdir(tmp_path)
    assert load("saved.toml").fingerprint == load("*.log").fingerprint == load(".").fingerprint
    assert load("mon.log", ["run.warmup=1"]).settings.run.warmup == 1


def test_a_scenario_by_another_name_is_not_taken_for_a_log(tmp_path):
    (path := tmp_path / "mine.txt").write_text("network.sites = 3\n")
    assert load(path).world.sites == 3
    path.write_text("[network]\nsites = three\n")
    assert "A scenario is TOML" in refusal(load, path)


@pytest.mark.parametrize(
    "names", [["a.log", "b.log"], ["x/a.log", "y/a.log"], ["c1.log", "c2.log"]]
)
def test_files_that_a_shell_listed_become_a_pattern_of_just_them(tmp_path, monkeypatch, names):
    monkeypatch.chdir(tmp_path)
    for name in ("a.log", "b.log", "c1.log", "c2.log", "x/a.log", "y/a.log"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    assert sorted(map(str, Path().glob(one_pattern(names)))) == names
    assert "in quotes" in refusal(one_pattern, ["a.log", "c1.log"])


def test_the_cran_example_reads_rstudios_layout(tmp_path):
    log = """"date","time","size","r_version","r_arch","r_os","package","version","country","ip_id"
"2014-05-01","00:10:00",5000,"3.1.0","x86_64","mingw32","plyr","1.8.1","US",1
"2014-05-01","03:00:00",5000,"3.0.2","i386","mingw32","plyr","1.8.1","US",2
"2014-05-01","09:00:00",700,NA,NA,NA,"plyr","1.8.1","DE",3
"2014-05-01","09:00:00",512,NA,NA,NA,NA,NA,"DE",3
"""
    (tmp_path / "2014-05-01.csv.gz").write_bytes(gzip.compress(log.encode()))
    found = figures(load(TOP / "examples" / "cran.toml", data=tmp_path))
    assert [found[key] for key in ("requests", "items", "users", "bytes")] == [3, 2, 2, 10_700]


def test_the_iqiyi_example_takes_its_sites_from_the_files(tmp_path):
    for site in "ABG":
        (tmp_path / f"{site}.csv").write_text("timestamp,content_id\n1431744818,3\n1432744818,7\n")
    scenario = load(TOP / "examples" / "iqiyi.toml", data=tmp_path)
    assert scenario.world.network.names == ("A", "B", "G")
