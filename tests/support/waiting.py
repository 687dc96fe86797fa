"""Watching a run from outside, and comparing what two runs wrote."""

import csv
import time


def wait_until(condition, seconds=240):
    """Patient enough for the first use of a policy, which compiles its kernels."""
    deadline = time.monotonic() + seconds
    while not (met := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return met


def slots_written(folder):
    table = folder / "slots.csv"
    rows = list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []
    return len({row["slot"] for row in rows})


def wait_for_slot(process, folder, slot):
    wait_until(lambda: slots_written(folder) >= slot or process.poll() is not None)
    assert process.poll() is None, process.stderr and process.stderr.read()


def written(folder):
    """A run's placements and scores: all but its timings."""
    with (folder / "slots.csv").open(newline="") as table:
        scores = [row | {"decide_seconds": None} for row in csv.DictReader(table)]
    return (folder / "placements.csv").read_text(), scores
