"""A finished run, as tables."""

from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, Self

import polars as pl

from edgeflock.model.errors import InputError
from edgeflock.records import folder
from edgeflock.records.storage import read_json

_TEXT = ("policy", "site", "item", "action")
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
        return cls(summary, path, slots.read_bytes(), placements.read_bytes())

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
        return _table(self._slots)

    @property
    def placements(self) -> pl.DataFrame:
        """A row for each item that a site added or evicted."""
        return _table(self._placements)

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

    def __repr__(self) -> str:
        failed = [f"{label} failed {why}" for label, why in self.failures.items()]
        return "\n".join([f"{self.summary['demand']} demand", repr(self.totals), *failed])


def _table(data: bytes) -> pl.DataFrame:
    table = pl.read_csv(BytesIO(data), infer_schema=False)
    return table.select(
        pl.col(name).str.strip_prefix("'")
        if name in _TEXT
        else pl.col(name).cast(pl.Int64 if name in _COUNTS else pl.Float64)
        for name in table.columns
    )
