"""A finished run, as tables."""

from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, Self

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.records import folder
from edgeflock.records.clock_tables import LINK_TOTALS, RESPONSE_TIMES, SITE_TOTALS
from edgeflock.records.storage import read_json

_TEXT = ("policy", "site", "item", "action", "source", "target")
_COUNTS = ("slot", "requests", "hits", "messages", "message_bytes")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `run` returns. It holds its tables, so it outlives the folder that they came from."""

    summary: dict[str, Any]
    """The content of summary.json."""
    folder: Path | None
    _slots: bytes
    _placements: bytes
    _kept: tuple[dict[str, Any], list[Any]] | None = None
    _of_the_clock: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Opens the folder of a finished run."""
        path = Path(path)
        for name in (folder.SUMMARY, folder.SLOTS, folder.PLACEMENTS):
            if not (path / name).is_file():
                raise InputError(
                    f"{path} has no {name}. Name the folder of a finished run, or finish this one "
                    "with `edgeflock run --resume`."
                )
        summary = read_json(path / folder.SUMMARY, folder.FORMAT)
        slots, placements = path / folder.SLOTS, path / folder.PLACEMENTS
        timed = (path / name for name in (RESPONSE_TIMES, SITE_TOTALS, LINK_TOTALS))
        tables = {file.name: file.read_bytes() for file in timed if file.is_file()}
        return cls(summary, path, slots.read_bytes(), placements.read_bytes(), _of_the_clock=tables)

    @property
    def totals(self) -> pl.DataFrame:
        """A row for each policy that finished."""
        kinds, policies = self.summary["kinds"], self.summary["policies"]
        rows = [
            {"policy": label, "kind": kinds[label], **totals} for label, totals in policies.items()
        ]
        return pl.DataFrame(rows, infer_schema_length=None)

    @property
    def slots(self) -> pl.DataFrame:
        """A row for each policy and slot."""
        return read_table(self._slots)

    @property
    def placements(self) -> pl.DataFrame:
        """A row for each item that a site added or evicted."""
        return read_table(self._placements)

    @property
    def response_times(self) -> pl.DataFrame:
        """Of a timed run: how many of each policy's requests took about each time."""
        return self._timed_table(RESPONSE_TIMES)

    @property
    def site_totals(self) -> pl.DataFrame:
        """Of a timed run: a row for each policy and site, with its hit ratio and response time."""
        return self._timed_table(SITE_TOTALS)

    @property
    def link_totals(self) -> pl.DataFrame:
        """Of a timed run: a row for each policy and direction of a link. Null is the origin."""
        return self._timed_table(LINK_TOTALS)

    @property
    def failures(self) -> dict[str, str]:
        """Why each policy that dropped out did so."""
        failures = self.summary["failures"].items()
        return {
            label: f"in slot {failure['slot']}: {failure['error']}" for label, failure in failures
        }

    @property
    def policies(self) -> dict[str, Any]:
        """The policy objects as the run left them, by label, if it was given `keep_policies`.

        That is a list with one for each site, or for a centralized policy the one object.
        """
        return self._kept_objects()[0]

    @property
    def forecasters(self) -> list[Any]:
        """Each site's forecaster, likewise. Under observed demand there are none."""
        return self._kept_objects()[1]

    def _kept_objects(self) -> tuple[dict[str, Any], list[Any]]:
        if self._kept is None:
            raise InputError(
                "This result holds no policy objects. Play the run with keep_policies=True: a "
                "finished run's folder does not store them."
            )
        return self._kept

    def _timed_table(self, name: str) -> pl.DataFrame:
        if name not in self._of_the_clock:
            raise InputError(f"Only a timed run has {name}. Set timing.latency_time.")
        return read_table(self._of_the_clock[name])

    def __repr__(self) -> str:
        failed = [f"{label} failed {why}" for label, why in self.failures.items()]
        return "\n".join([f"{self.summary['demand']} demand", repr(self.totals), *failed])


def read_table(data: bytes) -> pl.DataFrame:
    """One of a run's CSV files, with its columns' types."""
    table = pl.read_csv(BytesIO(data), infer_schema=False)
    return table.select(
        pl.col(name).str.strip_prefix("'")
        if name in _TEXT
        else pl.col(name).cast(pl.Int64 if name in _COUNTS else pl.Float64)
        for name in table.columns
    )
