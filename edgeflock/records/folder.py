"""A run's folder: claiming it, and writing its tables as slots finish.

`claimed` locks the folder and writes run.json, which identifies the inputs and the policies. A
later run may use the folder only with `resume`, and only if both are the same. `Tables` appends
each slot's rows to the CSV files, and can cut them back to the lengths that a checkpoint noted.
summary.json is written after the last slot, so a folder with run.json and without it is an
unfinished run.
"""

import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from edgeflock.emulation.scorer import PolicySlot
from edgeflock.model.arrays import Floats, Ints
from edgeflock.model.errors import InputError
from edgeflock.records.cells import cell
from edgeflock.records.events import SPOOL
from edgeflock.records.storage import append, read_json, write_json, writing
from edgeflock.scenario import Scenario
from edgeflock.scenario.movement.recorded import some_of

FORMAT = 1
MAP_SLOTS = 200
"""The most slots that a report's map shows."""
RUNS = Path("runs")
MANIFEST, SUMMARY, NETWORK = "run.json", "summary.json", "network.json"
SLOTS, PLACEMENTS, LOAD = "slots.csv", "placements.csv", "load.csv"
SWEEP_MANIFEST, PAPER_MANIFEST = "begun.json", "paper.json"
_TABLES = (SLOTS, PLACEMENTS, LOAD)
_OF_SWEEPS = (SWEEP_MANIFEST, PAPER_MANIFEST, "runs.csv", "summary.csv", "figures.csv")
_TRACES = (MANIFEST, SUMMARY, NETWORK, "report.html", *_TABLES, *_OF_SWEEPS)


def new_folder(name: str) -> Path:
    """A folder in runs/ that no other run has, made now."""
    stem = re.sub(r"[^\w.-]+", "-", name)[:60].strip("-.") + time.strftime("-%Y%m%d-%H%M%S")
    paths = (RUNS / (stem if number == 1 else f"{stem}-{number}") for number in count(1))
    while True:
        with writing(path := next(paths)):
            RUNS.mkdir(exist_ok=True)
            try:
                path.mkdir()
            except FileExistsError:
                continue
        return path


def latest_unfinished(first: str = MANIFEST, last: str = SUMMARY) -> Path:
    """The newest folder that has the file written `first`, but not the one written `last`."""
    begun = [file for file in RUNS.glob(f"*/{first}") if not file.with_name(last).exists()]
    if not begun:
        raise InputError(f"--resume: {RUNS}/ has no unfinished run. Name its folder with --out.")
    return max(begun, key=lambda file: file.stat().st_mtime).parent


def manifest_in(path: Path, name: str = MANIFEST) -> dict[str, Any] | None:
    return read_json(path / name, FORMAT) if (path / name).exists() else None


@contextmanager
def claimed(
    path: Path, manifest: Mapping[str, Any], resume: bool, name: str = MANIFEST
) -> Iterator[None]:
    """Holds `path` for one run. With `resume` it may have an earlier start of the same run."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"{path} is in use by a run that is going on. Wait for it.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be a run's folder: {error.strerror}. Change --out."
        ) from None
    with lock:
        earlier = manifest_in(path, name) if resume else None
        if earlier:
            _check_same(path, earlier, manifest)
        elif any((path / trace).exists() for trace in _TRACES):
            raise InputError(
                f"{path} holds an earlier run. Give another --out, or --resume to go on with it."
            )
        else:
            write_json(path / name, {"format": FORMAT, **manifest})
        before = set(path.iterdir())
        try:
            yield
        except InputError:
            # A run that was refused before its first slot must not block the corrected command.
            if not earlier and _only_headers(made := set(path.iterdir()) - before):
                for file in (*made, path / name, path / ".lock"):
                    file.unlink()
                with suppress(OSError):
                    path.rmdir()
            raise


def _only_headers(files: set[Path]) -> bool:
    return all(
        file.name == NETWORK
        or (file.name == SPOOL and not file.stat().st_size)
        or (file.name in _TABLES and file.read_bytes().count(b"\n") <= 1)
        for file in files
    )


def _check_same(path: Path, earlier: Mapping[str, Any], manifest: Mapping[str, Any]) -> None:
    for key, what in (("inputs", "settings, files or seeds"), ("code", "policies")):
        if earlier[key] != manifest[key]:
            raise InputError(
                f"{path} cannot be resumed: the {what} changed since it began. Put them back, or "
                "start a new run with another --out."
            )


class Tables:
    def __init__(self, path: Path, scenario: Scenario) -> None:
        self._path = path
        self._sites = [cell(name) for name in scenario.world.network.names]
        self._items = [cell(name) for name in scenario.world.items.names]
        if not (path / NETWORK).exists():
            write_json(path / NETWORK, _network(scenario), indent=None)

    def cut_to(self, lengths: Mapping[str, int], measures: list[str]) -> None:
        """Drops the rows written after a checkpoint; with no `lengths`, all of them."""
        headers = {
            SLOTS: ",".join(["policy", "slot", *measures, "gap"]),
            PLACEMENTS: "policy,slot,site,item,action",
            LOAD: "slot,site,requests",
        }
        for name, length in lengths.items():
            file = self._path / name
            if name not in headers or not file.exists() or file.stat().st_size < length:
                raise InputError(
                    f"{file} has lost rows. Delete {self._path / 'checkpoints'} and run again "
                    "with --resume, which then starts from slot 0."
                )
        for name, header in headers.items():
            with writing(self._path / name), (self._path / name).open("ab") as table:
                table.truncate(lengths.get(name, 0))
            if not lengths:
                append(self._path / name, header + "\n")

    def add(self, slot: int, played: Mapping[str, PolicySlot], load: Floats) -> None:
        changes, scores = [], []
        for label, turn in played.items():
            start = f"{cell(label)},{slot}"
            # Evictions come first, so that a replay is never over capacity.
            for action, pairs in (
                ("evict", turn.before - turn.held),
                ("add", turn.held - turn.before),
            ):
                changes += [
                    f"{start},{self._sites[site]},{self._items[item]},{action}\n"
                    for site, item in zip(pairs.site.tolist(), pairs.item.tolist(), strict=True)
                ]
            gap = f"{turn.notes['gap']:.6g}" if "gap" in turn.notes else ""
            scores.append(",".join([start, *map(_number, turn.measures.values()), gap]) + "\n")
        busy = np.flatnonzero(load).tolist()
        append(self._path / PLACEMENTS, "".join(changes))
        append(self._path / LOAD, "".join(f"{slot},{self._sites[s]},{load[s]:.0f}\n" for s in busy))
        append(self._path / SLOTS, "".join(scores))

    def lengths(self) -> dict[str, int]:
        """Each table's length, once it is on the disk."""
        for name in _TABLES:
            with writing(self._path / name), (self._path / name).open("ab") as table:
                os.fsync(table.fileno())
        return {name: (self._path / name).stat().st_size for name in _TABLES}


def _number(value: float) -> str:
    """Fifteen digits hide the noise of binary fractions, and keep any count of bytes whole."""
    return str(value) if isinstance(value, int) else repr(float(f"{value:.15g}"))


def _network(scenario: Scenario) -> dict[str, Any]:
    """What a report needs in order to draw the run."""
    network, items = scenario.world.network, scenario.world.items
    position = None
    if network.position is not None:
        position = [None if np.isnan(row).any() else row.tolist() for row in network.position]
    return {
        "format": FORMAT,
        "sites": {"id": network.names, "capacity": network.capacity.tolist(), "position": position},
        "links": {"source": network.source.tolist(), "target": network.target.tolist()},
        "items": {"id": items.names, "size": items.size.tolist()},
        "faults": [asdict(fault) for fault in scenario.faults],
    } | _moving_users(scenario)


def _moving_users(scenario: Scenario) -> dict[str, Any]:
    """Where some of the users who move are as each of some slots ends."""
    if (movement := scenario.movement) is None or not len(users := some_of(movement.users)):
        return {}
    slots = map_slots(scenario.workload.slots, MAP_SLOTS).tolist()
    ends = (np.full(len(users), np.nextafter(slot + 1, 0)) for slot in slots)
    position = [movement.spots[movement.spot(users, when)].round(6).tolist() for when in ends]
    return {"users": {"slots": slots, "position": position}}


def map_slots(slots: int, most: int) -> Ints:
    """At most `most` of a run's slots, evenly spread, with the last among them."""
    return np.linspace(slots - 1, 0, min(slots, most)).round().astype(np.int64)[::-1]
