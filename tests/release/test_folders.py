"""Folders that a release wrote open whole, and those that it left unfinished go on."""

import json
import runpy
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from edgeflock import Result, SweepResult
from edgeflock.cli import build
from support.release import PROGRAMS, STORED, stored

LINES = runpy.run_path(str(PROGRAMS / "write_folders.py"))["LINES"]
# Times, and a figure that the first release got wrong where a miss also fills a cache.
UNLIKE = {"5d2d665": ["decide_seconds", "origin_bytes"], "32c4034": ["decide_seconds"]}
# Under the town's fault, the coordinator sends lost calls and orders again. No release did.
CENTRALIZED, RESENT = "ol-medc:k=2", r"^(message.*|busiest_node_.*|control_seconds)$"


def each_release(*folders):
    return pytest.mark.parametrize(("release", "folder"), stored(*folders))


@pytest.fixture(autouse=True)
def copied(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / release, tmp_path / "stored"))


def command(line):
    build()(line.split(), standalone_mode=False)


def resume(folder):
    verb = LINES[folder.removeprefix("half-")].split()[0]
    command(f"{verb} --resume --engine inline --out {folder}")


def files(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def assert_same(found, released, release):
    released = released.drop(UNLIKE[release], strict=False)
    unless_resent = pl.when(pl.col("policy") != CENTRALIZED).then(pl.col(RESENT))
    tables = (
        each.select(released.columns).with_columns(unless_resent) for each in (found, released)
    )
    assert_frame_equal(*tables, rel_tol=1e-9)


def fields(value, path=""):
    """The path of every field in a JSON value, with a list's entries merged."""
    if isinstance(value, list):
        return {field for entry in value for field in fields(entry, path)}
    if isinstance(value, dict):
        return {field for key in value for field in fields(value[key], f"{path}/{key}")} | {path}
    return {path}


@each_release("run", "events")
def test_a_run_opens_whole(release, folder):
    result, summary = Result.read(folder), json.loads(Path(folder, "summary.json").read_text())
    assert result.totals["policy"].to_list() == list(summary["policies"])
    for row in result.totals.to_dicts():
        assert summary["policies"][row["policy"]].items() <= row.items()
    assert_frame_equal(result.placements, pl.read_csv(f"{folder}/placements.csv"))
    released = pl.read_csv(f"{folder}/slots.csv")
    assert_frame_equal(result.slots.select(released.columns), released, check_dtypes=False)


@each_release("sweep", "compare")
def test_a_sweep_opens_whole(release, folder):
    result = SweepResult.read(folder)
    assert result.keys == [{"sweep": "network.capacity", "compare": "case"}[folder]]
    for name in ("runs", "summary", "differences"):
        as_text = {result.keys[0]: pl.String}
        released = pl.read_csv(
            f"{folder}/{name}.csv", schema_overrides=as_text, infer_schema_length=None
        )
        found = getattr(result, name).select(released.columns)
        assert_frame_equal(found, released, check_dtypes=False)


@pytest.mark.slow
@each_release("run", "events", "sweep", "compare")
def test_a_finished_folder_is_shown_and_stays_as_it_was(release, folder, capsys):
    before = files(folder)
    resume(folder)
    policy = {"events": "lru:route=hash", "compare": "flock"}.get(folder, "ol-medc:k=2")
    assert policy in capsys.readouterr().out
    assert "<svg" in Path(folder, "report.html").read_text()
    assert before.items() <= files(folder).items()


@pytest.mark.slow
@each_release("compare", "size")
def test_a_finished_folder_is_reported_and_stays_as_it_was(release, folder):
    before = files(folder)
    command(f"report {folder} --table markdown")
    page = Path(folder, "report.html").read_text()
    assert "<svg" in page
    assert {"compare": "central-flock", "size": "lru:cooperate=true"}[folder] in page
    assert before.items() <= files(folder).items()


@pytest.mark.slow
@each_release("run", "events")
def test_a_half_finished_run_ends_as_the_release_ended_it(release, folder):
    assert list(Path(f"half-{folder}/checkpoints").iterdir())
    resume(f"half-{folder}")
    resumed, released = Result.read(f"half-{folder}"), Result.read(folder)
    assert_frame_equal(resumed.placements, released.placements)
    columns = pl.read_csv(f"{folder}/slots.csv").columns
    assert_same(resumed.slots, released.slots.select(columns), release)
    if folder == "events":
        events = (pl.read_parquet(f"{each}/events.parquet") for each in ("half-events", "events"))
        assert_same(*events, release)


@pytest.mark.slow
@each_release("sweep")
def test_a_half_finished_sweep_ends_as_the_release_ended_it(release, folder):
    assert Path("half-sweep/finished.jsonl").read_text()
    resume("half-sweep")
    released = SweepResult.read("sweep").runs.select(pl.read_csv("sweep/runs.csv").columns)
    assert_same(SweepResult.read("half-sweep").runs, released, release)


@pytest.mark.slow
@each_release("compare")
def test_a_half_finished_comparison_ends_with_the_same_policies_and_seeds(release, folder):
    """Its cases and its figures are those of today's `compare` and today's `flock`."""
    assert Path("half-compare/finished.jsonl").read_text()
    resume("half-compare")
    resumed, released = (SweepResult.read(each) for each in ("half-compare", "compare"))
    assert resumed.failures == []
    runs = [
        set(each.runs.filter(case="as given").select("policy", "seed", "requests").rows())
        for each in (released, resumed)
    ]
    assert len(runs[0]) == 4
    assert runs[0] <= runs[1]
    assert set(pl.read_csv("compare/runs.csv").columns) <= set(resumed.runs.columns)


@pytest.mark.slow
@each_release("run", "events", "sweep", "size")
def test_the_same_command_writes_every_file_column_and_field(release, folder):
    command(f"{LINES[folder]} --engine inline --out again")
    assert files(folder).keys() <= files("again").keys()
    for file in Path(folder).glob("*.csv"):
        columns = [set(pl.read_csv(each).columns) for each in (file, Path("again", file.name))]
        assert columns[0] <= columns[1], file
    for file in Path(folder).glob("*.json"):
        old, new = (
            fields(json.loads(each.read_text())) for each in (file, Path("again", file.name))
        )
        assert old - new == set(), file
    if folder == "size":
        assert_same(pl.read_csv("again/curves.csv"), pl.read_csv("size/curves.csv"), release)
