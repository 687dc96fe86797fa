"""Plays a run to its end, with checkpoints, and goes back to one whenever a host is lost.

Starting, resuming and recovering are one path: read the newest checkpoint if there is one, cut the
tables back to it, start the hosts from its states, and play on. Runs are deterministic, so slots
that are played twice give the same rows. Checkpoints are spaced by how long the last one took, so
that they use a small share of the run's time.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from edgeflock.emulation.slots import SlotLoop
from edgeflock.model.errors import RunError
from edgeflock.protocol.state import Unsaveable
from edgeflock.records.checkpoints import Checkpoint, Checkpoints
from edgeflock.records.events import SPOOL, EventLog
from edgeflock.records.folder import Tables
from edgeflock.runtime.engine import HostLost
from edgeflock.scenario import Scenario

# Losses in a row, with no new slot finished, before the run is given up.
MOST_LOSSES = 6
# A slot's checkpoint is passed over until the run has worked this many times as long as one takes.
WORK_PER_CHECKPOINT = 8


@dataclass(frozen=True)
class ProgressListener:
    """Hears how a run is going."""

    progress: Callable[[int], None] = lambda _: None
    """Told how many slots of a run, or runs of a sweep, are done."""
    remark: Callable[[str], None] = lambda _: None


class Runner:
    """Plays a slot loop to its end, and writes its tables, events and checkpoints as it goes."""

    def __init__(
        self,
        loop: SlotLoop,
        scenario: Scenario,
        folder: Path,
        watcher: ProgressListener,
        saving: bool,
        events: EventLog | None = None,
    ) -> None:
        self.checkpoints = Checkpoints(folder / "checkpoints")
        self.recoveries = 0
        self._loop = loop
        self._tables = Tables(folder, scenario)
        self._watcher = watcher
        self._saving = saving
        self._events = events
        loop.scorer.on_events = events.add if events else None
        self._next_save = 0.0

    def play(self) -> None:
        furthest = losses = 0
        while True:
            try:
                return self._play_from_checkpoint()
            except HostLost as lost:
                losses = 1 if self._loop.slot > furthest else losses + 1
                furthest = max(furthest, self._loop.slot)
                self.recoveries += 1
                if losses > MOST_LOSSES:
                    raise RunError(
                        f"In slot {self._loop.slot}, {lost}, {losses} times running. Check the "
                        "machines' memory and network, then run again with --resume."
                    ) from None
                self._watcher.remark(f"In slot {self._loop.slot}, {lost}. Recovering.")

    def _play_from_checkpoint(self) -> None:
        loop, checkpoint = self._loop, self.checkpoints.latest()
        lengths = dict(checkpoint.lengths if checkpoint else {})
        spooled = lengths.pop(SPOOL, None)
        if self._events:
            # A run that kept no events until its checkpoint has to begin again.
            if spooled is None or spooled > self._events.length():
                checkpoint, lengths, spooled = None, {}, 0
                self.checkpoints.clear()
            self._events.cut_to(spooled)
        self._tables.cut_to(lengths, loop.scorer.measure_names())
        if checkpoint:
            loop.start(checkpoint.slot, checkpoint.policy_states, checkpoint.states)
        else:
            loop.start()
        self._watcher.progress(loop.slot)
        while self._unfinished():
            played = loop.play()
            self._tables.add(loop.slot - 1, played, loop.load)
            self._watcher.progress(loop.slot)
            if self._saving and self._unfinished() and time.monotonic() >= self._next_save:
                self._save()

    def _unfinished(self) -> bool:
        running = any(not state.failure for state in self._loop.policy_states)
        return running and self._loop.slot < self._loop.workload.slots

    def _save(self) -> None:
        loop, began = self._loop, time.monotonic()
        try:
            lengths = self._tables.lengths()
            if self._events:
                lengths[SPOOL] = self._events.length()
            self.checkpoints.save(Checkpoint(loop.slot, lengths, loop.policy_states, loop.states()))
        except Unsaveable as error:
            self._saving = False
            self._watcher.remark(
                f"No checkpoints from here on: {error}. After a crash, the run plays these slots "
                "again. Keep a policy's state in numbers, text, collections and arrays."
            )
        ended = time.monotonic()
        self._next_save = ended + WORK_PER_CHECKPOINT * (ended - began)
