"""Runs and sweeps that the release wrote open whole, and those that it left unfinished go on."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from edgeflock import Result, SweepResult
from edgeflock.cli import build
from support.release import STORED

# A time, and a figure that the release got wrong where a miss also fills a cache.
UNLIKE = ("decide_seconds", "origin_bytes")


@pytest.fixture(autouse=True)
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def command(line):
    build()(line.split(), standalone_mode=False)


def files(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def assert_same(found, released):
    released = released.drop(UNLIKE, strict=False)
    assert_frame_equal(found.select(released.columns), released, rel_tol=1e-9)


def test_a_run_opens_whole():
    result, summary = Result.read("run"), json.loads(Path("run/summary.json").read_text())
    assert result.totals["policy"].to_list() == ["ol-medc:k=2", "dca"]
    for row in result.totals.to_dicts():
        assert summary["policies"][row["policy"]].items() <= row.items()
    assert_frame_equal(result.placements, pl.read_csv("run/placements.csv"))
    assert_same(result.slots.drop("gap"), pl.read_csv("run/slots.csv").drop("gap"))


def test_a_sweep_opens_whole():
    result = SweepResult.read("sweep")
    assert result.keys == ["network.capacity"]
    for name in ("runs", "summary", "differences"):
        released = pl.read_csv(f"sweep/{name}.csv", schema_overrides={result.keys[0]: pl.String})
        found = getattr(result, name).select(released.columns)
        assert_frame_equal(found, released, check_dtypes=False)


@pytest.mark.parametrize("kind", ["run", "sweep"])
def test_a_finished_folder_is_shown_and_reported_and_stays_as_it_was(kind, capsys):
    before = files(kind)
    command(f"{kind} --resume --engine inline --out {kind}")
    assert "ol-medc:k=2" in capsys.readouterr().out
    assert "<svg" in Path(kind, "report.html").read_text()
    assert before.items() <= files(kind).items()


def test_a_half_finished_run_ends_as_the_release_ended_it():
    assert list(Path("half-run/checkpoints").iterdir())
    command("run --resume --engine inline --out half-run")
    resumed, released = Result.read("half-run"), Result.read("run")
    assert_frame_equal(resumed.placements, released.placements)
    assert_same(resumed.slots, released.slots.select(pl.read_csv("run/slots.csv").columns))


def test_a_half_finished_sweep_ends_as_the_release_ended_it():
    assert Path("half-sweep/finished.jsonl").read_text()
    command("sweep --resume --engine inline --out half-sweep")
    released = SweepResult.read("sweep").runs.select(pl.read_csv("sweep/runs.csv").columns)
    assert_same(SweepResult.read("half-sweep").runs, released)
